"""What comes before any search: the user's start, the solve that IPOPT would make from it, and given leads."""

import contextlib
import math

import numpy as np

from pyomo_acp.heuristics.context import Run
from pyomo_acp.problem.problem import Candidate, Region
from pyomo_acp.runtime.budget import OutOfBudget
from pyomo_acp.subsolvers.local_solver import CAUTIOUS, NEARBY, STAY
from pyomo_acp.subsolvers.nlp.interior import Tuning

_SMALL_TAPE, _LARGE_TAPE = 1500, 10_000
# The shares of the limits that Ipopt may use, in case it gets lost. On a large model only simulation could do better.
_SHARE, _SHARE_WHEN_LARGE, _SHARE_BEFORE_SIMULATION = 0.5, 0.9, 0.35
_LEAD_ACCURACY = 0.02  # a discretisation may move the objective of a simulated optimum by this share
_MOST_ITERATIONS = 300


def offer_the_start(run: Run) -> Candidate | None:
    """Without the polish, a start that the user did not give is no candidate: the method runs as published."""
    if not run.options.polish and np.isnan(run.problem.start).all() and run.problem.n_variables:
        return None
    run.record.offer(run.at_start, "start")
    return run.at_start


def goes_ahead_of_ipopt(run: Run) -> bool:
    """Whether our own solve from the start comes first. On a small model it ends before Ipopt would have begun.

    Without an objective the first feasible point is the answer, and that must be Ipopt's.
    """
    problem = run.problem
    return problem.has_objective and not problem.calls and len(problem.tape) <= _SMALL_TAPE


def solve_as_ipopt_would(run: Run, before_simulation: bool = False) -> None:
    """Make that solve once, for a model that IPOPT could take, so that the answer is never worse than IPOPT's."""
    problem, budget = run.problem, run.budget
    is_free = (problem.lower < problem.upper) & ~problem.is_result
    if run.has_solved_the_start or run.record.verdict is not None or not run.options.polish:
        return
    if not is_free.any() or problem.integer[is_free].any() or run.ipopt is None:
        return
    run.has_solved_the_start = True
    is_large = len(problem.tape) > _LARGE_TAPE
    share = _SHARE_BEFORE_SIMULATION if before_simulation else _SHARE_WHEN_LARGE if is_large else _SHARE
    with contextlib.suppress(OutOfBudget):
        if goes_ahead_of_ipopt(run):
            with budget.holding_back(0.0, int(_SHARE * min(budget.evaluations_left(), 1e15))):
                run.polisher.polish(run.start, "local solve", tuning=CAUTIOUS)
            if run.record.verdict is not None:
                return
        run.ipopt.prepare()  # the search needs the derivatives too, so they are not part of the share
        seconds = max(min(budget.seconds_left(), 1e9) - share * min(budget.time_limit, 1e9), 0.0)
        with budget.holding_back(seconds, int((1 - share) * min(budget.evaluations_left(), 1e15))):
            region = Region(problem.lower, problem.upper, problem.row_lower, problem.row_upper)
            run.record.offer(run.ipopt.solve_as_ipopt(run.start, region, {})[0], "local solve")


def solve_from(run: Run, point: np.ndarray, source: str, tuning: Tuning, ceiling: float = math.inf) -> None:
    """A local solve that must not fail: Ipopt takes over unless our method converges below the ``ceiling``."""
    found = run.polisher.polish(point, source, tuning=tuning)
    if run.problem.calls or (found.converged and found.objective <= ceiling) or run.record.verdict is not None:
        return
    region = run.region_at(found.point)
    if (region.lower < region.upper).any() and run.propagator.narrow(region.lower, region.upper) is not None:
        start = np.where(run.problem.integer, found.point, point)
        run.record.offer(run.local.settle(start, region, STAY if tuning is NEARBY else None, _MOST_ITERATIONS), source)


def follow_lead(run: Run, lead: np.ndarray) -> None:
    """Finish a point that is nearly optimal and nearly feasible. It is in the units of the user's model."""
    point, ceiling = lead * run.scaled.factors.variables, math.inf
    if not run.problem.calls:
        here = run.local.evaluate(point)
        run.record.offer(here, "simulation")
        ceiling = here.objective + _LEAD_ACCURACY * abs(here.objective)
    solve_from(run, point, "simulation", NEARBY, ceiling)
