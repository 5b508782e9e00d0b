"""Local solves of a problem with black boxes, in a trust region.

Only the black boxes are modelled, as in POUNDERS (Wild, 2017), and the rest is solved exactly at every step.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.evaluate.blackbox import Caller
from pyomo_acp.evaluate.composite import Composite
from pyomo_acp.polish.interior import Tuning
from pyomo_acp.polish.local import LocalSolver
from pyomo_acp.polish.quadratic import Quadratic, explore
from pyomo_acp.polish.refiner import NEARBY, STAY, Refiner
from pyomo_acp.polish.surrogate import Surrogate, is_diagonal
from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.problem import Candidate, Problem, Region

_FIRST_RADIUS = 0.2
_NEAR_RADIUS = 0.05
_LAST_RADIUS = 1e-4
_NOISY_RADIUS = 1e-2
_LEAST_RADIUS = 1e-9
_SAME_BASIN = 0.02
_ACCURACY = 1e-7
_HOPE = 10.0  # times the gain that the model expects of the next step
_MOST_KEPT = 50
_WORK_PER_STEP = 400_000.0


class _Optimum(NamedTuple):
    candidate: Candidate
    models: list[Quadratic]


class TrustRegionSolver(Refiner):
    def __init__(
        self,
        problem: Problem,
        composite: Composite,
        callers: Sequence[Caller],
        budget: Budget,
        tolerance: float,
        make_solver: Callable[[Problem], LocalSolver],
        level_ranges: Callable[[], tuple[np.ndarray, np.ndarray]],
        observe: Callable[[Candidate], bool],
    ) -> None:
        """``observe`` sees every point, since each was paid for. It returns whether to stop."""
        self._problem, self._composite, self._callers = problem, composite, callers
        self._budget, self._tolerance, self._make_solver = budget, tolerance, make_solver
        self._level_ranges, self._observe = level_ranges, observe
        is_smooth = np.array(problem.tape.dependencies([np.flatnonzero(~problem.integer).tolist()])[1:], dtype=bool)
        self._smooth = [is_smooth[call.arguments] for call in problem.calls]
        self._is_held = problem.is_result.copy()  # what must stay put for the calls' answers to hold
        for call in problem.calls:
            self._is_held[problem.sources(call)] = True
        self._is_noisy = any(caller.source.is_noisy for caller in callers)
        self._models = self._new_models()
        self._optima: list[_Optimum] = []
        self._best = math.inf
        self._is_stopped = False

    @functools.cached_property
    def _surrogate(self) -> Surrogate:
        return Surrogate(self._problem, self._smooth, self._composite.is_algebraic, self._make_solver)

    def _new_models(self) -> list[Quadratic]:
        parts = zip(self._problem.calls, self._callers, self._smooth, strict=True)
        return [Quadratic(caller, smooth, is_diagonal(call, smooth)) for call, caller, smooth in parts]

    def evaluate(self, point: np.ndarray) -> Candidate:
        return self._composite(point)

    def settle(self, start: np.ndarray, region: Region, tuning: Tuning | None, most_iterations: int) -> Candidate:
        return self.screen(start, region, STAY if tuning else NEARBY._replace(barrier=1.0))

    def screen(self, start: np.ndarray, region: Region, tuning: Tuning) -> Candidate:
        before, self._is_stopped = self._budget.work, False
        self._models = self._new_models()
        centre = self._try(np.clip(np.nan_to_num(start), region.lower, region.upper), region)
        if centre.objective < math.inf and (region.lower < region.upper)[~self._problem.is_result].any():
            if (earlier := self._optimum_near(centre, any_integers=True)) is not None:
                self._models = list(map(copy.copy, earlier.models))
            radius = _NEAR_RADIUS if tuning in (NEARBY, STAY) else _FIRST_RADIUS
            centre = self._descend(centre, region, radius, is_final=tuning == STAY)
        self.solves += 1
        self.work += self._budget.work - before
        return centre

    def _scales(self, centre: Candidate) -> list[np.ndarray]:
        """A size for each argument: its range, or less where a positive one lies near the bottom of that."""
        scales = []
        for rows in self._surrogate.rows:
            lower, upper = (bounds[rows] for bounds in self._level_ranges())
            size, width = np.abs(np.nan_to_num(centre.levels[rows])), upper - lower
            closed = np.where((lower >= 0) | (upper <= 0), np.minimum(width, np.maximum(5 * size, 0.05 * width)), width)
            scales.append(np.maximum(np.where(width < 1e8, closed, np.maximum(2 * size, 1.0)), 1e-12))
        return scales

    def _distance(self, centre: Candidate, other: Candidate) -> float:
        pairs = zip(self._surrogate.rows, self._scales(centre), strict=True)
        return max(np.abs((other.levels[rows] - centre.levels[rows]) / scale).max(initial=0.0) for rows, scale in pairs)

    def _optimum_near(self, centre: Candidate, any_integers: bool = False) -> _Optimum | None:
        integer = self._problem.integer
        for optimum in self._optima:
            is_alike = any_integers or (optimum.candidate.point[integer] == centre.point[integer]).all()
            if is_alike and self._distance(centre, optimum.candidate) < _SAME_BASIN:
                return optimum
        return None

    def _try(self, point: np.ndarray, region: Region) -> Candidate:
        """Call the black boxes at the nearest point that the algebraic rows allow."""
        found, surrogate = self.evaluate(point), self._surrogate
        if found.is_ruled_out:
            surrogate.centre_on(found, self._models, self._scales(found))
            surrogate.aim([np.zeros(len(rows)) for rows in surrogate.rows])
            found = self.evaluate(surrogate.nearest(region).point)
        if found.objective < math.inf:
            found = self.complete(found, region)
        if found.violation <= self._tolerance:
            self._best = min(self._best, found.objective)
        self._is_stopped |= self._observe(found)
        return found

    def complete(self, found: Candidate, region: Region) -> Candidate:
        """Solve for the variables that follow from the calls' results. This needs no call."""
        lower, upper = (np.where(self._is_held, found.point, bounds) for bounds in region[:2])
        if found.violation <= self._tolerance or (lower == upper).all():
            return found
        self._surrogate.centre_on(found, self._models, self._scales(found))
        completed = self._surrogate.step(Region(lower, upper, *region[2:]), 1.0)
        is_allowed = (completed.excess[self._composite.is_algebraic] <= self._tolerance).all()
        if not (is_allowed and completed.violation < found.violation):
            return found
        return dataclasses.replace(completed, converged=False, multipliers=None)

    def _probe(self, centre: Candidate, region: Region, k: int, goal: np.ndarray, is_direct: bool) -> np.ndarray | None:
        """Arguments for call ``k`` a scaled step away, at a point that the algebraic rows allow."""
        surrogate, call, scale = self._surrogate, self._problem.calls[k], self._scales(centre)[k]
        surrogate.aim([goal if j == k else np.zeros(len(rows)) for j, rows in enumerate(surrogate.rows)])
        if is_direct:
            nodes, point = self._problem.tape.outputs[1 + surrogate.rows[k]][goal != 0], centre.point.copy()
            if (nodes >= len(point)).any():
                return None
            point[nodes] += (goal * scale)[goal != 0]
            found = surrogate.evaluate(np.clip(point, region.lower, region.upper))
        else:
            found = surrogate.nearest(region)
        is_allowed = (
            found.objective < math.inf and (found.excess[self._composite.is_algebraic] <= self._tolerance).all()
        )
        return found.levels[call.arguments] if is_allowed else None

    def _survey(self, centre: Candidate, region: Region, radius: float) -> bool:
        """Call along the directions that no near call covers. Returns whether there were any."""
        scales, has_called = self._scales(centre), False
        self._surrogate.centre_on(centre, self._models, scales)
        reach = radius * (1.0 if self._is_noisy else 0.3)
        for k, (call, model, scale) in enumerate(zip(self._problem.calls, self._models, scales, strict=True)):
            here = centre.levels[call.arguments]
            unexplored = model.unexplored(here, scale, radius)
            for axis in np.argsort(-np.diag(unexplored), kind="stable"):
                for is_direct, sign in ((True, 1), (True, -1), (False, 1), (False, -1)):
                    if unexplored[axis, axis] < 0.03:
                        break
                    arguments = self._probe(centre, region, k, sign * reach * np.eye(len(scale))[axis], is_direct)
                    step = np.zeros(len(scale)) if arguments is None else (arguments - here)[model.smooth] / scale
                    if (
                        arguments is None
                        or np.linalg.norm(step) < 0.1 * reach
                        or explore(unexplored, step) is unexplored
                    ):
                        continue
                    if np.isfinite(model.caller(arguments)).all():
                        unexplored, has_called = explore(unexplored, step), True
                        break
        return has_called

    def step(self, centre: Candidate, region: Region, radius: float, backoffs: np.ndarray) -> Candidate:
        """The point that the models favour, with the inequalities kept ``backoffs`` inside their bounds."""
        scales = self._scales(centre)
        for call, model, scale in zip(self._problem.calls, self._models, scales, strict=True):
            model.fit(centre.levels[call.arguments], scale, radius)
        self._surrogate.centre_on(centre, self._models, scales)
        self._budget.spend(_WORK_PER_STEP)
        backoffs = np.where(
            self._composite.is_algebraic, 0.0, np.minimum(backoffs, 0.5 * (region.row_upper - region.row_lower))
        )
        return self._surrogate.step(
            region._replace(row_lower=region.row_lower + backoffs, row_upper=region.row_upper - backoffs), radius
        )

    def survey_and_step(self, centre: Candidate, region: Region, backoffs: np.ndarray) -> Candidate:
        """One long step from a point whose results are means over many seeds."""
        self._models = self._new_models()
        here = self.evaluate(centre.point)
        if here.objective == math.inf:
            return centre
        self._survey(here, region, _NEAR_RADIUS)
        levels = np.where(
            np.isinf(self._problem.row_lower) & np.isinf(self._problem.row_upper), here.levels, centre.levels
        )
        return self.step(dataclasses.replace(centre, levels=levels), region, _FIRST_RADIUS, backoffs)

    def _descend(self, centre: Candidate, region: Region, radius: float, is_final: bool) -> Candidate:
        tolerance, best, prices = self._tolerance, centre, np.zeros(self._problem.n_rows)
        last_radius = _NOISY_RADIUS if self._is_noisy else _LAST_RADIUS
        least_radius = 0.3 * _NOISY_RADIUS if self._is_noisy else _LEAST_RADIUS
        is_surveyed, is_reliable, size = False, False, abs(centre.objective)
        must_survey = self._models[0].centre is None
        for _ in range(60 + 20 * sum(map(len, self._surrogate.rows))):
            if self._is_stopped or self._budget.exhausted():
                return best
            if must_survey:
                self._survey(centre, region, radius)
                must_survey, is_surveyed = False, True
            # Steps along a curved row always end outside it, unless they aim a little inside.
            proposal = self.step(centre, region, radius, 0.3 * np.maximum(centre.excess, 0.0))
            if proposal.multipliers is not None:
                prices = np.maximum(2 * np.abs(proposal.multipliers.rows), 0.5 * prices)
            merit = _Merit(centre, prices, tolerance, is_repair=proposal.violation > tolerance)
            expected, length = merit(centre) - merit(proposal), self._distance(centre, proposal)
            is_feasible = centre.violation <= tolerance
            least_gain = (
                _ACCURACY * (abs(centre.objective) + 1e-4 * size + 1e-12)
                if is_feasible
                else 1e-4 * merit.penalty(centre)
            )
            if not expected > least_gain:
                if is_surveyed and (radius <= last_radius or not (is_feasible or radius > _NEAR_RADIUS)):
                    return self._converged(best, centre, proposal)
                if is_surveyed and not is_final and merit(centre) > self._best + 1e-2 * abs(self._best):
                    return best
                radius = max(0.03 * radius, min(last_radius, radius)) if is_surveyed else radius
                must_survey = True
                continue
            is_inside = length < 0.9 * radius and not merit.is_repair
            if not is_final and is_reliable and is_inside and merit(centre) - _HOPE * expected > self._best:
                return best
            trial = self._try(proposal.point, region)
            best = min(best, trial, key=lambda candidate: candidate.rank(tolerance))
            ratio = (merit(centre) - merit(trial)) / expected
            is_reliable = 0.5 < ratio < 2
            if ratio > 0.02:
                centre, is_surveyed = trial, False
                radius = (
                    min(2 * radius, 1.0)
                    if ratio > 0.6 and length > 0.8 * radius
                    else max(min(radius, 4 * length), 0.5 * radius)
                )
                earlier = None if is_final else self._optimum_near(centre)
                if earlier is not None and earlier.candidate.rank(tolerance) <= centre.rank(tolerance):
                    return min(earlier.candidate, best, key=lambda candidate: candidate.rank(tolerance))
            elif is_surveyed or not self._survey(centre, region, max(min(radius, 2 * length), least_radius)):
                radius, is_surveyed = 0.4 * min(radius, max(length, 0.1 * radius)), False
            else:
                radius, is_surveyed = min(radius, max(2 * length, 0.3 * radius)), True
            if radius < least_radius:
                return self._converged(best, centre, proposal)
        return best

    def _converged(self, best: Candidate, centre: Candidate, proposal: Candidate) -> Candidate:
        if centre.violation > self._tolerance or best.objective < centre.objective - 1e-5 * abs(centre.objective):
            return best
        optimum = dataclasses.replace(best, converged=True, multipliers=proposal.multipliers)
        self._optima.append(_Optimum(optimum, self._models))
        self._optima = sorted(self._optima, key=lambda known: known.candidate.objective)[:_MOST_KEPT]
        return optimum


class _Merit:
    """The objective plus priced violations; or, where no feasible point is in reach, the violations alone."""

    def __init__(self, centre: Candidate, prices: np.ndarray, tolerance: float, is_repair: bool) -> None:
        self.is_repair, self._allowance = is_repair and centre.violation > tolerance, 0.1 * tolerance
        sizes = np.abs(centre.levels) + np.maximum(centre.excess, 0.0) + 1e-3
        self._prices = 1 / sizes if self.is_repair else prices + 1e-3 * (abs(centre.objective) + 1e-6) / sizes

    def penalty(self, candidate: Candidate) -> float:
        return float(self._prices @ np.maximum(candidate.excess - self._allowance, 0.0))

    def __call__(self, candidate: Candidate) -> float:
        if candidate.objective == math.inf:
            return math.inf
        return self.penalty(candidate) + (0.0 if self.is_repair else candidate.objective)
