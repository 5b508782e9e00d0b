"""Decide when more search is unlikely to pay. The rule counts work and not seconds, so a seed repeats its run."""

import math

from pyomo_acp.heuristics.context import Context
from pyomo_acp.problem.gap import gap_between

_PATIENCE_WITH_TARGET = 10.0  # where no limit would end the wait for it
_HALVING_AGREEMENTS_SQUARED = 10  # so about three restarts that end at the best point halve the wait
_INFEASIBLE_AGREEMENTS = 4  # count as one
_HALVING_UNANIMOUS_STARTS = 12  # local solves that have all led to one optimum
# A run that took long to its last gain waits twice that long, up to four times the usual wait.
_TIMES_THE_WORK_SO_FAR, _MOST_TIMES_THE_WAIT = 2, 4
_SMALL_GAP, _WITH_A_SMALL_GAP = 1e-3, 0.3  # the share of the wait where little can be gained
# The expected share of the starts that lead to an optimum not yet seen, at which a run ends.
_UNSEEN, _UNSEEN_WHEN_SQUARE = 4e-4, 1e-2
# A square system with one known solution waits this work, or this share of what that solution took.
_SQUARE_WORK, _SQUARE_SHARE = 25e6, 0.3
_LARGE_SQUARE = 3000  # nodes of the tape
_SOLVES_AFTER_A_GAIN = 800  # with integers, no more than the work of so many local solves is waited
_LEAST_WAIT_WITH_INTEGERS = 1e9


def is_large_and_square(context: Context) -> bool:
    """Whether Ipopt has solved a square system so large that setting up a search would take longer than that did."""
    options, problem = context.options, context.problem
    is_content = options.patience <= 1 and options.target is None and options.gap is None
    is_solved = context.kind.has_bounds and bool(context.incumbent.pool)
    return is_content and is_solved and problem.is_square and len(problem.tape) > _LARGE_SQUARE


class StopRule:
    """The fewer distinct optima, and the more restarts that end at the best one, the shorter the wait for a better."""

    def __init__(self, context: Context, patience: float, waits_for_target: bool) -> None:
        self._context, self._patience = context, patience
        options = context.options
        if options.target is not None and waits_for_target:
            has_limit = min(options.time_limit, options.max_evals) < math.inf
            self._patience *= math.inf if has_limit else _PATIENCE_WITH_TARGET

    def is_met(self) -> bool:
        context, incumbent = self._context, self._context.incumbent
        waited = context.budget.work - incumbent.work_at_gain
        if (
            context.kind.has_bounds
            and context.options.polish
            and incumbent.is_feasible
            and self._has_seen_enough(waited)
        ):
            return True
        return waited > self._patience * self._wait()

    def _has_seen_enough(self, waited: float) -> bool:
        """The Bayesian rule of Boender and Rinnooy Kan (1987), for a problem without integers."""
        context, subnlp = self._context, self._context.subnlp
        if len(subnlp.integers) or not (context.incumbent.best and context.incumbent.pool):
            return False
        optima, starts = max(len(subnlp.optimal_values), 1), subnlp.converged_solves / self._patience
        if context.problem.is_square and optima == 1:
            wait = max(_SQUARE_WORK, _SQUARE_SHARE * context.incumbent.work_at_gain)
            if waited > self._patience * wait:
                return True
        unseen = _UNSEEN_WHEN_SQUARE if context.problem.is_square else _UNSEEN
        return optima * (optima + 1) < unseen * starts * (starts - 1) and waited > context.incumbent.work_at_gain / 2

    def _wait(self) -> float:
        context, incumbent = self._context, self._context.incumbent
        shortest, wait = context.kind.waits(len(context.reduced_space))
        agreements = incumbent.agreements if incumbent.is_feasible else incumbent.agreements / _INFEASIBLE_AGREEMENTS
        wait /= 1 + agreements**2 / _HALVING_AGREEMENTS_SQUARED
        if context.options.polish and incumbent.is_feasible:
            local = context.kind.local
            wait /= 1 + (context.subnlp.unanimous_starts / _HALVING_UNANIMOUS_STARTS) ** 4
            wait *= _WITH_A_SMALL_GAP if gap_between(incumbent.rank[1], incumbent.bound) < _SMALL_GAP else 1.0
            if context.kind.has_bounds and len(context.subnlp.integers) and local.solves:
                wait = min(
                    wait, max(_SOLVES_AFTER_A_GAIN * context.budget.work / local.solves, _LEAST_WAIT_WITH_INTEGERS)
                )
        return max(wait, shortest, min(_TIMES_THE_WORK_SO_FAR * incumbent.work_at_gain, _MOST_TIMES_THE_WAIT * wait))
