"""Decide when more search is unlikely to pay. The rule counts work and not seconds, so a seed repeats its run."""

import math

from pyomo_acp.heuristics.context import Context

_PATIENCE_WITH_TARGET = 10.0  # where no limit would end the wait for it
_HALVING_AGREEMENTS_SQUARED = 10  # so about three restarts that end at the best point halve the wait
_INFEASIBLE_AGREEMENTS = 4  # count as one
_HALVING_UNANIMOUS_STARTS = 12  # local solves that have all led to one optimum
# A run that took long to its last gain waits twice that long, up to four times the usual wait.
_TIMES_THE_WORK_SO_FAR, _MOST_TIMES_THE_WAIT = 2, 4


class StopRule:
    """The more restarts that end at the best point on their own, the shorter the wait for a better one."""

    def __init__(self, context: Context, patience: float, waits_for_target: bool) -> None:
        self._context, self._patience = context, patience
        options = context.options
        if options.target is not None and waits_for_target:
            has_limit = min(options.time_limit, options.max_evals) < math.inf
            self._patience *= math.inf if has_limit else _PATIENCE_WITH_TARGET

    def is_met(self) -> bool:
        context, incumbent = self._context, self._context.incumbent
        shortest, wait = context.kind.waits(len(context.reduced_space))
        agreements = incumbent.agreements if incumbent.is_feasible else incumbent.agreements / _INFEASIBLE_AGREEMENTS
        wait /= 1 + agreements**2 / _HALVING_AGREEMENTS_SQUARED
        if context.options.polish and incumbent.is_feasible:
            wait /= 1 + (context.subnlp.unanimous_starts / _HALVING_UNANIMOUS_STARTS) ** 4
        wait = max(wait, shortest, min(_TIMES_THE_WORK_SO_FAR * incumbent.work_at_gain, _MOST_TIMES_THE_WAIT * wait))
        return context.budget.work - incumbent.work_at_gain > self._patience * wait
