"""What a run may spend and has spent. Every stage draws on the same budget."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import TypeVar

from pyomo_acp.runtime.first_use import compile_seconds
from pyomo_acp.runtime.resumable import Resumable

Item = TypeVar("Item")


class Stop(Enum):
    """Why a run ended. The values finish the sentence "Stopped because ..."."""

    STALLED = "more search is unlikely to pay"
    FINISHED = "there is nothing left to search"
    PROVED = "the answer is proved"
    TARGET = "the target was reached"
    TIME = "the time limit was reached"
    EVALUATIONS = "the evaluation limit was reached"
    INTERRUPTED = "it was interrupted"
    DIVERGED = "the objective improves without limit"


class OutOfBudget(BaseException):
    """Raised by work that is of no use half done. It is no error, so no handler of errors may take it."""


class Budget(Resumable):
    """Evaluations, time and work.

    Work is an estimate of nanoseconds that depends only on what was computed. Decisions are based on
    work and never on the clock, so that a seed gives the same run on a fast and on a busy machine.
    """

    SAVED = ("evaluations", "work")

    def __init__(self, time_limit: float = math.inf, max_evals: float = math.inf) -> None:
        self.time_limit = time_limit
        self.max_evals = max_evals
        self.evaluations = 0
        self.counts_calls_only = False  # beside a black box, the rest of a model costs nothing
        self.work = 0.0
        self.interrupted = False
        self.ending: Stop | None = None  # set while chains drop what they are doing
        self.spent_by_others = (0.0, 0)  # work and evaluations of other chains, during the present chain's step
        self._promised = 0
        self._started = self._clock()

    @staticmethod
    def _clock() -> float:
        # Kernels compile once per install; a first run with a short limit would do nothing else.
        return time.perf_counter() - compile_seconds()

    def elapsed(self) -> float:
        return self._clock() - self._started

    def set_elapsed(self, seconds: float) -> None:
        self._started = self._clock() - seconds

    @property
    def own_work(self) -> float:
        """The work without that of other chains, for measuring what a step costs."""
        return self.work - self.spent_by_others[0]

    @property
    def own_evaluations(self) -> int:
        return self.evaluations - self.spent_by_others[1]

    def seconds_left(self) -> float:
        return self.time_limit - self.elapsed()

    def evaluations_left(self) -> int:
        return int(min(self.max_evals - self.evaluations - self._promised, 2**62))

    def runs_left(self) -> int:
        """How often our own code for the model may still run."""
        return 2**62 if self.counts_calls_only else self.evaluations_left()

    def share_of_seconds(self, share: float) -> float:
        """That share of the time that is left. Without a limit it is large but finite, and can be subtracted."""
        return share * min(self.seconds_left(), 1e9)

    def share_of_evaluations(self, share: float) -> int:
        return int(share * min(self.evaluations_left(), 1e15))

    def child(self, max_evals: float = math.inf, is_charged: bool = True) -> "Budget":
        """A budget for a solve inside a solve. What it spends is spent here too, unless it only evaluates estimates."""
        return _Child(self, max_evals, is_charged)

    def spend(self, work: float, runs: int = 0) -> None:
        self._add(work, 0 if self.counts_calls_only else runs)

    def spend_call(self, work: float) -> None:
        """Count one call of a black box."""
        self._add(work, 1)

    def _add(self, work: float, evaluations: int) -> None:
        self.evaluations += evaluations
        self.work += work

    def exhausted(self) -> Stop | None:
        if self.interrupted:
            return Stop.INTERRUPTED
        if self.evaluations + self._promised >= self.max_evals:
            return Stop.EVALUATIONS
        return Stop.TIME if self.seconds_left() <= 0 else self.ending

    def limit_met(self) -> Stop:
        """Why work was broken off. What was promised or held back then may be free again, so it is the nearer limit."""
        is_time = self.elapsed() / max(self.time_limit, 1e-9) >= self.evaluations / max(self.max_evals, 1)
        return self.exhausted() or (Stop.TIME if is_time else Stop.EVALUATIONS)

    def is_cut_short(self) -> bool:
        """Whether even the evaluations that were promised should be given up."""
        return self.interrupted or self.ending is not None or self.seconds_left() <= 0

    @contextlib.contextmanager
    def promising(self, evaluations: int) -> Iterator[None]:
        """Keep evaluations for work that is under way."""
        self._promised += evaluations
        try:
            yield
        finally:
            self._promised -= evaluations

    @contextlib.contextmanager
    def holding_back(self, seconds: float, evaluations: int = 0) -> Iterator[None]:
        """Keep something for the stages that follow."""
        limits = self.time_limit, self.max_evals
        self.time_limit, self.max_evals = self.time_limit - seconds, self.max_evals - evaluations
        try:
            yield
        finally:
            self.time_limit, self.max_evals = limits

    def beyond_the_time_limit(self) -> contextlib.AbstractContextManager[None]:
        """Lift the time limit, for the one evaluation without which there is no answer."""
        return self.holding_back(-1e9)

    def require(self) -> None:
        if self.exhausted():
            raise OutOfBudget

    def watch(self, items: Iterable[Item]) -> Iterator[Item]:
        """The items of a long set-up loop, for as long as the budget lasts."""
        for count, item in enumerate(items, 1):
            if count % 1024 == 0:
                self.require()
            yield item


class _Child(Budget):
    """Shares the clock and Ctrl-C with the budget around it."""

    def __init__(self, parent: Budget, max_evals: float, is_charged: bool) -> None:
        super().__init__(parent.seconds_left(), max_evals)
        self._parent, self._began, self._is_charged = parent, parent.elapsed(), is_charged

    def elapsed(self) -> float:
        return self._parent.elapsed() - self._began

    def evaluations_left(self) -> int:
        own = super().evaluations_left()
        return min(own, self._parent.evaluations_left()) if self._is_charged else own

    def _add(self, work: float, evaluations: int) -> None:
        super()._add(work, evaluations)
        if self._is_charged:
            self._parent._add(work, evaluations)

    def exhausted(self) -> Stop | None:
        self.interrupted |= self._parent.interrupted
        return super().exhausted() or (self._parent.exhausted() if self._is_charged else None)
