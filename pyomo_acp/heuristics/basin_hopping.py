"""Basin hopping (Wales and Doye, 1997), with a search method to make the moves.

Every trial is replaced by the local optimum that it leads to, so the method searches among optima.
"""

from typing import Self

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.method_heuristic import MethodHeuristic
from pyomo_acp.heuristics.restart import Completion, Restart, Style
from pyomo_acp.methods.method import FINISHED, Method

_EFFORT_WITHOUT_REALS = 0.4  # a trial is then only repaired
# The chances that a restart:
_FULL_SPACE = 0.5  # also moves the variables that equalities define,
_INTEGERS_ONLY = 0.6  # moves the integers alone,
_DIVES = 0.4  # completes its trials by diving,
_FROM_BEST = 0.4  # and begins at the best point.
# Trials without a gain after which a restart ends.
_PATIENCE, _PATIENCE_PER_AXIS, _LEAST_PATIENCE, _MOST_PATIENCE = 15, 2, 8, 80
_WORK_WAITED = 0.3e9  # nanoseconds that those may take


class BasinHopping(MethodHeuristic):
    name = "basin hopping"

    def __init__(self, context: Context, method: Method) -> None:
        super().__init__(context, method)
        self.effort = 1.0 if context.has_reals else _EFFORT_WITHOUT_REALS

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.needs_completion

    @classmethod
    def instances(cls, context: Context) -> list[Self]:
        return [cls(context, modes.polished) for modes in context.methods]

    def _new_restart(self) -> Restart:
        context, chance, style = self.context, self.context.random.random, Style()
        encoding = context.full_space if self.starts and chance() < _FULL_SPACE else context.reduced_space
        encoding = encoding if len(encoding) else context.full_space
        if context.kind.can_relax and encoding.integer.any():
            style = Style(integers_only=chance() < _INTEGERS_ONLY, dives=chance() < _DIVES)
        return self._begin(encoding, chance() < _FROM_BEST, style)

    def _completion(self) -> Completion | None:
        """What completes the trials, in place of what each restart's style says."""
        return None

    def _advance(self, restart: Restart) -> bool:
        if restart.ask() == FINISHED:
            return True
        restart.polish_trial(self._completion())
        local = self.context.kind.local
        affordable = max(_WORK_WAITED * max(local.solves, 1) / max(local.work, 1.0), _LEAST_PATIENCE)
        patience = min(_PATIENCE + _PATIENCE_PER_AXIS * len(restart.space), _MOST_PATIENCE, affordable)
        return restart.trials - restart.trials_at_gain + restart.ties >= patience
