"""The last polish, which makes the best point exact and gives its multipliers."""

import dataclasses
import math

from pyomo_acp.heuristics.context import Context
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.presolve.singularities import singularities_near
from pyomo_acp.problem.incumbent import Incumbent, margin
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.budget import Stop
from pyomo_acp.subsolvers.compass import Compass
from pyomo_acp.subsolvers.local_solver import STAY

_FOUND_BY = "polish"
_ITERATIONS_WHEN_CONVERGED, _ITERATIONS = 100, 500
# Losses in margins: up to the first the polished point replaces the best, and up to the second it vouches for it.
_NO_LOSS, _SAME_OPTIMUM = 0.01, 10
_STRICTNESS = 0.01  # of the tolerance, so that the direct search does not lean on it


def finish(context: Context, ceiling: float, wants_multipliers: bool) -> None:
    """Polish the best point. The result is never above ``ceiling`` if the best point was not."""
    incumbent, best, kind = context.incumbent, context.incumbent.best, context.kind
    if best is None or best.violation == math.inf or incumbent.stop is Stop.DIVERGED:
        return
    # Only a solve that has converged within the user's own bounds leaves multipliers.
    if best.multipliers is not None or (kind.is_exact(best) and not wants_multipliers):
        return
    region = kind.region_at(best.point)
    if context.subnlp.has_reals(Ranges(region.lower, region.upper)):
        iterations = _ITERATIONS_WHEN_CONVERGED if best.converged else _ITERATIONS
        polished = kind.local.settle(best.point, region, STAY if incumbent.is_feasible else None, iterations)
        if _adopt(incumbent, best, polished, ceiling):
            return
        best = incumbent.best or best
        if (wants_multipliers or not best.converged) and kind.has_second_solver:
            _adopt(incumbent, best, kind.local.screen(best.point, region, STAY), ceiling)
    if incumbent.best is not None and incumbent.is_feasible and not incumbent.best.converged:
        _search_directly(context, incumbent.best)


def _adopt(incumbent: Incumbent, best: Candidate, polished: Candidate, ceiling: float) -> bool:
    """Offer the polished point. Returns whether the best point now has the multipliers of a converged solve."""
    incumbent.offer(polished, _FOUND_BY)
    if incumbent.best is polished or not polished.converged:
        return polished.converged
    loss = polished.objective - best.objective
    # A point that leans on the feasibility tolerance looks a little better than the exact optimum.
    leaning = 2 * best.leaning(polished.multipliers)
    if loss <= _NO_LOSS * margin(best.objective) + leaning and polished.objective <= ceiling:
        incumbent.take(polished, _FOUND_BY)
    elif loss <= _SAME_OPTIMUM * margin(best.objective) + leaning:
        incumbent.take(dataclasses.replace(best, converged=True, multipliers=polished.multipliers), _FOUND_BY)
    return incumbent.best is not best


def _search_directly(context: Context, best: Candidate) -> None:
    """Run a compass search from a feasible point at which no local solver has converged."""
    incumbent, space = context.incumbent, context.reduced_space
    most_trials = context.kind.direct_search_trials(len(space))
    if not most_trials:
        return
    tolerance = max(_STRICTNESS * incumbent.tolerance, best.violation)
    prepare = (lambda points: list(space.each(points))) if context.kind.has_costly_points else None
    compass = Compass(space.evaluate, space.lower, space.upper, space.integer, tolerance, prepare)
    found, has_converged = compass.search(space.inputs(best.point), most_trials, context.budget, context.random)
    incumbent.offer(found, _FOUND_BY)
    best = incumbent.best or best
    if found.violation > incumbent.tolerance or found.objective > best.objective + margin(best.objective):
        return
    near = singularities_near(context.problem, found.point, context.budget)
    if compass.has_met_a_jump and near.has_pole:
        incumbent.stop = Stop.DIVERGED
    # At a kink no local solver can converge, so there it must do that none of them has found a way down.
    elif has_converged and (compass.has_room or near.has_kink or not context.problem.has_objective):
        incumbent.take(dataclasses.replace(best, converged=True), _FOUND_BY)
