"""Ipopt on a model that calls AMPL function libraries, whose derivatives the Ipopt executable would use too.

Each call is replaced by its Taylor polynomial, with parameters as coefficients. Those are renewed at every point that
Ipopt visits, so it sees the true values and derivatives.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.problem.problem import Candidate, Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.caller import Caller
from pyomo_acp.subsolvers.composite import Composite
from pyomo_acp.subsolvers.nlp.solver import NlpSolver

_STEP = 1e-7  # of an argument, for the differences of the gradient that give the Hessian
_LEAST_ARGUMENT = 1e-3  # a smaller one counts as this large


class _Taylor(NamedTuple):
    """Where the coefficients of one call stand among the parameters."""

    value: int
    centre: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    varying: np.ndarray  # the arguments that are not constants


def _expanded(problem: Problem) -> tuple[Tape, list[_Taylor]]:
    """The tape with a polynomial in place of each result."""
    source, build = TapeBuilder(), TapeBuilder()
    parameters, places = list[int](), []
    originals = [source.input() for _ in range(problem.n_variables)]
    outputs, variables = source.call(problem.tape, originals), [build.input() for _ in originals]
    mapped = {originals[j]: variables[j] for j in np.flatnonzero(~problem.is_result).tolist()}

    def new(count: int) -> np.ndarray:
        parameters.extend(build.input() for _ in range(count))
        return np.arange(len(parameters) - count, len(parameters))

    def dot(coefficients: np.ndarray, nodes: Sequence[int]) -> int:
        pairs = zip(coefficients.tolist(), nodes, strict=True)
        return build.chain(Op.ADD, [build.apply(Op.MUL, parameters[k], node) for k, node in pairs])

    for call in problem.calls:
        arguments = [build.substitute(source, mapped, outputs[1 + row]) for row in call.arguments.tolist()]
        varying = np.flatnonzero([node not in build.known for node in arguments])
        size = len(varying)
        places.append(at := _Taylor(int(new(1)[0]), new(size), new(size), new(size**2).reshape(size, size), varying))
        steps = [build.apply(Op.SUB, arguments[i], parameters[k]) for i, k in zip(varying, at.centre, strict=True)]
        bends = [build.apply(Op.MUL, step, dot(row, steps)) for step, row in zip(steps, at.hessian, strict=True)]
        terms = [parameters[at.value], dot(at.gradient, steps), *bends]
        mapped[originals[call.results[0]]] = build.chain(Op.ADD, terms)
    outputs = [build.substitute(source, mapped, node) for node in outputs]
    return build.finish([*variables, *parameters], outputs), places


class LibrarySolver:
    """Runs Ipopt on the model with Taylor polynomials in place of its library calls."""

    def __init__(
        self,
        problem: Problem,
        callers: Sequence[Caller],
        budget: Budget,
        tolerance: float,
        ipopt_options: Mapping[str, Any],
    ) -> None:
        self._problem, self._callers = problem, callers
        # Ipopt's iterates break rows, and must be evaluated all the same.
        slots = [call.results for call in problem.calls]
        self._evaluate = Composite(problem, Evaluator(problem.tape, budget), slots, callers, math.inf)
        tape, self._places = _expanded(problem)
        self._parameters = np.zeros(tape.n_inputs - problem.n_variables)
        self._centre: tuple[bytes, Candidate] | None = None
        expanded = dataclasses.replace(problem, tape=tape, calls=(), parameters=self._parameters, renew=self._renew)
        self._solver = NlpSolver(expanded, budget, tolerance, ipopt_options)

    def _gradient(self, k: int, arguments: np.ndarray) -> np.ndarray:
        jacobian, varying = self._callers[k].answer(arguments).jacobian, self._places[k].varying
        return np.full(len(varying), math.nan) if jacobian is None else jacobian[0, varying]

    def _renew(self, point: np.ndarray, with_hessians: bool) -> None:
        if self._centre is None or self._centre[0] != point.tobytes():
            self._centre = point.tobytes(), self._evaluate(point)
        here, parameters = self._centre[1], self._parameters
        if here.objective == math.inf:
            parameters[:] = math.nan
            return
        for k, (call, at) in enumerate(zip(self._problem.calls, self._places, strict=True)):
            arguments = here.levels[call.arguments]
            parameters[at.value], parameters[at.centre] = here.point[call.results[0]], arguments[at.varying]
            parameters[at.gradient] = gradient = np.nan_to_num(self._gradient(k, arguments))
            parameters[at.hessian] = 0.0
            for row, i in zip(at.hessian if with_hessians else (), at.varying, strict=False):
                moved = arguments.copy()
                moved[i] += _STEP * max(abs(arguments[i]), _LEAST_ARGUMENT)
                change = np.nan_to_num(self._gradient(k, moved) - gradient)
                parameters[row] = 0.5 * change / (moved[i] - arguments[i])

    def prepare(self) -> None:
        self._solver.prepare()

    def solve_as_ipopt(self, start: np.ndarray, region: Region, options: Mapping[str, Any]) -> tuple[Candidate, str]:
        """Like ``NlpSolver.solve_as_ipopt``."""
        start, lower, upper = (np.where(self._problem.is_result, 0.0, each) for each in (start, *region[:2]))
        found, status = self._solver.solve_as_ipopt(start, region._replace(lower=lower, upper=upper), options)
        true = self._evaluate(found.point)
        return dataclasses.replace(true, converged=found.converged, multipliers=found.multipliers), status
