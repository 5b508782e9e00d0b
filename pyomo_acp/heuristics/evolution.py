"""Search a problem with black boxes by an evolution strategy that calls only the trials which its model favours.

It sees through ripples, kinks and steps that stop the trust region, and it learns the metric of a narrow valley.
"""

import math
from typing import Any

import numpy as np

from pyomo_acp.heuristics.calling import offer_each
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
_CHANCE_OF_ANYWHERE = 0.4  # that a later run starts at random, and not at the best point
_END = 1e-3  # of an axis, within which a point counts as on its end
_HOPE = 10.0  # times its recent changes, within which a run must be of the best point
_WORK_PER_GENERATION = 300_000.0
_PROMISE_AT_ROWS = 0.03  # where rows bind, the trust region needs far fewer calls
_CALLS_WAITED_AT_ROWS = 30  # for each axis
_PROMISE, _PROMISE_WHEN_SMOOTH, _PROMISE_IN_THE_LEAD = 1.0, 0.015, 30.0


class Evolution(Heuristic):
    """The first run is wide, and later ones have larger generations. A narrow one refines what others have found."""

    SAVED = ("_runs", "_gains", "_refines", "_best", "_is_independent")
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
        self._runs, self._is_independent = 0, False
        self._gains = self._refines = -1  # the count of gains at the point that was last refined, and that is now

    @classmethod
    def applies(cls, context: Context) -> bool:
        """Not where an equality is left to the search, since no drawn point would meet it."""
        kind, problem = context.kind, context.problem
        if not (isinstance(kind.local, TrustRegionSolver) and kind.is_repeatable and context.options.polish):
            return False
        ranges, axes = context.propagator.variables, len(context.reduced_space)
        defined = np.count_nonzero((ranges.lower < ranges.upper) & ~problem.is_result) - axes
        return bool(0 < axes <= _MOST_AXES and np.count_nonzero(problem.row_lower == problem.row_upper) <= defined)

    @property
    def _is_at_a_row(self) -> bool:
        best = self.context.incumbent.best
        return best is None or is_at_a_row(best)

    @property
    def is_idle(self) -> bool:
        return self._is_at_a_row and self.context.budget.evaluations < _CALLS_WAITED_AT_ROWS * len(self._space)

    @property
    def promise(self) -> float:
        """High while a run leads. Low where the trust region converges, since its restarts then cost fewer calls."""
        incumbent = self.context.incumbent
        promise = _PROMISE_AT_ROWS if self._is_at_a_row else 1.0
        if self._strategy is not None and (self._runs == 1 or (self._has_news and incumbent.best is self._best)):
            return promise * _PROMISE_IN_THE_LEAD
        is_smooth = bool(incumbent.pool) and incumbent.pool[0].converged and incumbent.is_matched_by(incumbent.pool[0])
        return promise * (_PROMISE_WHEN_SMOOTH if is_smooth and not self._has_news else _PROMISE)

    @property
    def _has_news(self) -> bool:
        """Whether the best point is clearly better than the last one that a run has refined."""
        return self.context.incumbent.gains != self._gains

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
        context, best, random, n = self.context, self.context.incumbent.best, self.context.random, len(self._space)
        is_new = self._has_news
        self._is_independent = not is_new and random.random() < _CHANCE_OF_ANYWHERE
        if best is None or best.objective == math.inf or self._is_independent:
            self._axes = self._space.box.axes(self._space.scaled, by_ratio=random.random() < 0.5)
            mean, step = random.uniform(0.1, 0.9, n), _WIDE
        else:
            self._space.box.include(self._space.inputs(best.point))
            self._axes, mean = self._centred(best)
            step = _NARROW * (_WIDE / _NARROW) ** random.random()
            step = _WIDE if not self._runs else step if not is_new else _FINE if best.converged else _NARROW
        self._refines = context.incumbent.gains if is_new and self._runs else -1
        count = (_COUNT + _COUNT_PER_LOG * math.log(n)) * (1.0 if is_new else min(_GROWTH**self._runs, _MOST_GROWTH))
        self._best, self._runs = None, self._runs + 1
        return self._new_strategy(mean, step, int(count))

    def _centred(self, best: Candidate) -> tuple[Axes, np.ndarray]:
        """Even axes or those by ratio, whichever have the point further from their ends; and its place on them."""
        space, choices = self._space, []
        for axes in (space.box.axes(space.scaled, by_ratio) for by_ratio in (False, True)):
            place = (space.coordinates(axes, best.point) + 0.5 * (axes.levels > 0)) / np.maximum(axes.levels, 1)
            choices.append((axes, place))
        return max(choices, key=lambda choice: np.log(choice[1] * (1 - choice[1]) + _END).sum())

    def step(self) -> None:
        context, incumbent = self.context, self.context.incumbent
        strategy = self._strategy = self._strategy or self._begin()
        context.budget.spend(_WORK_PER_GENERATION)
        strategy.advance(self._evaluate, context.random, context.options.chains or 1)
        if incumbent.stop is None and (strategy.is_over or self._is_outclassed(strategy.recent)):
            self._strategy = None
            self._end()

    def _is_outclassed(self, recent: np.ndarray) -> bool:
        """Whether the run has come to a point that is refined already, or cannot hope to beat the best."""
        incumbent = self.context.incumbent
        if self._best is not None and not self._has_news and incumbent.is_matched_by(self._best):
            return True
        return len(recent) > 1 and incumbent.is_feasible and recent.min() - _HOPE * np.ptp(recent) > incumbent.rank[1]

    def _end(self) -> None:
        """Let the trust region check a run's point, if that is the best or lies at a row."""
        context, incumbent, best = self.context, self.context.incumbent, self._best
        had_news = self._has_news
        if self._refines == incumbent.gains:
            self._gains = incumbent.gains
        if best is None or best.objective == math.inf:
            return
        if best is incumbent.best and had_news:
            best = context.subnlp.solve(best.point, self.found_by, tuning=STAY, is_new=True)
            self._gains = incumbent.gains
        elif is_at_a_row(best):
            best = context.subnlp.solve(best.point, self.found_by, tuning=NEARBY)
        if self._is_independent:
            incumbent.note_restart(best)

    def _evaluate(self, trials: np.ndarray) -> np.ndarray:
        tolerance, table = self.context.incumbent.tolerance, np.full((len(trials), 1 + len(self._rows)), math.nan)
        for k, found in enumerate(
            offer_each(self.context, [_values(self._axes, each) for each in trials], self.found_by)
        ):
            if self._best is None or found.rank(tolerance) < self._best.rank(tolerance):
                self._best = found
            if (found.excess <= tolerance * found.units)[self._is_equality].all():
                table[k, 0], table[k, 1:] = found.objective, found.excess[self._rows]
        return table


def _values(axes: Axes, trial: np.ndarray) -> np.ndarray:
    return axes.values(np.where(axes.levels > 0, np.floor(trial * axes.levels), trial))
