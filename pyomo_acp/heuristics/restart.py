"""One run of a search method, from its first point until it stalls or ends."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.heuristics.context import Context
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

# Nanoseconds.
_WORK_PER_CALL, _WORK_PER_START, _WORK_PER_ROW = 70_000.0, 150_000.0, 1.5
_LONGEST_SLICE = 20e6
# Shares of the tolerance. They are stricter than the final check, so that no point wins by leaning on it.
_STRICTNESS, _STRICTNESS_WITHOUT_POLISH = 0.01, 0.99


# From a trial's point, the name of its finder and what the method has just changed, to a local optimum.
Completion = Callable[[np.ndarray, str, np.ndarray | None], Candidate]


class Style(NamedTuple):
    """How a restart's polished trials are made."""

    integers_only: bool = False  # the method moves these alone, and the reals go on from its best point
    dives: bool = False
    searched: np.ndarray | None = None  # other axes that it moves alone


def _arrays(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _arrays(part)


class Restart(Resumable):
    """Asks the method for trials, evaluates or polishes them, and tells it the results."""

    SAVED = (
        *("_coordinates", "best", "trials", "trials_at_gain", "ties", "_rank", "_rank_at_gain"),
        *("is_first", "is_independent", "trials_at_polish", "unpolished", "polished"),
    )

    def __init__(
        self, context: Context, method: Method, encoding: Encoding, axes: Axes, first: np.ndarray | None, style: Style
    ) -> None:
        """``first`` is the first point to try. Where it is missing or NaN, it is drawn."""
        self._context, self.method, self.encoding, self._axes, self._style = context, method, encoding, axes, style
        coordinates = encoding.space(axes).draw(context.random, 1)[0]
        if first is not None:
            given = encoding.coordinates(axes, first)
            coordinates = np.where(np.isnan(given), coordinates, given)
        self._windows = None
        if context.problem.partitions and isinstance(method, Lares):
            self._windows = Windows(context.problem, encoding.reduction.kept, axes, context.options.breakpoint_window)
            self._windows.centre_on(context.kind.start if first is None else first, coordinates)
        self._searched = axes.integer if style.integers_only else np.ones(len(coordinates), dtype=bool)
        self._searched = self._searched if style.searched is None else style.searched
        self._coordinates, self.space = coordinates, encoding.space(axes, self._searched)
        random = context.random.integers(2**63, size=1, dtype=np.uint64)
        self._trial = Trial(self.space.levels, coordinates[self._searched], np.zeros(context.problem.n_rows), random)
        self.method_state = method.start(self.space, self._trial, context.random)
        strictness = _STRICTNESS if context.options.polish else _STRICTNESS_WITHOUT_POLISH
        self._tolerance = context.options.feas_tol * strictness
        # The compiled loop cannot measure the rows at every trial, so it takes their units from the best point.
        units = np.ones(context.problem.n_rows) if context.incumbent.best is None else context.incumbent.best.units
        tolerances = self._tolerance * units
        self._rows = loop.Rows(context.problem.row_lower, context.problem.row_upper, encoding.row_weights, tolerances)
        self.work_per_trial = (
            method.work_per_trial(self.space, context.problem.n_rows) + _WORK_PER_ROW * context.problem.n_rows
        )
        self.best: Candidate | None = None
        self.trials = self.trials_at_gain = self.ties = 0
        self._rank = self._rank_at_gain = (math.inf, math.inf)
        # What its heuristic notes about it.
        self.is_first, self.is_independent, self.trials_at_polish = False, True, 0
        self.unpolished: Candidate | None = None
        self.polished: Candidate | None = None
        self._program = encoding.evaluator.private_program()
        context.budget.spend(_WORK_PER_START)

    def state(self) -> dict[str, Any]:
        arrays = list(_arrays((self._axes, self._trial, self.method_state, self._rows.tolerances)))
        is_reduced = self.encoding is self._context.reduced_space
        return super().state() | {"is_reduced": is_reduced, "axes": self._axes, "style": self._style, "arrays": arrays}

    @classmethod
    def restored(cls, context: Context, method: Method, state: dict[str, Any]) -> "Restart":
        axes = Axes._make(array.copy() for array in state["axes"])
        restart = cls(
            context,
            method,
            context.reduced_space if state["is_reduced"] else context.full_space,
            axes,
            None,
            state["style"],
        )
        restart.restore(state)
        arrays = _arrays((axes, restart._trial, restart.method_state, restart._rows.tolerances))
        for array, saved in zip(arrays, state["arrays"], strict=True):
            array[...] = saved
        return restart

    def ask(self) -> int:
        return self.method.ask(self.method_state, self._trial)

    def evaluate_trials(self, count: int) -> int:
        """Evaluate up to ``count`` trials. Returns the method's last request."""
        if self._context.kind.has_kernel:
            return self._compiled(count)
        batch = self._batch(count)
        if len(batch):
            return self._together(batch)
        return self._one_by_one(1 if self.method.has_generations else count)

    def _batch(self, count: int) -> list[np.ndarray]:
        """The inputs of the next trials, where a population method knows them already."""
        kind = self._context.kind
        count = kind.batch_size(count, self.trials)
        affordable = kind.budget.evaluations_left() // len(kind.callees) - kind.has_rough_trials
        count = max(min(count, affordable), 0) if self.method.has_generations else 0
        return [self._axes.values(each) for each in self.method.upcoming(self.method_state, self._trial, count)]

    def _together(self, batch: list[np.ndarray]) -> int:
        best = None
        with contextlib.closing(self.encoding.each(batch, roughly=True)) as candidates:
            for inputs, candidate in zip(batch, candidates, strict=True):
                self.ask()
                best = inputs if self._take(candidate) else best
                if self._context.incumbent.stop:
                    break
        if best is not None and self.best is not None:
            self._offer_exactly(self.best, best)
        return EVALUATE

    def _one_by_one(self, count: int) -> int:
        incumbent, budget = self._context.incumbent, self._context.budget
        best, deadline = None, budget.own_work + _LONGEST_SLICE
        for _ in range(count):
            request = self.ask()
            if request != EVALUATE:
                break
            inputs = self._axes.values(self._trial.coordinates)
            candidate = self.encoding.evaluate(inputs, roughly=True)
            if self._take(candidate):
                best = inputs
                if candidate.rank(incumbent.tolerance) <= (0.0, incumbent.target):
                    break
            if budget.own_work > deadline or budget.runs_left() < 2 or incumbent.stop or budget.exhausted():
                break
        if best is not None and self.best is not None:
            self._offer_exactly(self.best, best)
        return request

    def _take(self, candidate: Candidate) -> bool:
        """Tell the method of a trial. Returns whether it is a new best that is too rough to be offered as it is."""
        self._tell(candidate, self._weigh(candidate, self._tolerance), moved=False)
        if self._context.kind.has_rough_trials:
            return candidate is self.best
        self._context.incumbent.offer(candidate, self.method.name)
        return False

    def _offer_exactly(self, trial: Candidate, inputs: np.ndarray) -> None:
        """Offer a trial, evaluated again if it was rough: a search would learn to exploit the errors of those."""
        context, incumbent = self._context, self._context.incumbent
        if not context.kind.has_rough_trials:
            incumbent.offer(trial, self.method.name)
        elif trial.rank(incumbent.tolerance) < incumbent.rank and context.budget.runs_left() > 0:
            incumbent.offer(self.encoding.evaluate(inputs), self.method.name)

    def _compiled(self, count: int) -> int:
        context, evaluator = self._context, self.encoding.evaluator
        decoded, outputs = np.full(len(self.space), math.nan), np.empty(len(evaluator.tape.outputs))
        target = context.incumbent.target if context.problem.has_objective else math.inf
        program = self._program = evaluator.current(self._program)
        arguments = self.method_state, self._trial, self._axes, program, self._rows, decoded, outputs, *self._rank
        search = functools.partial(loop.search, *arguments, target, count)
        made, request, best_trial, violation = context.kind.dispatcher.run_kernel(search, count)
        evaluator.charge(made, together=self.method.has_generations)
        context.budget.spend(_WORK_PER_CALL + made * self.work_per_trial)
        self.trials += made
        if best_trial:
            candidate = self.encoding.candidate(outputs)
            self._note(candidate, (violation, candidate.objective))
            context.incumbent.offer(candidate, self.method.name, evaluations_ago=made - best_trial)
        return request

    def polish_trial(self, complete: Completion | None = None) -> None:
        """Answer the last request with the local optimum that its point leads to."""
        context, trial = self._context, self._trial
        if (self._style.integers_only or self._style.searched is not None) and self.best is not None:
            self._coordinates = self.encoding.coordinates(self._axes, self.best.point)
        self._coordinates[self._searched] = trial.coordinates
        inputs = self._axes.values(self._coordinates)
        unpolished = self.encoding.evaluate(inputs, roughly=True)
        self._offer_exactly(unpolished, inputs)
        # What the method has just changed must not be undone by the repair.
        changed = None if self.best is None else 1.0 * (unpolished.point != self.best.point)
        complete = complete or (functools.partial(dive, context) if self._style.dives else context.subnlp.solve)
        candidate = complete(unpolished.point, self.method.name, changed)
        if is_clear_gain(unpolished.rank(context.incumbent.tolerance), candidate.rank(context.incumbent.tolerance)):
            candidate = unpolished
        trial.coordinates[:] = self.encoding.coordinates(self._axes, candidate.point)[self._searched]
        rank = self._weigh(candidate, context.incumbent.tolerance)
        if not differ(rank, self._rank, context.incumbent.notable):
            rank = self._rank  # or a method would take rounding noise for progress
            self.ties += 1
        self._tell(candidate, rank, moved=True)
        context.budget.spend(_WORK_PER_CALL)

    @np.errstate(over="ignore")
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
        self._context.budget.spend(_WORK_PER_CALL / 2 + self.work_per_trial)

    def _note(self, candidate: Candidate, rank: tuple[float, float]) -> None:
        if self.best is None or rank < self._rank:
            self.best, self._rank = candidate, rank
        if is_clear_gain(rank, self._rank_at_gain):
            self.trials_at_gain, self._rank_at_gain, self.ties = self.trials, rank, 0
