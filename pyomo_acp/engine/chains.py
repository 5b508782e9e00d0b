"""Run several steps of the searches at once, each in a chain that gives way while it waits for a worker."""

import math
from collections.abc import Callable, Sequence

from pyomo_acp.engine.schedule import Schedule
from pyomo_acp.engine.stop_rule import StopRule
from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.method_heuristic import MethodHeuristic
from pyomo_acp.kinds.choice import kind_of
from pyomo_acp.methods.modes import Modes
from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.budget import Budget, OutOfBudget, Stop
from pyomo_acp.runtime.interleaving import Task

_MOST_GROWN = 8
_RESTARTS_PER_CHAIN = 2
# Work between the rests at which no step is under way, and a checkpoint can take the whole state.
_SPAN = 5e8
_STEPS_PER_TURN = 4  # that end without waiting for anything


def usual_count(methods: Sequence[Modes], problem: Problem, workers: int) -> int | None:
    """How many chains fill the workers. None for the population methods, whose answer must not depend on those."""
    if methods and all(modes.plain.has_generations for modes in methods):
        return None
    return 1 if workers == 1 or not methods else kind_of(problem).chains_per_worker * workers


class _Chain:
    """Runs one step after another, and counts only its own work towards what they cost."""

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
    """Runs the schedule's steps. The chains share the incumbent and all that is known, so they are one search."""

    def __init__(
        self, context: Context, schedule: Schedule, stop_rule: StopRule, first_step: Callable[[], None] | None
    ) -> None:
        self._context, self._schedule, self._stop_rule = context, schedule, stop_rule
        self._methods = [share.heuristic for share in schedule.shares if isinstance(share.heuristic, MethodHeuristic)]
        self._first_step = first_step

    def _width(self) -> int:
        """The number of chains. Unless it is given it grows with the run, so that they hardly delay an early answer."""
        kind = self._context.kind
        if kind.options.chains is not None:
            return kind.options.chains
        restarts = min((heuristic.ends for heuristic in self._methods), default=0)
        grown = 1 + max(restarts // _RESTARTS_PER_CHAIN, kind.local.solves // kind.solves_per_chain)
        return min(max(grown, kind.least_chains), _MOST_GROWN)

    def _stays_single(self) -> bool:
        """Whether the next step needs no chains. The first step is long, so more of them may join in while it runs."""
        may_grow = self._first_step is not None and self._context.kind.options.chains is None
        return self._width() == 1 and not may_grow

    def _stop(self) -> Stop | None:
        context = self._context
        stop = context.incumbent.stop or context.budget.exhausted()
        return stop or (Stop.STALLED if self._first_step is None and self._stop_rule.is_met() else None)

    def search(self, rest: Callable[[bool], None]) -> Stop:
        """Take steps until something stops them.

        ``rest`` is called whenever no step is half done, and is told whether that is the last time.
        """
        while not (stop := self._stop()):
            if self._stays_single():
                self._next_step()()
            elif broken_off := self._overlap():
                return broken_off
            rest(False)
        rest(True)
        return stop

    def _overlap(self) -> Stop | None:
        """Run the chains until the next rest. Returns why a step was broken off, if one was."""
        context, budget = self._context, self._context.budget
        end = budget.work + _SPAN * context.kind.spans_between_rests(self._width())
        chains: list[_Chain] = []
        broken_off = None
        try:
            while budget.work < end or any(chain.task for chain in chains):
                chains += [_Chain(budget) for _ in range(self._width() - len(chains))]
                for chain in chains:
                    try:
                        end = self._give_turn(chain, end)
                    except OutOfBudget:
                        broken_off = broken_off or context.incumbent.stop or budget.limit_met()
                        end = -math.inf
                    budget.ending = context.incumbent.stop
        finally:
            for chain in chains:
                if chain.task is not None:
                    chain.task.abandon()
            budget.ending = None
        return broken_off and (context.incumbent.stop or broken_off)

    def _give_turn(self, chain: _Chain, end: float) -> float:
        """Let the chain go on, or begin new steps. Returns the work after which no more steps begin."""
        if chain.task is not None:
            chain.take_turn()
        for _ in range(_STEPS_PER_TURN):
            if chain.task is not None or self._context.budget.work >= end:
                break
            if self._stop():
                return -math.inf
            chain.begin(self._next_step())
        return end

    def _next_step(self) -> Callable[[], None]:
        step, self._first_step = self._first_step or self._schedule.step, None
        return step
