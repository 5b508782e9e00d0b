"""Run several steps of the searches at once, each in a chain that gives way while it waits for a worker."""

import math
from collections.abc import Callable, Sequence

from pyomo_acp.engine.schedule import Schedule
from pyomo_acp.engine.stop_rule import StopRule
from pyomo_acp.heuristics.context import Run
from pyomo_acp.heuristics.multistart import MethodSearch
from pyomo_acp.methods.method import Method
from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.budget import Budget, OutOfBudget, Stop
from pyomo_acp.runtime.interleaving import Task

_CHAINS_PER_THREAD = 2  # kernels differ in length, and a thread needs another while a long one holds up the turns
_MOST_GROWN = 8
_RESTARTS_PER_CHAIN = 2
_DESCENTS_PER_CHAIN = 4
_SOLVES_PER_CHAIN = 500
# Work between the rests at which no step is under way, and a checkpoint can take the whole state.
_SPAN = 5e8
_STEPS_PER_TURN = 4  # that end without waiting for anything


def usual_count(methods: Sequence[Method], problem: Problem, workers: int) -> int | None:
    """None for the population methods, whose answer must not depend on the workers."""
    if methods and all(method.has_generations for method in methods):
        return None
    if workers == 1 or not methods:
        return 1
    return workers if problem.has_black_boxes else _CHAINS_PER_THREAD * workers


class _Chain:
    """It counts only its own work towards what its steps cost."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self.task: Task | None = None
        self._own = (0.0, 0)

    def begin(self, step: Callable[[], None]) -> None:
        self.task, self._own = Task(step), (self._budget.work, self._budget.evaluations)
        self.take_turn()

    def take_turn(self) -> None:
        budget, task, self.task = self._budget, self.task, None
        assert task is not None
        budget.spent_by_others = (budget.work - self._own[0], budget.evaluations - self._own[1])
        try:
            self.task = None if task.take_turn() else task
        finally:
            self._own, budget.spent_by_others = (budget.own_work, budget.own_evaluations), (0.0, 0)


class Chains:
    """The chains share the record, the schedule and all that is known, so together they are one search."""

    def __init__(
        self, run: Run, schedule: Schedule, stall: StopRule, count: int | None, first_step: Callable[[], None] | None
    ) -> None:
        """Without a ``count``, chains are added as the run grows, so that they hardly delay an early answer."""
        self._run, self._schedule, self._stall, self._count = run, schedule, stall, count
        self._methods = [share.search for share in schedule.shares if isinstance(share.search, MethodSearch)]
        self._first_step = first_step

    def _width(self) -> int:
        if self._count is not None:
            return self._count
        run, restarts = self._run, min((search.ends for search in self._methods), default=0)
        per_chain = _DESCENTS_PER_CHAIN if run.problem.has_black_boxes else _SOLVES_PER_CHAIN
        return min(1 + max(restarts // _RESTARTS_PER_CHAIN, run.local.solves // per_chain), _MOST_GROWN)

    def _stop(self) -> Stop | None:
        run = self._run
        return run.record.verdict or run.budget.exhausted() or (Stop.STALLED if self._stall.is_met() else None)

    def search(self, rest: Callable[[bool], None]) -> Stop:
        """``rest`` is called whenever no step is half done, and is told whether that is the last time."""
        while not (stop := self._stop()):
            if self._width() == 1:
                self._schedule.step()
            elif broken_off := self._overlap():
                return broken_off
            rest(False)
        rest(True)
        return stop

    def _overlap(self) -> Stop | None:
        """Until the next rest. Returns why a step was broken off, if one was."""
        run, budget = self._run, self._run.budget
        # Workers idle while the last descents end, so with black boxes the rests are rarer.
        end = budget.work + _SPAN * (2 * self._width() if run.problem.has_black_boxes else 1)
        chains: list[_Chain] = []
        broken_off = None
        try:
            while budget.work < end or any(chain.task for chain in chains):
                chains += [_Chain(budget) for _ in range(self._width() - len(chains))]
                for chain in chains:
                    try:
                        end = self._give_turn(chain, end)
                    except OutOfBudget:
                        broken_off, end = broken_off or run.record.verdict or budget.exhausted() or Stop.TIME, -math.inf
                    budget.ending = run.record.verdict
        finally:
            for chain in chains:
                if chain.task is not None:
                    chain.task.abandon()
            budget.ending = None
        return broken_off and (run.record.verdict or broken_off)

    def _give_turn(self, chain: _Chain, end: float) -> float:
        """Returns the work after which no more steps begin."""
        if chain.task is not None:
            chain.take_turn()
        for _ in range(_STEPS_PER_TURN):
            if chain.task is not None or self._run.budget.work >= end:
                break
            if self._stop():
                return -math.inf
            step, self._first_step = self._first_step or self._schedule.step, None
            chain.begin(step)
        return end
