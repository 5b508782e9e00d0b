"""Multistart: a search method on plain trials, restarted whenever it stalls.

Its best point is polished now and then, but the method is not told. docs/methods.md cites each method's paper.
"""

from typing import Self

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.method_heuristic import MethodHeuristic
from pyomo_acp.heuristics.restart import Restart, Style
from pyomo_acp.methods.method import FINISHED, POLISH, Method
from pyomo_acp.subsolvers.local_solver import NEARBY

_EFFORT_WITH_ROWS = 0.2  # plain trials seldom meet nonlinear rows, so polished ones get most of the work
_FIRST_SLICE = 20  # trials; slices then grow, which keeps the history detailed where it changes fast
_SLICES = 4  # a slice is this part of the trials so far, or of the method's patience
_LONGEST_SLICE = 3e6  # nanoseconds
_FIRST_POLISH = 200  # trials
_POLISH_GROWTH = 4  # the factor in trials from one polish to the next


class Multistart(MethodHeuristic):
    name = "multistart"

    def __init__(self, context: Context, method: Method) -> None:
        super().__init__(context, method)
        has_rows_in_reals = context.has_reals and context.problem.n_rows > 0
        if context.options.polish and has_rows_in_reals and not context.kind.has_rough_trials:
            self.effort, self.is_priced = _EFFORT_WITH_ROWS, True

    @classmethod
    def applies(cls, context: Context) -> bool:
        return len(context.reduced_space) > 0

    @classmethod
    def instances(cls, context: Context) -> list[Self]:
        return [cls(context, modes.plain) for modes in context.methods]

    def _new_restart(self) -> Restart:
        return self._begin(self.context.reduced_space, from_best=False, style=Style())

    def _advance(self, restart: Restart) -> bool:
        context, patience = self.context, self.method.stall(restart.space)
        longest = _LONGEST_SLICE / (restart.work_per_trial + restart.encoding.evaluator.work_per_run)
        size = _FIRST_SLICE + (restart.trials if restart.is_first else patience) // _SLICES
        request = restart.evaluate_trials(min(size, 1 + int(longest), context.budget.evaluations_left()))
        if request == POLISH and not context.budget.exhausted():
            restart.polish_trial()
        if context.incumbent.stop is not None:
            return False
        is_over = request == FINISHED or restart.trials - restart.trials_at_gain >= patience
        is_due = restart.trials >= (_POLISH_GROWTH * restart.trials_at_polish or _FIRST_POLISH)
        if is_over or (context.options.polish and is_due):
            self._polish(restart)
        if is_over and restart.polished is None and restart.best is not None and not context.kind.has_rough_trials:
            context.incumbent.offer(restart.best, self.found_by, is_optimum=True)
        return is_over

    def _polish(self, restart: Restart) -> None:
        best, tolerance = restart.best, self.context.incumbent.tolerance
        restart.trials_at_polish = restart.trials
        if best is None or best is restart.unpolished or not (self.context.options.polish or self.method.polishes):
            return
        restart.unpolished = best
        tuning = NEARBY if best.violation <= tolerance else None
        polished = self.context.subnlp.solve(best.point, self.found_by, tuning=tuning)
        restart.polished = min(polished, best, key=lambda candidate: candidate.rank(tolerance))
