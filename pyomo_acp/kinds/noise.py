"""Check the winner of a noisy search on fresh seeds, so that luck is not reported as feasibility."""

import contextlib
import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.heuristics.context import Run
from pyomo_acp.problem.problem import Candidate, Estimate, Region
from pyomo_acp.runtime.budget import OutOfBudget
from pyomo_acp.subsolvers.trust_region.geometry import survey
from pyomo_acp.subsolvers.trust_region.models import BlackBoxModels
from pyomo_acp.subsolvers.trust_region.solver import TrustRegionSolver

_ROUNDS = 5
_SURVEY_RADIUS = 0.05
_STEP_RADII = (0.025, 0.05, 0.1, 0.2)
_FEWEST, _MOST = 20, 200  # replicates
_CONFIDENCE = 2.5  # standard errors by which an inequality must hold; more than 2, since there are several tries
_AIM = 2.0  # further standard errors inside its bound, so that the next check will probably pass


class _Check(NamedTuple):
    candidate: Candidate  # its results are means, and its violation includes the confidence margin
    estimate: Estimate


def _margin(replicates: int) -> float:
    """In standard errors, which are themselves uncertain when they come from few replicates."""
    return float(special.stdtrit(replicates - 1, special.ndtr(_CONFIDENCE)))


def _replicate(run: Run, local: TrustRegionSolver, point: np.ndarray, region: Region, count: int) -> _Check | None:
    problem, seeds, samples = run.problem, run.generator.integers(2**31, size=count).tolist(), []
    seeds = seeds[: max(run.budget.evaluations_left() // len(problem.calls), 1)]
    with contextlib.suppress(OutOfBudget):
        for sample in run.composite.each([point] * len(seeds), seeds=seeds):
            samples.append(sample)  # those before the budget ran out still count
    good = [sample for sample in samples if sample.objective < math.inf]
    if len(good) < 2:
        return None
    table = np.array([np.concatenate([[sample.objective], sample.levels, sample.point]) for sample in good])
    errors = (table - table[0]).std(axis=0, ddof=1) / math.sqrt(len(good))
    row_errors, point_errors = errors[1 : 1 + problem.n_rows], errors[1 + problem.n_rows :]
    point = np.where(problem.is_result, table[:, 1 + problem.n_rows :].mean(axis=0), point)
    mean = local.land.complete(problem.candidate(point, Evaluator(problem.tape, run.budget)(point)), region)
    margins = np.where(problem.row_lower < problem.row_upper, _margin(len(good)) * row_errors, 0.0)
    violation = max(mean.violation, float(((mean.excess + margins) / mean.units).max(initial=0.0)))
    estimate = Estimate(len(good), float(errors[0]), row_errors, point_errors)
    return _Check(dataclasses.replace(mean, violation=violation, estimate=estimate), estimate)


def _step_inside(land: BlackBoxModels, mean: Candidate, region: Region, backoffs: np.ndarray) -> np.ndarray:
    """One step from a point whose results are means over many seeds, with slopes from the search's seed."""
    here = land.composite(mean.point)
    if here.objective == math.inf:
        return mean.point
    survey(land, here, region, _SURVEY_RADIUS)
    is_argument = np.isinf(land.problem.row_lower) & np.isinf(land.problem.row_upper)
    centre = dataclasses.replace(mean, levels=np.where(is_argument, here.levels, mean.levels))
    # A model fitted to noise is poor far from its centre, so take the shortest step that reaches the bounds.
    steps = []
    for radius in _STEP_RADII:
        steps.append(land.step(centre, region, radius, backoffs)[0])
        beyond = (steps[-1].excess + backoffs)[backoffs > 0] / backoffs[backoffs > 0]
        if abs(beyond.max(initial=-1.0)) < 0.1:
            return steps[-1].point
    return steps[-1 if mean.violation <= land.tolerance else 0].point


def confirm(run: Run) -> None:
    """Replace the best point by one that was judged on seeds that took no part in choosing it."""
    record, budget, local, best = run.record, run.budget, run.local, run.record.best
    assert isinstance(local, TrustRegionSolver)
    if best is None or best.objective == math.inf:
        return
    region = run.region_at(best.point)
    affordable = budget.evaluations_left() / (3 * len(run.problem.calls))
    count = int(max(min(max(budget.evaluations / 5, _FEWEST), _MOST, affordable), 2))
    checks: list[_Check] = []
    point = best.point
    with contextlib.suppress(OutOfBudget):
        while len(checks) < _ROUNDS and (check := _replicate(run, local, point, region, count)):
            checks.append(check)
            backoffs = (_margin(max(check.estimate.replicates, 4)) + _AIM) * check.estimate.row_errors
            is_near_a_bound = (check.candidate.excess + backoffs > 0) | (best.excess + backoffs > 0)
            # The first check also measures how far the search's one seed was from the mean, either way.
            if check.candidate.violation <= record.tolerance and (
                len(checks) > 1 or not (is_near_a_bound & (backoffs > 0)).any()
            ):
                break
            point = _step_inside(local.land, check.candidate, region, backoffs)
    record.pool.clear()
    if checks:
        winner = min((check.candidate for check in checks), key=lambda candidate: candidate.rank(record.tolerance))
        record.take(dataclasses.replace(winner, converged=best.converged), "fresh seeds")
    else:  # unchecked, so not known to be feasible
        has_noisy_rows = (np.isfinite(best.excess) & ~run.composite.is_algebraic).any()
        estimate = Estimate(0, math.nan, np.full(run.problem.n_rows, math.nan), np.full(len(point), math.nan))
        record.best = dataclasses.replace(
            best, violation=math.inf if has_noisy_rows else best.violation, estimate=estimate
        )
    record.fallbacks.clear()  # none of them was judged on fresh seeds
