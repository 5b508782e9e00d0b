"""A method with restarts, in its two modes: on the model as it is, and with every trial polished."""

import collections
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_acp.engine.stop_rule import StopRule
from pyomo_acp.heuristics.context import Run
from pyomo_acp.heuristics.encoding import Encoding
from pyomo_acp.heuristics.restart import Restart, Style
from pyomo_acp.methods.method import FINISHED, POLISH, Method
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.local_solver import NEARBY

_FIRST_SLICE = 20  # trials; slices then grow, which keeps the history detailed where it changes fast
_EPISODE_WORK = 0.3e9
_LONGEST_SLICE = 3e6  # nanoseconds


class Search(Resumable, ABC):
    """Something that the driver can give time to, one short step after another."""

    source: str  # as the history names it
    can_overlap = False  # whether a step may begin while another is under way

    @property
    def is_idle(self) -> bool:
        return False

    @abstractmethod
    def step(self) -> None: ...


@dataclass
class _Attempt(Resumable):
    """An episode, and what its search notes about it."""

    SAVED = ("is_first", "is_independent", "next_polish", "unpolished", "polished")

    episode: Restart
    is_first: bool = False
    is_independent: bool = True
    next_polish: int = 10 * _FIRST_SLICE
    unpolished: Candidate | None = None
    polished: Candidate | None = None


class MethodSearch(Search):
    """Each step that is under way has an episode of its own."""

    SAVED = ("starts", "ends")
    can_overlap = True

    def __init__(self, run: Run, method: Method, stall: StopRule) -> None:
        self._run, self.method, self._stall = run, method, stall
        self.source = method.name
        self._waiting: list[_Attempt] = []
        self.starts = self.ends = 0
        self._counts: collections.Counter[tuple[str, ...]] = collections.Counter()

    def counts(self) -> collections.Counter[tuple[str, ...]]:
        counts = self._counts.copy()
        counts.update({("starts",): self.starts})
        for attempt in self._waiting:
            counts.update(self.method.counts(attempt.episode.method_state))
        return counts

    def state(self) -> dict[str, Any]:
        waiting = [(attempt.episode.state(), attempt.state()) for attempt in self._waiting]
        return super().state() | {"waiting": waiting, "counts": dict(self._counts)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._counts = collections.Counter(state["counts"])
        for episode, notes in state["waiting"]:
            self._waiting.append(_Attempt(Restart.restored(self._run, self.method, episode)))
            self._waiting[-1].restore(notes)

    def step(self) -> None:
        attempt, is_over = self._waiting.pop() if self._waiting else self._new_attempt(), False
        try:
            is_over = self._advance(attempt)
        finally:
            if not is_over:
                self._waiting.append(attempt)
        if is_over:
            self._counts.update(self.method.counts(attempt.episode.method_state))
            self.ends += 1
            if attempt.is_independent and (result := attempt.polished or attempt.episode.best):
                self._stall.note_restart(result)

    @abstractmethod
    def _new_attempt(self) -> _Attempt: ...

    @abstractmethod
    def _advance(self, attempt: _Attempt) -> bool:
        """Returns whether it is over."""

    def _begin(self, encoding: Encoding, from_best: bool, style: Style) -> _Attempt:
        run, chance = self._run, self._run.generator.random
        first = None
        if run.record.best is not None and self.starts:
            encoding.box.include(encoding.reduction.inputs(run.record.best.point))
            first = run.record.best.point if from_best else None
        elif not (self.starts or np.isnan(run.problem.start).all()):
            first = run.problem.start
        # No one scale suits every model, so restarts try several.
        stretch = 10.0 ** run.generator.choice([-1, 0, 0, 0, 1, 2, 4]) if self.starts and first is None else 1.0
        axes = encoding.box.axes(encoding.scaled, by_ratio=self.starts > 0 and chance() < 0.5, stretch=stretch)
        is_first, self.starts = self.starts == 0, self.starts + 1
        return _Attempt(Restart(run, self.method, encoding, axes, first, style), is_first, is_first or not from_best)


class PlainSearch(MethodSearch):
    """The method as published. Its best point is polished now and then, but the method is not told."""

    def _new_attempt(self) -> _Attempt:
        return self._begin(self._run.reduced, from_best=False, style=Style())

    def _advance(self, attempt: _Attempt) -> bool:
        run, episode = self._run, attempt.episode
        patience = episode.method.stall(episode.space)
        longest = _LONGEST_SLICE / (episode.work_per_trial + episode.encoding.evaluator.work_per_run)
        size = _FIRST_SLICE + (episode.trials // 4 if attempt.is_first else patience // 4)
        count = min(size, 1 + int(longest), run.budget.evaluations_left())
        request = episode.evaluate_trials(count, self.source)
        if request == POLISH and not run.budget.exhausted():
            episode.polish_trial(self.source)
        is_over = request == FINISHED or episode.trials - episode.trials_at_gain >= patience
        if run.record.verdict is not None:
            return False
        if is_over or (run.options.polish and episode.trials >= attempt.next_polish):
            self._polish(attempt)
        if is_over and attempt.polished is None and episode.best is not None and not run.is_simulated:
            run.record.offer(episode.best, self.source, is_optimum=True)
        return is_over

    def _polish(self, attempt: _Attempt) -> None:
        run, best = self._run, attempt.episode.best
        attempt.next_polish = 4 * attempt.episode.trials
        if best is None or best is attempt.unpolished or not (run.options.polish or self.method.polishes):
            return
        attempt.unpolished = best
        tuning = NEARBY if best.violation <= run.record.tolerance else None
        polished = run.polisher.polish(best.point, self.source, tuning=tuning)
        attempt.polished = min(polished, best, key=lambda candidate: candidate.rank(run.record.tolerance))


class PolishedSearch(MethodSearch):
    """Every trial is replaced by the local optimum that it leads to, so the method searches among optima."""

    def _new_attempt(self) -> _Attempt:
        run, chance = self._run, self._run.generator.random
        encoding = run.whole if self.starts and chance() < 0.5 else run.reduced
        encoding = encoding if len(encoding) else run.whole
        style = Style()
        if run.can_relax and encoding.reduction.integer.any():
            style = Style(integers_only=chance() < 0.6, dives=chance() < 0.4)
        return self._begin(encoding, chance() < 0.4, style)

    def _advance(self, attempt: _Attempt) -> bool:
        run, episode = self._run, attempt.episode
        is_finished = episode.ask() == FINISHED
        if not is_finished:
            episode.polish_trial(self.source)
        affordable = _EPISODE_WORK * max(run.local.solves, 1) / max(run.local.work, 1.0)
        patience = min(15 + 2 * len(episode.space), 80, max(affordable, 8))
        return is_finished or episode.trials - episode.trials_at_gain + episode.ties >= patience
