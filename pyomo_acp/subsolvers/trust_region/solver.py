"""Local solves of a problem with black boxes, in a trust region.

Only the black boxes are modelled, as in POUNDERS (Wild, 2017), and the rest is solved exactly at every step.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_acp.problem.problem import Candidate, Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.caller import Caller
from pyomo_acp.subsolvers.composite import Composite
from pyomo_acp.subsolvers.local_solver import NEARBY, STAY, LocalSolver, Tuning
from pyomo_acp.subsolvers.nlp.solver import NlpSolver
from pyomo_acp.subsolvers.trust_region.descent import Descent
from pyomo_acp.subsolvers.trust_region.models import BlackBoxModels

_FIRST_RADIUS = 0.2  # in the steps of a ``Frame``
_NEAR_RADIUS = 0.05  # for a start near an optimum
_SAME_BASIN = 0.02  # a descent this near a known optimum ends there
_MOST_KEPT = 50  # optima
_SCATTERED = 30  # random points that are tried while every call has failed


class TrustRegionSolver(LocalSolver):
    """A derivative-free trust-region method, which remembers its optima so as not to find one twice."""

    SAVED = (*LocalSolver.SAVED, "land", "_optima")

    def __init__(
        self,
        problem: Problem,
        composite: Composite,
        callers: Sequence[Caller],
        budget: Budget,
        tolerance: float,
        make_solver: Callable[[Problem], NlpSolver],
        level_ranges: Callable[[], tuple[np.ndarray, np.ndarray]],
        observe: Callable[[Candidate], bool],
    ) -> None:
        self.models = BlackBoxModels(problem, composite, callers, budget, tolerance, make_solver, level_ranges, observe)
        self.land = self.models  # its key in a checkpoint
        self._has_choices = bool((problem.integer & (problem.lower < problem.upper)).any())
        self._optima: list[Candidate] = []
        self.hands_over = False  # whether another heuristic takes up a descent that is slow
        self.under_way = 0  # descents

    def evaluate(self, point: np.ndarray) -> Candidate:
        return self.models.composite(point)

    def settle(self, start: np.ndarray, region: Region, tuning: Tuning | None, most_iterations: int) -> Candidate:
        return self._solve(start, region, _NEAR_RADIUS if tuning else _FIRST_RADIUS, is_final=True)

    def screen(self, start: np.ndarray, region: Region, tuning: Tuning) -> Candidate:
        return self._solve(start, region, _NEAR_RADIUS if tuning in (NEARBY, STAY) else _FIRST_RADIUS, tuning == STAY)

    def _solve(self, start: np.ndarray, region: Region, radius: float, is_final: bool) -> Candidate:
        models = self.models
        before = models.budget.own_work
        models.is_stopped = False
        found = models.visit(np.clip(np.nan_to_num(start), region.lower, region.upper), region)
        if found.objective == math.inf and not all(len(caller.samples()[0]) for caller in models.callers):
            found = self._first_success(found, region)
        if not (region.lower < region.upper)[~models.problem.is_result].any():
            found = dataclasses.replace(found, converged=is_final and found.violation <= models.tolerance)
        elif found.objective < math.inf:
            models.first_size = models.first_size or abs(found.objective)
            is_rough = self._has_choices and not is_final
            descent = Descent(models, found, region, radius, is_final, is_rough)
            self.under_way += 1
            try:
                found = descent.run(self._known_end, self.hands_over)
            finally:
                self.under_way -= 1
            is_an_end = found.converged or (descent.has_collapsed and found.violation <= models.tolerance)
            if is_an_end and found not in self._optima:
                self._optima = sorted([*self._optima, found], key=lambda known: known.objective)[:_MOST_KEPT]
        self.solves += 1
        self.work += models.budget.own_work - before
        return found

    def _first_success(self, failed: Candidate, region: Region) -> Candidate:
        """Look far from the start for a call that succeeds, since failures come in patches."""
        problem = self.models.problem
        middle = np.nan_to_num(failed.point)
        lower, upper = (
            np.where(np.abs(bounds) < 1e8, bounds, middle + side * (1 + 2 * np.abs(middle)))
            for side, bounds in ((-1, region.lower), (1, region.upper))
        )
        generator = np.random.default_rng([self.solves, self.models.callers[0].seed])
        for _ in range(0 if failed.is_ruled_out else _SCATTERED):
            found = self.models.visit(problem.nearest(lower + (upper - lower) * generator.random(len(lower))), region)
            if found.objective < math.inf:
                return found
        return failed

    def _known_end(self, centre: Candidate) -> Candidate | None:
        models, integer = self.models, self.models.problem.integer
        for optimum in self._optima:
            is_alike = (optimum.point[integer] == centre.point[integer]).all()
            is_lower = optimum.rank(models.tolerance) <= centre.rank(models.tolerance)
            if is_alike and is_lower and models.distance(centre, optimum) < _SAME_BASIN:
                return optimum
        return None
