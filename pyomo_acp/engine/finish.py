"""The last polish, which makes the best point exact and gives its multipliers."""

import contextlib
import dataclasses
import importlib

import numpy as np

from pyomo_acp.heuristics.context import Run
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.presolve.singularities import singularities_near
from pyomo_acp.problem.incumbent import margin
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.budget import OutOfBudget, Stop
from pyomo_acp.subsolvers.compass import Compass
from pyomo_acp.subsolvers.local_solver import STAY
from pyomo_acp.subsolvers.simulation.simulator import Simulator

_SOURCE = "polish"
_MOST_TRIALS = 20_000


def _adopt(run: Run, best: Candidate, polished: Candidate, ceiling: float) -> bool:
    """Returns whether the best point now has the multipliers of a converged solve."""
    record = run.record
    record.offer(polished, _SOURCE)
    if record.best is polished or not polished.converged:
        return polished.converged
    loss = polished.objective - best.objective
    # A point that leans on the feasibility tolerance looks a little better than the exact optimum.
    leaning = best.leaning(polished.multipliers)
    if loss <= 0.01 * margin(best.objective) + 2 * leaning and polished.objective <= ceiling:
        record.take(polished, _SOURCE)
    elif loss <= 10 * margin(best.objective) + 2 * leaning:
        record.take(dataclasses.replace(best, converged=True, multipliers=polished.multipliers), _SOURCE)
    return record.best is not best


def _search_directly(run: Run, best: Candidate) -> None:
    encoding, record = run.reduced, run.record
    reduction = encoding.reduction
    tolerance = max(0.01 * record.tolerance, best.violation if record.is_feasible else 0.0)
    prepare = (lambda points: list(encoding.each(points))) if run.problem.has_black_boxes else None
    compass = Compass(encoding.evaluate, reduction.lower, reduction.upper, reduction.integer, tolerance, prepare)
    most_trials = 40 * (len(encoding) + 2) if run.problem.calls else _MOST_TRIALS
    found, has_converged = compass.search(reduction.inputs(best.point), most_trials, run.budget, run.generator)
    record.offer(found, _SOURCE)
    is_same = found.objective <= record.rank[1] + margin(record.rank[1]) and found.violation <= record.tolerance
    if not (is_same and record.best is not None):
        return
    near = singularities_near(run.problem, found.point, run.budget)
    if compass.has_met_a_jump and near.has_pole:
        record.verdict = Stop.DIVERGED
    # At a kink no local solver can converge, so there it must do that none of them has found a way down.
    elif has_converged and (compass.has_room or near.has_kink or not run.problem.has_objective):
        record.take(dataclasses.replace(record.best, converged=True), _SOURCE)


def finish(run: Run, ceiling: float, wants_multipliers: bool) -> None:
    """The result is never above ``ceiling`` if the best point was not."""
    record, best = run.record, run.record.best
    if best is None or best.violation == np.inf or record.verdict is Stop.DIVERGED:
        return
    if best.multipliers is not None:  # a solve has converged here, within the user's own bounds
        return
    if record.verdict is not None and (best.converged or run.problem.has_black_boxes) and not wants_multipliers:
        return
    region = run.region_at(best.point)
    is_settled = best.converged and bool(run.problem.calls) and not wants_multipliers
    if run.polisher.has_reals(Ranges(*region[:2])) and not is_settled:
        polished = run.local.settle(
            best.point, region, STAY if record.is_feasible else None, 100 if best.converged else 500
        )
        if _adopt(run, best, polished, ceiling):
            return
        best = record.best or best
        if (wants_multipliers or not best.converged) and not run.problem.calls:
            _adopt(run, best, run.local.screen(best.point, region, STAY), ceiling)
    if record.best is not None and record.is_feasible and not (record.best.converged or run.is_noisy):
        _search_directly(run, record.best)


def _check_simulation(run: Run) -> None:
    """The answer is judged by Sundials. Where the two integrators disagree on a row, polish against that one."""
    simulator, record, best = run.callees[0], run.record, run.record.best
    assert isinstance(simulator, Simulator)
    if best is None or not record.is_feasible or not (best.excess[~run.composite.is_algebraic] > -1e-4).any():
        return
    simulator.is_checking = True
    if run.local.evaluate(best.point).violation > record.tolerance and run.options.polish:
        polished = run.local.settle(best.point, run.region_at(best.point), STAY, 100)
        if polished.violation <= record.tolerance:
            record.take(polished, _SOURCE)


def check_calls(run: Run) -> None:
    """What the search took on trust about its black boxes or its integrator."""
    for caller in run.callers:
        caller.require_a_success()
    with contextlib.suppress(OutOfBudget):
        if run.is_noisy:
            importlib.import_module("pyomo_acp.kinds.noise").confirm(run)  # which loads SciPy
        elif run.is_simulated:
            _check_simulation(run)
