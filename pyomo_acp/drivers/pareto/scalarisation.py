"""Problems with one objective, made from one with several. Each begins with that one's variables and rows."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.drivers.pareto.archive import Frame
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.problem.feasibility import Scaling
from pyomo_acp.problem.problem import Candidate, Problem

_AUGMENTATION = 1e-3  # the weight of the other objectives, so that an optimum is not weakly dominated
_LONGEST_STEP = 100.0  # along a ray, in ranges of the objectives


class Criteria(NamedTuple):
    """A problem whose objectives are rows without bounds."""

    problem: Problem
    rows: np.ndarray
    signs: np.ndarray  # -1 where the row is maximised

    def values(self, candidate: Candidate) -> np.ndarray:
        """The minimised objectives."""
        return self.signs * candidate.levels[self.rows]

    def own(self, candidate: Candidate) -> Candidate:
        """A scalarised problem's candidate, without what was added."""
        n, m, estimate = self.problem.n_variables, self.problem.n_rows, candidate.estimate
        excess, units, violation = candidate.excess[:m], candidate.units[:m], candidate.violation
        if estimate is not None:  # then the violation holds a margin for noise
            estimate = estimate._replace(
                row_errors=estimate.row_errors[:m], variable_errors=estimate.variable_errors[:n]
            )
        elif candidate.objective < math.inf:
            violation = float((excess / units).max(initial=0.0))
        return Candidate(
            candidate.point[:n],
            0.0,
            violation if candidate.objective < math.inf else math.inf,
            candidate.levels[:m],
            excess,
            units,
            candidate.converged,
            estimate=estimate,
        )


class _Copy:
    """The problem's tape in a builder, with its minimised objectives."""

    def __init__(self, criteria: Criteria) -> None:
        self._problem = criteria.problem
        self.build = build = TapeBuilder()
        self.inputs = [build.input() for _ in range(self._problem.n_variables)]
        self._rows = build.call(self._problem.tape, self.inputs)[1:]
        self._varying: list[int] = []
        pairs = zip(criteria.rows.tolist(), criteria.signs.tolist(), strict=True)
        self.objectives = [self._rows[row] if sign > 0 else build.apply(Op.NEG, self._rows[row]) for row, sign in pairs]

    def _varied(self, op: Op, nodes: Sequence[int]) -> list[int]:
        """Each node with a varying constant of its own, so that other numbers need no new derivatives."""
        constants = [self.build.input() for _ in nodes]
        self._varying += constants
        return [self.build.apply(op, *pair) for pair in zip(nodes, constants, strict=True)]

    def normalised(self) -> list[int]:
        return self._varied(Op.MUL, self._varied(Op.SUB, self.objectives))

    def weighted(self, nodes: Sequence[int]) -> int:
        """Their weighted sum. It is raised by 1, since accuracies are relative."""
        return self.build.chain(Op.ADD, [*self._varied(Op.MUL, nodes), self.build.one])

    def problem(self, objective: int, rows: Sequence[int] = ()) -> Problem:
        """The problem with this objective, and these further rows, which have no bounds yet."""
        tape = self.build.finish([*self.inputs, *self._varying], [objective, *self._rows, *rows])
        tape = tape.bound(np.ones(len(self._varying)))
        return _extended(self._problem, tape, len(self.inputs) - self._problem.n_variables, len(rows))


def _extended(problem: Problem, tape: Tape, variables: int, rows: int) -> Problem:
    def padded(values: np.ndarray, count: int, fill: float) -> np.ndarray:
        return np.append(values, np.full(count, fill, dtype=values.dtype))

    suffix = problem.scaling
    if suffix is not None:
        suffix = Scaling(math.nan, padded(suffix.variables, variables, math.nan), padded(suffix.rows, rows, math.nan))
    return dataclasses.replace(
        problem,
        tape=tape,
        lower=padded(problem.lower, variables, -_LONGEST_STEP),
        upper=padded(problem.upper, variables, _LONGEST_STEP),
        integer=padded(problem.integer, variables, False),
        start=padded(problem.start, variables, 0.0),
        series=padded(problem.series, variables, problem.series.max(initial=0) + 1),
        decisions=padded(problem.decisions, variables, False),
        row_lower=padded(problem.row_lower, rows, -math.inf),
        row_upper=padded(problem.row_upper, rows, math.inf),
        scaling=suffix,
    )


def anchor_problem(criteria: Criteria, primary: int) -> Problem:
    """Minimise one objective alone."""
    copy = _Copy(criteria)
    return copy.problem(copy.objectives[primary])


class EpsilonProblem:
    """Minimise one objective, with limits on the others (Haimes, 1971)."""

    def __init__(self, criteria: Criteria) -> None:
        copy = _Copy(criteria)
        objectives = copy.normalised()
        self._problem = copy.problem(copy.weighted(objectives), objectives)

    def at(self, frame: Frame, primary: int, limits: np.ndarray, start: np.ndarray) -> Problem:
        is_primary = np.arange(len(limits)) == primary
        return _filled(self._problem, frame, _AUGMENTATION + is_primary, np.where(is_primary, math.inf, limits), start)


class RayProblem:
    """Go down a ray as far as the model allows (Pascoletti and Serafini, 1984).

    The last variable is the step, and the limits on the last rows are a point of the ray. Any limits can be met.
    """

    def __init__(self, criteria: Criteria) -> None:
        copy = _Copy(criteria)
        objectives, step = copy.normalised(), copy.build.input()
        copy.inputs.append(step)
        objective = copy.build.apply(Op.ADD, step, copy.weighted(objectives))
        self._problem = copy.problem(objective, [copy.build.apply(Op.SUB, node, step) for node in objectives])

    def at(self, frame: Frame, limits: np.ndarray, start: np.ndarray | None = None) -> Problem:
        weights = np.full(len(limits), _AUGMENTATION)
        return _filled(self._problem, frame, weights, limits, self._problem.start if start is None else start)


def _filled(problem: Problem, frame: Frame, weights: np.ndarray, limits: np.ndarray, start: np.ndarray) -> Problem:
    return dataclasses.replace(
        problem,
        tape=problem.tape.with_varying(np.concatenate([frame.ideal, 1 / frame.span, weights])),
        row_upper=np.append(problem.row_upper[: -len(limits)], limits),
        start=start,
    )
