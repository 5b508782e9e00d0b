"""What the two heuristics that run LARES, IGA, AffEDA or Pham's method share: restarts, and their bookkeeping."""

import collections
from abc import abstractmethod
from typing import Any

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.encoding import Encoding
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.heuristics.restart import Restart, Style
from pyomo_acp.methods.method import Method

# No one scale suits every model, so restarts try several.
_DECADES_OF_STRETCH = (-1, 0, 0, 0, 1, 2, 4)
_CHANCE_BY_RATIO = 0.5


class MethodHeuristic(Heuristic):
    """Each step that is under way has a restart of its own."""

    SAVED = ("starts", "ends")
    can_overlap = True

    def __init__(self, context: Context, method: Method) -> None:
        super().__init__(context)
        self.method, self.found_by = method, method.name
        self.name = f"{method.name}, {self.name}"
        self._waiting: list[Restart] = []
        self.starts = self.ends = 0
        self._counts: collections.Counter[tuple[str, ...]] = collections.Counter()

    def counts(self) -> collections.Counter[tuple[str, ...]]:
        counts = self._counts.copy()
        counts.update({("starts",): self.starts})
        for restart in self._waiting:
            counts.update(self.method.counts(restart.method_state))
        return counts

    def state(self) -> dict[str, Any]:
        return super().state() | {"waiting": [each.state() for each in self._waiting], "counts": dict(self._counts)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._counts = collections.Counter(state["counts"])
        self._waiting = [Restart.restored(self.context, self.method, each) for each in state["waiting"]]

    def step(self) -> None:
        restart = self._waiting.pop() if self._waiting else self._new_restart()
        is_over = False
        try:
            is_over = self._advance(restart)
        finally:
            if not is_over:
                self._waiting.append(restart)
        if is_over:
            self._counts.update(self.method.counts(restart.method_state))
            self.ends += 1
            if restart.is_independent and (result := restart.polished or restart.best):
                self.context.incumbent.note_restart(result)

    @abstractmethod
    def _new_restart(self) -> Restart: ...

    @abstractmethod
    def _advance(self, restart: Restart) -> bool:
        """Make some trials. Returns whether the restart is over."""

    def _begin(self, encoding: Encoding, from_best: bool, style: Style) -> Restart:
        """The first restart begins at the user's start. Later ones begin at the best point, or at a drawn one."""
        context, best, first = self.context, self.context.incumbent.best, None
        is_first = self.starts == 0
        if best is not None and not is_first:
            encoding.box.include(encoding.inputs(best.point))
            first = best.point if from_best else None
        elif is_first and not np.isnan(context.problem.start).all():
            first = context.problem.start
        stretch = 10.0 ** context.random.choice(_DECADES_OF_STRETCH) if not is_first and first is None else 1.0
        by_ratio = not is_first and context.random.random() < _CHANCE_BY_RATIO
        self.starts += 1
        restart = Restart(
            context, self.method, encoding, encoding.box.axes(encoding.scaled, by_ratio, stretch), first, style
        )
        restart.is_first, restart.is_independent = is_first, is_first or not from_best
        return restart
