"""The problem with each black box replaced by its local model. The rest stays exact.

The models' coefficients are parameters, so the derivatives are built once for all iterations.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.problem.calls import Call
from pyomo_acp.problem.problem import Candidate, Multipliers, Problem, Region
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.local_solver import Tuning
from pyomo_acp.subsolvers.nlp.solver import NlpSolver
from pyomo_acp.subsolvers.trust_region.edge import MOST_PLANES, Edge
from pyomo_acp.subsolvers.trust_region.quadratic import Quadratic

_MOST_TERMS = 20_000  # per call; beyond this the curvatures are kept diagonal
_TUNING = Tuning(barrier=1e-4, penalty=1e3, margin=1e-4)


class _Places(NamedTuple):
    """Where one call's numbers stand among the parameters."""

    centre: np.ndarray
    inverse_scale: np.ndarray  # 0 where steps are bent
    bend: np.ndarray  # per unit of the argument
    inverse_bend: np.ndarray
    goal: np.ndarray
    pull: np.ndarray
    value: np.ndarray
    is_logarithmic: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    normals: np.ndarray  # of its edge


def _pairs(call: Call) -> tuple[np.ndarray, ...]:
    size = len(call.arguments)
    return np.diag_indices(size) if len(call.results) * size**2 > 2 * _MOST_TERMS else np.triu_indices(size)


class Surrogate(Resumable):
    """The trust-region subproblem. Only rows that need a call have slacks, so a repair breaks no algebraic row."""

    SAVED = ("_solver",)

    def __init__(self, problem: Problem, is_algebraic: np.ndarray, make_solver: Callable[[Problem], NlpSolver]) -> None:
        self._problem, self._is_algebraic = problem, is_algebraic
        is_bounded = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
        self._soft = np.flatnonzero(is_bounded & ~is_algebraic)
        self._build = build = TapeBuilder()
        inputs = [build.input() for _ in range(problem.n_variables)]
        self._factors = np.ones(len(inputs)) * problem.result_factors
        units = list(map(build.constant, (1 / self._factors).tolist()))
        variables = [build.apply(Op.MUL, *pair) for pair in zip(units, inputs, strict=True)]
        slacks = [build.input() for _ in self._soft]
        self._parameters: list[int] = []
        self._weight, self._shifts, self._prices = (self._new(size) for size in (1, len(slacks), len(slacks)))
        objective, *rows = build.call(problem.tape, variables)
        terms = [build.apply(Op.GUARD, self._parameters[0], objective), *self._times(self._prices, slacks)]
        self._pairs = [_pairs(call) for call in problem.calls]
        self._places: list[_Places] = []
        for call, pairs in zip(problem.calls, self._pairs, strict=True):
            models = self._add_model(len(call.results), [rows[row] for row in call.arguments], pairs, terms)
            linked = zip(call.results, models, strict=True)
            rows += [build.apply(Op.SUB, inputs[j], build.apply(Op.DIV, model, units[j])) for j, model in linked]
        for row, shift in zip(self._soft, self._times(self._shifts, slacks), strict=True):
            rows[row] = build.apply(Op.SUB, rows[row], shift)
        self._zeros, self._no_slack = np.zeros(len(rows) - problem.n_rows), np.zeros(len(slacks))
        for call, places in zip(problem.calls, self._places, strict=True):
            moves = self._with(Op.SUB, places.centre, [rows[row] for row in call.arguments])
            rows += [build.chain(Op.ADD, self._times(normal, moves)) for normal in places.normals]
        self._offsets = np.full((len(problem.calls), MOST_PLANES), math.inf)
        self._numbers = np.zeros(len(self._parameters))

        def extended(values: np.ndarray, for_slacks: float) -> np.ndarray:
            return np.concatenate([values, np.full(len(slacks), for_slacks)])

        inner = Problem(
            tape=build.finish([*inputs, *slacks, *self._parameters], [build.chain(Op.ADD, terms), *rows]),
            lower=extended(problem.lower, 0.0),
            upper=extended(problem.upper, 1.0),
            start=extended(problem.start, 0.0),
            series=extended(problem.series, -1),
            integer=extended(problem.integer, False),
            decisions=extended(problem.decisions, False),
            row_lower=self._row_lower(problem.row_lower),
            row_upper=self._row_upper(problem.row_upper),
            parameters=self._numbers,
        )
        self._solver = make_solver(inner)

    def _row_lower(self, own: np.ndarray) -> np.ndarray:
        return np.concatenate([own, self._zeros, np.full(self._offsets.size, -math.inf)])

    def _row_upper(self, own: np.ndarray) -> np.ndarray:
        return np.concatenate([own, self._zeros, self._offsets.ravel()])

    def _new(self, *shape: int) -> np.ndarray:
        first = len(self._parameters)
        self._parameters += [self._build.input() for _ in range(math.prod(shape))]
        return np.arange(first, len(self._parameters)).reshape(shape)

    def _with(self, op: Op, places: np.ndarray, nodes: Sequence[int]) -> list[int]:
        return [self._build.apply(op, node, self._parameters[k]) for k, node in zip(places, nodes, strict=True)]

    def _times(self, places: np.ndarray, nodes: Sequence[int]) -> list[int]:
        return self._with(Op.MUL, places, nodes)

    def _add_model(
        self, count: int, arguments: list[int], pairs: tuple[np.ndarray, ...], terms: list[int]
    ) -> list[int]:
        """The nodes of the results. The distances from the goals are added to the objective's ``terms``."""
        build, apply, size = self._build, self._build.apply, len(arguments)
        shapes = [*[(size,)] * 6, (count,), (count,), (count, size), (count, len(pairs[0])), (MOST_PLANES, size)]
        places = _Places._make(self._new(*shape) for shape in shapes)
        self._places.append(places)
        misses = self._times(places.pull, self._with(Op.SUB, places.goal, arguments))
        terms += [apply(Op.SQUARE, miss) for miss in misses]
        moves = self._with(Op.SUB, places.centre, arguments)
        ratios = [apply(Op.LOG, apply(Op.ADD, build.one, move)) for move in self._times(places.bend, moves)]
        parts = zip(self._times(places.inverse_scale, moves), self._times(places.inverse_bend, ratios), strict=True)
        steps = [apply(Op.ADD, even, bent) for even, bent in parts]
        basis = [*steps, *(apply(Op.MUL, steps[i], steps[j]) for i, j in zip(*pairs, strict=True))]
        models = []
        for k, coefficients in enumerate(np.hstack([places.slopes, places.curvatures])):
            change = build.chain(Op.ADD, self._times(coefficients, basis))
            exponent = apply(Op.MUL, self._parameters[places.is_logarithmic[k]], change)
            scaled = apply(Op.MUL, self._parameters[places.value[k]], apply(Op.EXP, exponent))
            models.append(apply(Op.ADD, scaled, apply(Op.SUB, change, exponent)))
        return models

    def centre_on(self, centre: Candidate, models: Sequence[Quadratic]) -> None:
        """Put these models, one for each call, into the subproblem."""
        numbers, self._centre = self._numbers, centre
        self._offsets[:] = math.inf
        by_call = zip(self._problem.calls, self._places, self._pairs, models, strict=True)
        for call, places, (first, second), model in by_call:
            frame, is_bent = model.frame, model.frame.bend > 0
            numbers[places.centre], numbers[places.inverse_scale] = frame.centre, ~is_bent / frame.scale
            numbers[places.bend] = frame.bend / frame.scale
            numbers[places.inverse_bend] = is_bent / np.where(is_bent, frame.bend, 1.0)
            numbers[places.value] = np.nan_to_num(centre.point[call.results], nan=1.0)
            numbers[places.normals] = 0.0
            numbers[places.is_logarithmic], numbers[places.slopes] = model.is_logarithmic, model.slopes
            numbers[places.curvatures] = model.curvatures[:, first, second] * np.where(first == second, 0.5, 1.0)

    def keep_within(self, edges: Sequence[Edge]) -> None:
        """Add each call's edge to the subproblem, until it gets its next centre."""
        for places, offsets, edge in zip(self._places, self._offsets, edges, strict=True):
            self._numbers[places.normals[: len(edge.offsets)]] = edge.normals
            offsets[: len(edge.offsets)] = edge.offsets

    def _set_objective(self, weight: float) -> None:
        numbers = self._numbers
        numbers[self._weight], numbers[self._shifts], numbers[self._prices] = weight, 0.0, 0.0
        for places in self._places:
            numbers[places.pull] = 0.0

    def _solve(self, start: np.ndarray, region: Region, most_slack: np.ndarray) -> Candidate:
        inner = Region(
            np.concatenate([region.lower * self._factors, self._no_slack]),
            np.concatenate([region.upper * self._factors, most_slack]),
            self._row_lower(region.row_lower),
            self._row_upper(region.row_upper),
        )
        start = np.concatenate([np.nan_to_num(start * self._factors, nan=1.0), most_slack])
        return self._as_candidate(self._solver.screen(np.clip(start, inner.lower, inner.upper), inner, _TUNING))

    def _as_candidate(self, found: Candidate) -> Candidate:
        """The subproblem's point as one of the problem, with the models' values for the results."""
        n, m, multipliers = self._problem.n_variables, self._problem.n_rows, found.multipliers
        own = None if multipliers is None else Multipliers(multipliers.rows[:m], multipliers.variables[:n])
        return dataclasses.replace(
            found,
            point=found.point[:n] / self._factors,
            levels=found.levels[:m],
            excess=found.excess[:m],
            units=found.units[:m],
            multipliers=own,
        )

    def minimise(self, region: Region, start: np.ndarray | None = None) -> Candidate:
        """Minimise the models' objective in the region, from the centre unless there is a ``start``."""
        self._set_objective(1.0)
        return self._solve(self._centre.point if start is None else start, region, self._no_slack)

    def repair(self, region: Region, prices: np.ndarray) -> Candidate:
        """Lessen the centre's priced violations, and add none."""
        problem, levels = self._problem, self._centre.levels
        shifts = (levels - np.clip(levels, problem.row_lower, problem.row_upper))[self._soft]
        costs = prices[self._soft] * np.abs(shifts)
        self._set_objective(0.0)
        self._numbers[self._shifts], self._numbers[self._prices] = shifts, costs / (costs.sum() + 1e-300)
        return self.evaluate(self._solve(self._centre.point, region, 1.0 * (shifts != 0)).point)

    def nearest(self, region: Region, goals: Sequence[np.ndarray], scales: Sequence[np.ndarray]) -> Candidate:
        """The point that the algebraic rows allow whose arguments are nearest to the goals."""
        self._set_objective(0.0)
        for places, goal, scale in zip(self._places, goals, scales, strict=True):
            self._numbers[places.goal], self._numbers[places.pull] = goal, 1 / scale
        row_lower = np.where(self._is_algebraic, region.row_lower, -math.inf)
        row_upper = np.where(self._is_algebraic, region.row_upper, math.inf)
        return self._solve(self._centre.point, Region(region.lower, region.upper, row_lower, row_upper), self._no_slack)

    def evaluate(self, point: np.ndarray) -> Candidate:
        self._set_objective(1.0)
        return self._as_candidate(self._solver.evaluate(np.concatenate([point * self._factors, self._no_slack])))
