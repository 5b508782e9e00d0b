"""A method with restarts, in its two modes: on the model as it is, and with every trial polished."""

import collections
from abc import ABC, abstractmethod

import numpy as np

from pyomo_acp.engine.encoding import Encoding
from pyomo_acp.engine.episode import Episode, Style
from pyomo_acp.engine.run import Run
from pyomo_acp.engine.stall import StallRule
from pyomo_acp.polish.refiner import NEARBY
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.search.method import FINISHED, POLISH, Method

_FIRST_SLICE = 20  # trials; slices then grow, which keeps the history detailed where it changes fast
_EPISODE_WORK = 0.3e9
_LONGEST_SLICE = 3e6  # nanoseconds


class Search(ABC):
    """Something that the driver can give time to, one short step after another."""

    source: str  # as the history names it

    @property
    def is_idle(self) -> bool:
        return False

    @abstractmethod
    def step(self) -> None: ...


class MethodSearch(Search):
    def __init__(self, run: Run, method: Method, stall: StallRule) -> None:
        self._run, self.method, self._stall = run, method, stall
        self.source = method.name
        self._episode: Episode | None = None
        self._is_independent = True
        self.starts = 0
        self._counts: collections.Counter[tuple[str, ...]] = collections.Counter()

    def counts(self) -> collections.Counter[tuple[str, ...]]:
        counts = self._counts.copy()
        counts.update({("starts",): self.starts, **(self.method.counts(self._episode.state) if self._episode else {})})
        return counts

    def _begin(self, encoding: Encoding, from_best: bool, style: Style) -> Episode:
        run, chance = self._run, self._run.generator.random
        first = None
        if run.record.best is not None and self.starts:
            encoding.box.include(encoding.reduction.inputs(run.record.best.point))
            first = run.record.best.point if from_best else None
        elif not np.isnan(run.problem.start).all():
            first = run.problem.start
        # No one scale suits every model, so restarts try several.
        stretch = 10.0 ** run.generator.choice([-1, 0, 0, 0, 1, 2, 4]) if self.starts and first is None else 1.0
        axes = encoding.box.axes(encoding.scaled, by_ratio=self.starts > 0 and chance() < 0.5, stretch=stretch)
        self._is_independent = not (self.starts and from_best)
        self.starts += 1
        self._episode = Episode(run, self.method, encoding, axes, first, style)
        return self._episode

    def _end(self, episode: Episode, result: Candidate | None) -> None:
        self._counts.update(self.method.counts(episode.state))
        self._episode = None
        if self._is_independent and result is not None:
            self._stall.note_restart(result)


class PlainSearch(MethodSearch):
    """The method as published. Its best point is polished now and then, but the method is not told."""

    def __init__(self, run: Run, method: Method, stall: StallRule) -> None:
        super().__init__(run, method, stall)
        self._next_polish = 0
        self._unpolished: Candidate | None = None
        self._polished: Candidate | None = None

    def step(self) -> None:
        run, episode = self._run, self._episode
        if episode is None:
            episode = self._begin(run.reduced, from_best=False, style=Style())
            self._next_polish, self._unpolished, self._polished = 10 * _FIRST_SLICE, None, None
        patience = episode.method.stall(episode.space)
        longest = _LONGEST_SLICE / (episode.work_per_trial + episode.encoding.evaluator.work_per_run)
        size = _FIRST_SLICE + (episode.trials // 4 if self.starts == 1 else patience // 4)
        count = min(size, 1 + int(longest), run.budget.evaluations_left())
        request = episode.evaluate_trials(count, self.source)
        if request == POLISH and not run.budget.exhausted():
            episode.polish_trial(self.source)
        is_over = request == FINISHED or episode.trials - episode.trials_at_gain >= patience
        if run.record.verdict is not None:
            return
        if is_over or (run.options.polish and episode.trials >= self._next_polish):
            self._polish(episode)
        if is_over:
            if self._polished is None and episode.best is not None and not run.is_simulated:
                run.record.offer(episode.best, self.source, is_optimum=True)
            self._end(episode, self._polished or episode.best)

    def _polish(self, episode: Episode) -> None:
        run = self._run
        self._next_polish = 4 * episode.trials
        if episode.best is None or episode.best is self._unpolished or not (run.options.polish or self.method.polishes):
            return
        self._unpolished = episode.best
        tuning = NEARBY if episode.best.violation <= run.record.tolerance else None
        polished = run.polisher.polish(episode.best.point, self.source, tuning=tuning)
        self._polished = min(polished, episode.best, key=lambda candidate: candidate.rank(run.record.tolerance))


class PolishedSearch(MethodSearch):
    """Every trial is replaced by the local optimum that it leads to, so the method searches among optima."""

    def step(self) -> None:
        run, episode = self._run, self._episode
        if episode is None:
            chance = run.generator.random
            encoding = run.whole if self.starts and chance() < 0.5 else run.reduced
            encoding = encoding if len(encoding) else run.whole
            style = Style()
            if run.can_relax and encoding.reduction.integer.any():
                style = Style(integers_only=chance() < 0.6, dives=chance() < 0.4)
            episode = self._begin(encoding, chance() < 0.4, style)
        is_finished = episode.ask() == FINISHED
        if not is_finished:
            episode.polish_trial(self.source)
        affordable = _EPISODE_WORK * max(run.local.solves, 1) / max(run.local.work, 1.0)
        patience = min(15 + 2 * len(episode.space), 80, max(affordable, 8))
        if is_finished or episode.trials - episode.trials_at_gain + episode.ties >= patience:
            self._end(episode, episode.best)
