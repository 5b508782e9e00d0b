"""Search a problem with black boxes by an evolution strategy that calls only the trials which its model favours.

It sees through ripples, kinks and steps that stop the trust region, and it learns the metric of a narrow valley.
"""

import contextlib
import math
from typing import Any

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.methods.box import Axes
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.subsolvers.evolution.distribution import Distribution
from pyomo_acp.subsolvers.evolution.strategy import Strategy
from pyomo_acp.subsolvers.local_solver import NEARBY, STAY
from pyomo_acp.subsolvers.trust_region.merit import is_at_a_row
from pyomo_acp.subsolvers.trust_region.solver import TrustRegionSolver

_MOST_AXES = 40
_WIDE, _NARROW, _FINE = 0.2, 0.02, 1e-4  # first steps: anywhere, from a new best point, and from a converged one
_COUNT, _COUNT_PER_LOG = 13, 10  # trials in a generation
_GROWTH, _MOST_GROWTH = 1.5, 4.0  # of that, from one wide run to the next
_HOPE = 10.0  # times its recent changes, within which a run must be of the best point
_WORK_PER_GENERATION = 300_000.0
_PROMISE_AT_ROWS = 0.03  # where rows bind, the trust region needs far fewer calls
_PROMISE_IN_THE_LEAD = 30.0


class Evolution(Heuristic):
    """Runs start wide, with ever larger generations. A narrow one refines each best point that others have found."""

    SAVED = ("_wide_runs", "_gains", "_best", "_is_wide")
    name = found_by = "evolution strategy"
    first_work = 0.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert isinstance(context.kind.local, TrustRegionSolver)
        context.kind.local.hands_over = True
        problem, self._space = context.problem, context.reduced_space
        is_bounded = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
        self._is_equality = problem.row_lower == problem.row_upper
        self._rows = np.flatnonzero(is_bounded & ~self._is_equality)
        self._axes = self._space.box.axes(self._space.scaled)
        self._strategy: Strategy | None = None
        self._best: Candidate | None = None  # of the present run
        self._wide_runs, self._gains, self._is_wide = 0, -1, True

    @classmethod
    def applies(cls, context: Context) -> bool:
        """Not where an equality is left to the search, since no drawn point would meet it."""
        kind, problem = context.kind, context.problem
        if not (isinstance(kind.local, TrustRegionSolver) and kind.is_repeatable and context.options.polish):
            return False
        ranges, axes = context.propagator.variables, len(context.reduced_space)
        defined = np.count_nonzero((ranges.lower < ranges.upper) & ~problem.is_result) - axes
        return 0 < axes <= _MOST_AXES and np.count_nonzero(problem.row_lower == problem.row_upper) <= defined

    @property
    def promise(self) -> float:
        best = self.context.incumbent.best
        if best is None or is_at_a_row(best):
            return _PROMISE_AT_ROWS
        return _PROMISE_IN_THE_LEAD if best is self._best or self._wide_runs <= (self._strategy is not None) else 1.0

    def state(self) -> dict[str, Any]:
        return super().state() | {"axes": self._axes, "strategy": self._strategy and self._strategy.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._axes, self._strategy = state["axes"], None
        if saved := state["strategy"]:
            self._strategy = self._new_strategy(*(saved["distribution"][key] for key in ("mean", "step", "count")))
            self._strategy.restore(saved)

    def _new_strategy(self, mean: np.ndarray, step: float, count: int) -> Strategy:
        return Strategy(Distribution(mean, step, count), self._axes.levels, len(self._rows))

    def _begin(self) -> Strategy:
        context, best, space = self.context, self.context.incumbent.best, self._space
        mean, step, count = (
            context.random.uniform(0.1, 0.9, len(space)),
            _WIDE,
            _COUNT + _COUNT_PER_LOG * math.log(len(space)),
        )
        is_new = best is not None and best.objective < math.inf and context.incumbent.gains != self._gains
        if best is not None and is_new:
            space.box.include(space.inputs(best.point))
            self._axes = axes = space.box.axes(space.scaled)
            mean = (space.coordinates(axes, best.point) + 0.5 * (axes.levels > 0)) / np.maximum(axes.levels, 1)
            step = _WIDE if not self._wide_runs else _FINE if best.converged else _NARROW
        self._is_wide, self._best, self._gains = step == _WIDE, None, context.incumbent.gains
        if self._is_wide:
            count *= min(_GROWTH**self._wide_runs, _MOST_GROWTH)
            self._wide_runs += 1
        return self._new_strategy(mean, step, int(count))

    def step(self) -> None:
        context, incumbent = self.context, self.context.incumbent
        strategy = self._strategy = self._strategy or self._begin()
        context.budget.spend(_WORK_PER_GENERATION)
        strategy.advance(self._evaluate, context.random, context.options.chains or 1)
        if incumbent.stop is None and (strategy.is_over or self._is_outclassed(strategy.recent)):
            self._strategy = None
            self._end()

    def _is_outclassed(self, recent: np.ndarray) -> bool:
        incumbent = self.context.incumbent
        return len(recent) > 1 and incumbent.is_feasible and recent.min() - _HOPE * np.ptp(recent) > incumbent.rank[1]

    def _end(self) -> None:
        """Let the trust region check a run's point, if that is the best or lies at a row."""
        context, incumbent, best = self.context, self.context.incumbent, self._best
        if best is None or best.objective == math.inf:
            return
        if best is incumbent.best:
            best = context.subnlp.solve(best.point, self.found_by, tuning=STAY, is_new=True)
            self._gains = incumbent.gains
        elif is_at_a_row(best):
            best = context.subnlp.solve(best.point, self.found_by, tuning=NEARBY)
        if self._is_wide and self._wide_runs > 1:
            incumbent.note_restart(best)

    def _evaluate(self, trials: np.ndarray) -> np.ndarray:
        incumbent, table = self.context.incumbent, np.full((len(trials), 1 + len(self._rows)), math.nan)
        if incumbent.stop is not None:
            return table
        with contextlib.closing(self._space.each([_values(self._axes, trial) for trial in trials])) as candidates:
            for row, found in zip(table, candidates, strict=True):
                incumbent.offer(found, self.found_by)
                if self._best is None or found.rank(incumbent.tolerance) < self._best.rank(incumbent.tolerance):
                    self._best = found
                if incumbent.stop is not None:
                    break
                if (found.excess <= incumbent.tolerance * found.units)[self._is_equality].all():
                    row[0], row[1:] = found.objective, found.excess[self._rows]
        return table


def _values(axes: Axes, trial: np.ndarray) -> np.ndarray:
    return axes.values(np.where(axes.levels > 0, np.floor(trial * axes.levels), trial))
