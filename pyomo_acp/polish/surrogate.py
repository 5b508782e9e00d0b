"""The problem with each black box replaced by its local model. The rest stays exact.

The models' coefficients are parameters, so the derivatives are built once for all iterations.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.polish.interior import Tuning
from pyomo_acp.polish.local import LocalSolver
from pyomo_acp.polish.quadratic import Quadratic
from pyomo_acp.problem.calls import Call
from pyomo_acp.problem.operations import Op
from pyomo_acp.problem.problem import Candidate, Multipliers, Problem, Region
from pyomo_acp.problem.tape import TapeBuilder

_MOST_TERMS = 20_000  # per call; beyond this the curvatures are kept diagonal
_TUNING = Tuning(barrier=1e-4, price=1e3, margin=1e-4)


def is_diagonal(call: Call, smooth: np.ndarray) -> bool:
    return len(call.results) * int(smooth.sum()) ** 2 > 2 * _MOST_TERMS


class _Places(NamedTuple):
    """Of one call's numbers among the parameters."""

    centre: np.ndarray
    inverse_scale: np.ndarray
    goal: np.ndarray
    value: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    pairs: tuple[np.ndarray, np.ndarray]


class Surrogate:
    def __init__(
        self,
        problem: Problem,
        smooth: Sequence[np.ndarray],
        is_algebraic: np.ndarray,
        make_solver: Callable[[Problem], LocalSolver],
    ) -> None:
        self._problem, self._is_algebraic = problem, is_algebraic
        self._build = build = TapeBuilder()
        variables = [build.input() for _ in range(problem.n_variables)]
        objective, *rows = build.call(problem.tape, variables)
        self._parameters: list[int] = []
        self.rows = [call.arguments[mask] for call, mask in zip(problem.calls, smooth, strict=True)]
        self._places: list[_Places] = []
        objective_weight, pull = (self._parameters[place] for place in self._new_parameters(2))
        distances: list[int] = []
        for call, mask, argument_rows in zip(problem.calls, smooth, self.rows, strict=True):
            models = self._add_model(call, mask, [rows[row] for row in argument_rows], distances)
            rows += [
                build.apply(Op.SUB, variables[result], model)
                for result, model in zip(call.results, models, strict=True)
            ]
        # With the second weight in place of the first, a solve finds the allowed point nearest to a goal.
        terms = [(objective_weight, objective), (pull, build.chain(Op.ADD, distances))]
        objective = build.chain(Op.ADD, [build.apply(Op.GUARD, weight, term) for weight, term in terms])
        self._zeros = np.zeros(len(rows) - problem.n_rows)
        self._inner = dataclasses.replace(
            problem,
            tape=build.finish([*variables, *self._parameters], [objective, *rows]),
            row_lower=np.concatenate([problem.row_lower, self._zeros]),
            row_upper=np.concatenate([problem.row_upper, self._zeros]),
            calls=(),
            parameters=np.zeros(len(self._parameters)),
        )
        self._solver = make_solver(self._inner)

    def _new_parameters(self, *shape: int) -> np.ndarray:
        first = len(self._parameters)
        self._parameters += [self._build.input() for _ in range(math.prod(shape))]
        return np.arange(first, len(self._parameters)).reshape(shape)

    def _add_model(self, call: Call, smooth: np.ndarray, arguments: list[int], distances: list[int]) -> list[int]:
        build, parameters, count, size = self._build, self._parameters, len(call.results), len(arguments)
        first, second = np.diag_indices(size) if is_diagonal(call, smooth) else np.triu_indices(size)
        shapes = [(size,), (size,), (size,), (count,), (count, size), (count, len(first))]
        centre, inverse_scale, goal, value, slopes, curvatures = (self._new_parameters(*shape) for shape in shapes)
        self._places.append(_Places(centre, inverse_scale, goal, value, slopes, curvatures, (first, second)))
        steps = [
            build.apply(Op.MUL, build.apply(Op.SUB, argument, parameters[middle]), parameters[factor])
            for argument, middle, factor in zip(arguments, centre, inverse_scale, strict=True)
        ]
        distances += [
            build.apply(Op.SQUARE, build.apply(Op.SUB, step, parameters[place]))
            for step, place in zip(steps, goal, strict=True)
        ]
        terms = [
            build.one,
            *steps,
            *(build.apply(Op.MUL, steps[i], steps[j]) for i, j in zip(first, second, strict=True)),
        ]
        return [
            build.chain(
                Op.ADD,
                (build.apply(Op.MUL, parameters[place], term) for place, term in zip(places, terms, strict=True)),
            )
            for places in np.column_stack([value, slopes, curvatures])
        ]

    def centre_on(self, centre: Candidate, models: Sequence[Quadratic], scales: Sequence[np.ndarray]) -> None:
        numbers, self._centre, self._scales = self._inner.parameters, centre, scales
        for call, rows, places, model, scale in zip(
            self._problem.calls, self.rows, self._places, models, scales, strict=True
        ):
            first, second = places.pairs
            numbers[places.centre], numbers[places.inverse_scale] = (np.nan_to_num(centre.levels[rows]), 1 / scale)
            numbers[places.value], numbers[places.slopes] = (
                np.nan_to_num(centre.point[call.results], nan=1.0),
                model.slopes * scale,
            )
            factors = np.where(first == second, 0.5, 1.0) * scale[first] * scale[second]
            numbers[places.curvatures] = model.curvatures[:, first, second] * factors

    def _solve(self, start: np.ndarray, region: Region) -> Candidate:
        """Judged by the problem's own rows, with the models' values for the results."""
        lower, upper = (np.concatenate([bounds, self._zeros]) for bounds in region[2:])
        found = self._solver.screen(
            np.nan_to_num(start, nan=1.0), Region(region.lower, region.upper, lower, upper), _TUNING
        )
        return self._as_candidate(found)

    def _as_candidate(self, found: Candidate) -> Candidate:
        m, multipliers = self._problem.n_rows, found.multipliers
        own = None if multipliers is None else Multipliers(multipliers.rows[:m], multipliers.variables)
        return Candidate(
            found.point, found.objective, found.violation, found.levels[:m], found.excess[:m], found.converged, own
        )

    def _within(self, region: Region, radius: float) -> Region:
        lower, upper, row_lower, row_upper = (bounds.copy() for bounds in region)
        for rows, scale in zip(self.rows, self._scales, strict=True):
            nodes, levels = self._problem.tape.outputs[1 + rows], self._centre.levels[rows]
            is_variable = nodes < len(lower)
            np.maximum.at(lower, nodes[is_variable], (levels - radius * scale)[is_variable])
            np.minimum.at(upper, nodes[is_variable], (levels + radius * scale)[is_variable])
            row_lower[rows[~is_variable]] = (levels - radius * scale)[~is_variable]
            row_upper[rows[~is_variable]] = (levels + radius * scale)[~is_variable]
        return Region(lower, upper, row_lower, row_upper)

    def step(self, region: Region, radius: float) -> Candidate:
        """The best point by the models, within the radius."""
        self._inner.parameters[:2] = 1.0, 0.0
        return self._solve(self._centre.point, self._within(region, radius))

    def aim(self, goals: Sequence[np.ndarray]) -> None:
        """Set the scaled steps that ``nearest`` tries to make."""
        self._inner.parameters[:2] = 0.0, 1.0
        for places, goal in zip(self._places, goals, strict=True):
            self._inner.parameters[places.goal] = goal

    def nearest(self, region: Region) -> Candidate:
        """The point nearest to the goals that the algebraic rows allow."""
        rows = (
            np.where(self._is_algebraic, region.row_lower, -math.inf),
            np.where(self._is_algebraic, region.row_upper, math.inf),
        )
        return self._solve(self._centre.point, Region(region.lower, region.upper, *rows))

    def evaluate(self, point: np.ndarray) -> Candidate:
        return self._as_candidate(self._solver.evaluate(point))
