"""Model runs: from decisions and drawn inputs to the states, the objective's terms and the requirements."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.drivers.uncertainty.tearing import MOST_TEARS, SMALL_STATE, reduced, stabilised
from pyomo_acp.drivers.uncertainty.terms import Terms
from pyomo_acp.errors import ModelError
from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.kinds.choice import kind_of
from pyomo_acp.presolve.scaling import scale
from pyomo_acp.problem.problem import Candidate, Problem, Region
from pyomo_acp.problem.uncertainty import Uncertainty
from pyomo_acp.runtime.budget import Budget, OutOfBudget
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.caller import Caller
from pyomo_acp.subsolvers.composite import Composite, make_callees
from pyomo_acp.subsolvers.local_solver import CAUTIOUS
from pyomo_acp.subsolvers.nlp.solver import NlpSolver

_NEWTON_STEPS = 25
_SOLVED = 1e-10  # a relative step
_BATCH = 4_000_000  # numbers


class Runs(NamedTuple):
    points: np.ndarray  # by run, all the problem's variables
    outputs: np.ndarray  # by run, the terms and then the requirements; NaN where the run failed

    @property
    def succeeded(self) -> np.ndarray:
        return np.isfinite(self.outputs).all(axis=1)


class ModelRuns(Resumable):
    """States are eliminated where that is possible. The rest are found by Newton's method, for all runs at once."""

    SAVED = ("callees", "_guess", "failures", "_local", "_overhead")

    def __init__(
        self,
        problem: Problem,
        uncertainty: Uncertainty,
        terms: Terms,
        dispatcher: Dispatcher,
        tolerance: float,
        integrator: str,
    ) -> None:
        budget = dispatcher.budget
        self._problem, self._uncertainty, self._budget, self._tolerance = problem, uncertainty, budget, tolerance
        self.n_outputs = len(terms.tape.outputs) - 1 - problem.n_rows
        is_defining = np.isin(np.arange(problem.n_rows + self.n_outputs), uncertainty.defining_rows)
        levels, free = np.append(problem.row_lower, np.zeros(self.n_outputs)), np.full(problem.n_variables, math.inf)
        self._square = dataclasses.replace(
            problem,
            tape=terms.tape,
            lower=-free,
            upper=free,
            integer=np.zeros(problem.n_variables, dtype=bool),
            row_lower=np.where(is_defining, levels, -math.inf),
            row_upper=np.where(is_defining, levels, math.inf),
            decisions=~uncertainty.is_state,
            scaling=None,
        )
        self._overhead = Budget()  # for the tape runs that make up one model run
        start = problem.nearest(np.where(np.isnan(problem.start), 1.0, problem.start))
        self.reduction = reduced(self._square, budget)
        if uncertainty.is_state[self.reduction.kept].any() and not problem.calls:
            solved = self._by_interior_point(start, NlpSolver(self._square, Budget(), tolerance, {}))
            if solved.violation <= tolerance:
                self.reduction = stabilised(self._square, self.reduction, solved.point, budget)
        self._evaluator = Evaluator(self.reduction.tape, self._overhead)
        self.tears = self.reduction.kept[uncertainty.is_state[self.reduction.kept]]
        if len(self.tears) > MOST_TEARS:
            raise ModelError(
                f"In each outcome, {len(self.tears)} states would have to be solved from implicit equations, and the "
                f"limit is {MOST_TEARS}. Leave a pyomo.dae model undiscretised, so that it can be simulated."
            )
        budget.counts_calls_only = kind_of(problem).has_costly_points
        self.callees = make_callees(problem, dispatcher, integrator, 0)
        self._composite = (
            Composite(
                self._square,
                self._evaluator,
                [call.results for call in self.reduction.problem.calls],
                self.callees,
                math.inf,
            )
            if problem.calls
            else None
        )
        self._guess = start[self.tears]
        self.failures = 0

    @property
    def is_explicit(self) -> bool:
        return not (len(self.tears) or self._problem.calls)

    @property
    def evaluations_per_run(self) -> int:
        """At most, apart from Newton's method around a call."""
        return max(len(self._problem.calls), 1)

    def run(self, points: np.ndarray, first_seed: int = 0) -> Runs:
        size, batches = max(_BATCH // (len(self.reduction.tape.outputs) * (1 + len(self.tears))), 1), []
        for start in range(0, len(points), size):
            if self._budget.exhausted() or self._budget.evaluations_left() < len(points[start : start + size]) * (
                not self._problem.calls
            ):
                raise OutOfBudget
            batches.append(self._solve(points[start : start + size].copy(), first_seed + start))
        table = np.concatenate(batches)
        first = 1 + self._problem.n_rows
        runs = Runs(table[:, first + self.n_outputs :], table[:, first : first + self.n_outputs])
        runs.outputs[~(self._residuals(table) <= self._tolerance) | ~runs.succeeded] = math.nan
        runs.points[:, ~self._uncertainty.is_state] = points[:, ~self._uncertainty.is_state]
        self.failures += int((~runs.succeeded).sum())
        return runs

    def require_a_success(self) -> None:
        for callee in self.callees:
            if isinstance(callee, Caller):
                callee.require_a_success()

    def nominal(self, point: np.ndarray) -> Candidate:
        """The point with its states, at the nominal values of the uncertain inputs."""
        table = self._solve(point[None, :].copy(), 0)[0]
        scaled = scale(self._problem, self._tolerance)
        return scaled.original(scaled.candidate(table[-len(point) :], table[: 1 + self._problem.n_rows]))

    def _table(self, points: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """By run: the objective, the rows, the outputs and the variables."""
        inputs = points[:, self.reduction.kept]
        if self._composite is None:
            return self._evaluator.many(inputs)
        found = self._composite.each(inputs, roughly=True, seeds=seeds.tolist())
        return np.array([np.concatenate([[each.objective], each.levels, each.point]) for each in found])

    def _equations(self, table: np.ndarray) -> np.ndarray:
        rows = self._uncertainty.defining_rows
        return table[:, 1 + rows] - self._problem.row_lower[rows]

    def _residuals(self, table: np.ndarray) -> np.ndarray:
        """Relative to the states where those are so large that rounding shows."""
        sizes = np.abs(table[:, -self._problem.n_variables :][:, self._uncertainty.is_state]).max(axis=1, initial=0.0)
        return np.abs(self._equations(table)).max(axis=1, initial=0.0) / np.maximum(1e-6 * np.nan_to_num(sizes), 1.0)

    def _solve(self, points: np.ndarray, first_seed: int) -> np.ndarray:
        seeds = first_seed + np.arange(len(points))
        self._budget.spend(len(points) * self._evaluator.work_per_run, 0 if self._problem.calls else len(points))
        points[:, self.tears] = self._guess
        table = self._table(points, seeds)
        if not len(self.tears):
            return table
        self._newton(points, table, seeds)
        for k in np.flatnonzero(~(self._residuals(table) <= self._tolerance)) if not self._problem.calls else ():
            if self._budget.seconds_left() > 0:
                points[k] = self._by_interior_point(points[k], self._local).point
                self._newton(points[k : k + 1], table[k : k + 1], seeds[k : k + 1], is_stale=True)
        solved = np.flatnonzero(self._residuals(table) <= self._tolerance)
        if len(solved):
            self._guess = np.median(points[solved][:, self.tears], axis=0)
        return table

    def _newton(self, points: np.ndarray, table: np.ndarray, seeds: np.ndarray, is_stale: bool = False) -> None:
        """Damped, and within the states' bounds, which is what picks the physical root."""
        tears, active = self.tears, np.arange(len(points))
        lower, upper = self._problem.lower[tears], self._problem.upper[tears]
        if is_stale:
            table[:] = self._table(points, seeds)
        for _ in range(_NEWTON_STEPS):
            active = active[np.isfinite(self._equations(table[active])).all(axis=1)]
            if not len(active):
                return
            here, residuals = points[active], self._equations(table[active])
            sizes, slopes = np.abs(here[:, tears]) + SMALL_STATE, []
            for k, tear in enumerate(tears):
                moved = here.copy()
                moved[:, tear] += 1e-7 * sizes[:, k] * np.where(here[:, tear] < upper[k], 1, -1)
                change = self._equations(self._table(moved, seeds[active])) - residuals
                slopes.append(change * (sizes[:, k] / (moved[:, tear] - here[:, tear]))[:, None])
            jacobians = np.nan_to_num(np.stack(slopes, axis=2))
            norms = np.abs(jacobians).max(axis=2)
            weights = np.where(norms > 1e-7 * norms.max(axis=1, keepdims=True), 1 / np.maximum(norms, 1e-300), 0.0)
            steps = -np.einsum("nkm,nm->nk", np.linalg.pinv(jacobians * weights[:, :, None]), residuals * weights)
            is_moving, is_pending = np.abs(steps).max(axis=1) > _SOLVED, np.ones(len(active), dtype=bool)
            for length in 0.5 ** np.arange(12):
                rows = np.flatnonzero(is_pending & (is_moving | (length == 1)))
                if not len(rows):
                    break
                trial = here[rows]
                trial[:, tears] = np.clip(trial[:, tears] + length * steps[rows] * sizes[rows], lower, upper)
                found = self._table(trial, seeds[active[rows]])
                new, old = (
                    np.abs(each * weights[rows]).sum(axis=1) for each in (self._equations(found), residuals[rows])
                )
                points[active[rows[new < old]]], table[active[rows[new < old]]] = trial[new < old], found[new < old]
                is_pending[rows[new < old]] = False
            active = active[is_moving & ~is_pending]

    @functools.cached_property
    def _local(self) -> NlpSolver:
        return NlpSolver(self._square, self._overhead, self._tolerance, {})

    def _by_interior_point(self, point: np.ndarray, solver: NlpSolver) -> Candidate:
        problem, is_state = self._problem, self._uncertainty.is_state
        lower, upper = (np.where(is_state, bounds, point) for bounds in (problem.lower, problem.upper))
        start = np.clip(np.where(is_state, np.nan_to_num(problem.start, nan=1.0), point), lower, upper)
        return solver.screen(start, Region(lower, upper, self._square.row_lower, self._square.row_upper), CAUTIOUS)
