"""Problems with a noisy black box. The winner is checked on fresh seeds, so that luck is not called feasibility."""

import contextlib
import dataclasses
import importlib
import math

import numpy as np

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.kinds.black_box import BlackBoxed
from pyomo_acp.problem.problem import Candidate, Estimate, Region
from pyomo_acp.runtime.budget import OutOfBudget, Stop
from pyomo_acp.subsolvers.trust_region.geometry import improve_geometry

# What is kept back for the checks.
_TIME_SHARE, _EVALUATION_SHARE, _MOST_EVALUATIONS = 0.3, 0.4, 1000
_ROUNDS = 5
_USUAL_ROUNDS = 3  # that the evaluations which are left must pay for
_SEARCH_CALLS_PER_REPLICATE = 5
_FEWEST, _MOST = 20, 200  # replicates
_FEWEST_FOR_AIMING = 4  # the margin of fewer replicates would send a step far inside
_GEOMETRY_RADIUS = 0.05
_STEP_RADII = (0.025, 0.05, 0.1, 0.2)
_ON_TARGET = 0.1  # of a back-off
_CONFIDENCE = 2.5  # standard errors by which an inequality must hold; more than 2, since there are several tries
_AIM = 2.0  # further standard errors inside its bound, so that the next check will probably pass
_LAST_AIM = 8.0  # the same where no check can follow the next: a slightly worse design is better than none
_LEAST_CHECK = 0.6  # of the usual replicates; calls for less than that join the check before


def _margin(replicates: int) -> float:
    """The margin in standard errors, which are themselves uncertain when they come from few replicates."""
    special = importlib.import_module("scipy.special")  # slow to load, and no other kind needs it
    return float(special.stdtrit(replicates - 1, special.ndtr(_CONFIDENCE)))


class Noisy(BlackBoxed):
    is_repeatable = False

    def reserves(self) -> tuple[float, int]:
        evaluations = int(min(_EVALUATION_SHARE * self.budget.evaluations_left(), _MOST_EVALUATIONS))
        return _TIME_SHARE * min(self.budget.time_limit, 1e9), evaluations

    def may_polish_after(self, stop: Stop) -> bool:
        """Not at a limit, since what is left then belongs to the checks."""
        return stop not in (Stop.TIME, Stop.EVALUATIONS)

    def direct_search_trials(self, n_axes: int) -> int:
        return 0

    def final_check(self) -> None:
        """Replace the best point by one that was judged on seeds that took no part in choosing it."""
        super().final_check()
        incumbent, best = self._incumbent, self._incumbent.best
        if best is None or best.objective == math.inf:
            return
        checks = self._checks(best)
        incumbent.pool.clear()
        if checks:
            winner = min(checks, key=lambda candidate: candidate.rank(incumbent.tolerance))
            incumbent.take(dataclasses.replace(winner, converged=best.converged), "fresh seeds")
        else:  # unchecked, so not known to be feasible
            has_noisy_rows = (np.isfinite(best.excess) & ~self.composite.is_algebraic).any()
            estimate = Estimate(0, math.nan, np.full(self.problem.n_rows, math.nan), np.full(len(best.point), math.nan))
            violation = math.inf if has_noisy_rows else best.violation
            incumbent.best = dataclasses.replace(best, violation=violation, estimate=estimate)
        incumbent.fallbacks.clear()  # none of them was judged on fresh seeds

    def _checks(self, best: Candidate) -> list[Candidate]:
        """Check the point, and move it inside its noisy bounds until a check passes."""
        region, point, checks = self.region_at(best.point), best.point, list[Candidate]()
        affordable = self.budget.evaluations_left() / (_USUAL_ROUNDS * len(self.problem.calls))
        wanted = max(self.budget.evaluations / _SEARCH_CALLS_PER_REPLICATE, _FEWEST)
        count = int(max(min(wanted, _MOST, affordable), 2))
        with contextlib.suppress(OutOfBudget):
            while len(checks) < _ROUNDS and (check := self._replicate(point, region, count)) and check.estimate:
                checks.append(check)
                margin = _margin(max(check.estimate.replicates, _FEWEST_FOR_AIMING))
                backoffs = (margin + _AIM) * check.estimate.row_errors
                is_near_a_bound = (check.excess + backoffs > 0) | (best.excess + backoffs > 0)
                # The first check also measures how far the search's one seed was from the mean, either way.
                is_trusted = len(checks) > 1 or not (is_near_a_bound & (backoffs > 0)).any()
                if check.violation <= self.options.feas_tol and is_trusted:
                    break
                left = self.budget.evaluations_left() // len(self.problem.calls)
                is_next_the_last = left < (1 + _LEAST_CHECK) * count or len(checks) + 1 == _ROUNDS
                if is_next_the_last and not any(each.violation <= self.options.feas_tol for each in checks):
                    backoffs = (margin + _LAST_AIM) * check.estimate.row_errors
                point = self._step_inside(check, region, backoffs)
                count = min(max(left, 2), 2 * count) if is_next_the_last else count
        return checks

    def _replicate(self, point: np.ndarray, region: Region, count: int) -> Candidate | None:
        """The point with the means of its results over fresh seeds. Its violation includes the confidence margin."""
        problem, samples = self.problem, []
        seeds = self._generator.integers(2**31, size=count).tolist()
        seeds = seeds[: max(self.budget.evaluations_left() // len(problem.calls), 1)]
        with contextlib.suppress(OutOfBudget):
            for sample in self.composite.each([point] * len(seeds), seeds=seeds):
                samples.append(sample)  # those before the budget ran out still count
        good = [sample for sample in samples if sample.objective < math.inf]
        if len(good) < 2:
            return None
        table = np.array([np.concatenate([[sample.objective], sample.levels, sample.point]) for sample in good])
        errors = (table - table[0]).std(axis=0, ddof=1) / math.sqrt(len(good))
        estimate = Estimate(len(good), float(errors[0]), errors[1 : 1 + problem.n_rows], errors[1 + problem.n_rows :])
        point = np.where(problem.is_result, table[:, 1 + problem.n_rows :].mean(axis=0), point)
        mean = self.local.models.complete(problem.candidate(point, Evaluator(problem.tape, self.budget)(point)), region)
        margins = np.where(problem.row_lower < problem.row_upper, _margin(len(good)) * estimate.row_errors, 0.0)
        violation = max(mean.violation, float(((mean.excess + margins) / mean.units).max(initial=0.0)))
        return dataclasses.replace(mean, violation=violation, estimate=estimate)

    def _step_inside(self, mean: Candidate, region: Region, backoffs: np.ndarray) -> np.ndarray:
        """Take one step from a point whose results are means over many seeds, with slopes from the search's seed."""
        models, here = self.local.models, self.composite(mean.point)
        if here.objective == math.inf:
            return mean.point
        improve_geometry(models, here, region, _GEOMETRY_RADIUS)
        is_argument = np.isinf(self.problem.row_lower) & np.isinf(self.problem.row_upper)
        centre = dataclasses.replace(mean, levels=np.where(is_argument, here.levels, mean.levels))
        # A model fitted to noise is poor far from its centre, so take the shortest step that reaches the bounds.
        steps = []
        for radius in _STEP_RADII:
            steps.append(models.step(centre, region, radius, backoffs)[0])
            beyond = (steps[-1].excess + backoffs)[backoffs > 0] / backoffs[backoffs > 0]
            if abs(beyond.max(initial=-1.0)) < _ON_TARGET:
                return steps[-1].point
        return steps[-1 if mean.violation <= self.options.feas_tol else 0].point
