"""One run of a method, from its start to its restart."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.heuristics.context import Run
from pyomo_acp.heuristics.diving import dive
from pyomo_acp.heuristics.encoding import Encoding
from pyomo_acp.heuristics.windows import Windows
from pyomo_acp.methods import loop
from pyomo_acp.methods.box import Axes
from pyomo_acp.methods.lares import Lares
from pyomo_acp.methods.method import EVALUATE, Method, Trial
from pyomo_acp.problem.incumbent import differ, is_clear_gain
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.resumable import Resumable

_WORK_PER_CALL = 70_000.0
_LONGEST_SLICE = 20e6
_WORK_PER_START = 150_000.0
_FIRST_BATCH = 16  # of black-box calls. Where the polish waits for its turn, a generation is cut into growing batches.


class Style(NamedTuple):
    """How an episode's polished trials are made."""

    integers_only: bool = False  # the method moves these alone, and the reals go on from its best point
    dives: bool = False


def _arrays(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _arrays(part)


class Restart(Resumable):
    SAVED = ("_coordinates", "best", "trials", "trials_at_gain", "ties", "_rank", "_rank_at_gain")

    def __init__(
        self, run: Run, method: Method, encoding: Encoding, axes: Axes, first: np.ndarray | None, style: Style
    ) -> None:
        """``first`` is the first point to try. Where it is missing or NaN, it is drawn."""
        self._run, self.method, self.encoding, self._axes, self._style = run, method, encoding, axes, style
        coordinates = encoding.space(axes).draw(run.generator, 1)[0]
        if first is not None:
            given = encoding.coordinates(axes, first)
            coordinates = np.where(np.isnan(given), coordinates, given)
        self._windows = None
        if run.problem.partitions and isinstance(method, Lares):
            self._windows = Windows(run.problem, encoding.reduction.kept, axes, run.options.breakpoint_window)
            self._windows.centre_on(run.start if first is None else first, coordinates)
        self._searched = axes.integer if style.integers_only else np.ones(len(coordinates), dtype=bool)
        self._coordinates, self.space = coordinates, encoding.space(axes, self._searched)
        random = run.generator.integers(2**63, size=1, dtype=np.uint64)
        self._trial = Trial(self.space.levels, coordinates[self._searched], np.zeros(run.problem.n_rows), random)
        self.method_state = method.start(self.space, self._trial, run.generator)
        # Stricter than the final check, so that no point wins by leaning on the tolerance.
        self._tolerance = run.options.feas_tol * (0.01 if run.options.polish else 0.99)
        # The compiled loop cannot measure the rows at every trial, so it takes their units from the best point.
        units = np.ones(run.problem.n_rows) if run.record.best is None else run.record.best.units
        tolerances = self._tolerance * units
        self._rows = loop.Rows(run.problem.row_lower, run.problem.row_upper, encoding.row_weights, tolerances)
        self.work_per_trial = method.work_per_trial(self.space, run.problem.n_rows) + 1.5 * run.problem.n_rows
        self.best: Candidate | None = None
        self.trials = self.trials_at_gain = self.ties = 0
        self._rank = self._rank_at_gain = (math.inf, math.inf)
        self._program = encoding.evaluator.private_program()
        run.budget.spend(_WORK_PER_START)

    def state(self) -> dict[str, Any]:
        arrays = list(_arrays((self._axes, self._trial, self.method_state, self._rows.tolerances)))
        is_reduced = self.encoding is self._run.reduced
        return super().state() | {"is_reduced": is_reduced, "axes": self._axes, "style": self._style, "arrays": arrays}

    @classmethod
    def restored(cls, run: Run, method: Method, state: dict[str, Any]) -> "Restart":
        axes = Axes._make(array.copy() for array in state["axes"])
        episode = cls(run, method, run.reduced if state["is_reduced"] else run.whole, axes, None, state["style"])
        episode.restore(state)
        arrays = _arrays((axes, episode._trial, episode.method_state, episode._rows.tolerances))
        for array, saved in zip(arrays, state["arrays"], strict=True):
            array[...] = saved
        return episode

    def ask(self) -> int:
        return self.method.ask(self.method_state, self._trial)

    def evaluate_trials(self, count: int, source: str) -> int:
        """Returns the method's last request."""
        run = self._run
        if not run.problem.calls:
            return self._compiled(count, source)
        batch = self._batch(count)
        if len(batch):
            return self._together(batch, source)
        return self._one_by_one(1 if self.method.has_generations else count, source)

    def _batch(self, count: int) -> list[np.ndarray]:
        """The inputs of the next trials, where a population method knows them already."""
        run = self._run
        if run.problem.has_black_boxes:
            count = max(_FIRST_BATCH, self.trials) if run.options.polish else 2**31
        affordable = run.budget.evaluations_left() // len(run.problem.calls) - run.is_simulated
        count = max(min(count, affordable), 0) if self.method.has_generations else 0
        return [self._axes.values(each) for each in self.method.upcoming(self.method_state, self._trial, count)]

    def _together(self, batch: list[np.ndarray], source: str) -> int:
        best = None
        with contextlib.closing(self.encoding.each(batch, roughly=True)) as candidates:
            for inputs, candidate in zip(batch, candidates, strict=True):
                self.ask()
                best = inputs if self._take(candidate, source) else best
                if self._run.record.verdict:
                    break
        if best is not None and self.best is not None:
            self._offer_exactly(self.best, best, source)
        return EVALUATE

    def _one_by_one(self, count: int, source: str) -> int:
        record, budget = self._run.record, self._run.budget
        best, deadline = None, budget.own_work + _LONGEST_SLICE
        for _ in range(count):
            request = self.ask()
            if request != EVALUATE:
                break
            inputs = self._axes.values(self._trial.coordinates)
            candidate = self.encoding.evaluate(inputs, roughly=True)
            if self._take(candidate, source):
                best = inputs
                if candidate.rank(record.tolerance) <= (0.0, record.target):
                    break
            if budget.own_work > deadline or budget.runs_left() < 2 or record.verdict or budget.exhausted():
                break
        if best is not None and self.best is not None:
            self._offer_exactly(self.best, best, source)
        return request

    def _take(self, candidate: Candidate, source: str) -> bool:
        """Returns whether it is a new best that is still to be offered, since its simulation was rough."""
        self._tell(candidate, self._weigh(candidate, self._tolerance), moved=False)
        if self._run.problem.has_black_boxes:
            self._run.record.offer(candidate, source)
        return candidate is self.best and self._run.is_simulated

    def _offer_exactly(self, rough: Candidate, inputs: np.ndarray, source: str) -> None:
        """A search that is offered rough simulations learns to exploit their errors."""
        run = self._run
        if not run.problem.calls or run.problem.has_black_boxes:
            run.record.offer(rough, source)
        elif rough.rank(run.record.tolerance) < run.record.rank and run.budget.runs_left() > 0:
            run.record.offer(self.encoding.evaluate(inputs), source)

    def _compiled(self, count: int, source: str) -> int:
        run, evaluator = self._run, self.encoding.evaluator
        decoded, outputs = np.full(len(self.space), math.nan), np.empty(len(evaluator.tape.outputs))
        target = run.record.target if run.problem.has_objective else math.inf
        program = self._program = evaluator.current(self._program)
        arguments = self.method_state, self._trial, self._axes, program, self._rows, decoded, outputs, *self._rank
        search = functools.partial(loop.search, *arguments, target, count)
        made, request, best_trial, violation = run.dispatcher.run_kernel(search, count)
        evaluator.charge(made, together=self.method.has_generations)
        run.budget.spend(_WORK_PER_CALL + made * self.work_per_trial)
        self.trials += made
        if best_trial:
            candidate = self.encoding.candidate(outputs)
            self._note(candidate, (violation, candidate.objective))
            run.record.offer(candidate, source, evaluations_ago=made - best_trial)
        return request

    def polish_trial(self, source: str) -> None:
        """Answer the last request with the local optimum that its point leads to."""
        run, trial = self._run, self._trial
        if self._style.integers_only and self.best is not None:
            self._coordinates = self.encoding.coordinates(self._axes, self.best.point)
        self._coordinates[self._searched] = trial.coordinates
        inputs = self._axes.values(self._coordinates)
        unpolished = self.encoding.evaluate(inputs, roughly=True)
        self._offer_exactly(unpolished, inputs, source)
        # What the method has just changed must not be undone by the repair.
        changed = None if self.best is None else 1.0 * (unpolished.point != self.best.point)
        complete = functools.partial(dive, run) if self._style.dives else run.polisher.polish
        candidate = complete(unpolished.point, source, changed)
        if is_clear_gain(unpolished.rank(run.record.tolerance), candidate.rank(run.record.tolerance)):
            candidate = unpolished
        trial.coordinates[:] = self.encoding.coordinates(self._axes, candidate.point)[self._searched]
        rank = self._weigh(candidate, run.record.tolerance)
        if not differ(rank, self._rank, run.record.notable):
            rank = self._rank  # or a method would take rounding noise for progress
            self.ties += 1
        self._tell(candidate, rank, moved=True)
        run.budget.spend(_WORK_PER_CALL)

    def _weigh(self, candidate: Candidate, tolerance: float) -> tuple[float, float]:
        """The rank by weighted violations, which are also left in the trial."""
        violations = self._trial.violations
        if candidate.violation <= tolerance or candidate.violation == math.inf:
            violations[:] = 0.0
            return (0.0 if candidate.violation <= tolerance else math.inf), candidate.objective
        is_broken = candidate.excess > tolerance * candidate.units
        violations[:] = np.where(is_broken, candidate.excess * self._rows.weights, 0.0)
        # With no broken row, it is the objective that rests on rounding noise.
        return candidate.handicap * float(violations.sum() or candidate.violation), candidate.objective

    def _tell(self, candidate: Candidate, rank: tuple[float, float], moved: bool) -> None:
        self.trials += 1
        self._note(candidate, rank)
        if self._windows is not None and candidate is self.best:
            self._windows.centre_on(candidate.point, self._trial.coordinates)
            moved = True
        self.method.tell(self.method_state, self._trial, rank[1], rank[0], moved)
        self._run.budget.spend(_WORK_PER_CALL / 2 + self.work_per_trial)

    def _note(self, candidate: Candidate, rank: tuple[float, float]) -> None:
        if self.best is None or rank < self._rank:
            self.best, self._rank = candidate, rank
        if is_clear_gain(rank, self._rank_at_gain):
            self.trials_at_gain, self._rank_at_gain, self.ties = self.trials, rank, 0
