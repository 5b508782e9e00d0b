"""One run of CMA-ES in the unit box, in which a model ranks each generation and only a few trials are called.

This follows the doubly trained surrogate CMA-ES of Bajer, Pitra, Repicky and Holena (2019).
"""

import math
from collections.abc import Callable

import numpy as np

from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.evolution.distribution import Distribution
from pyomo_acp.subsolvers.evolution.process import FIRST_SHAPE, Forecast, shapes_near

_MOST_SAMPLES = 160  # calls in one fit
_SAMPLES_PER_AXIS = 8  # beyond those that a quadratic needs
_FARTHEST = 8.0  # usual lengths of a draw, within which a call counts
_OPTIMISM = 1.5  # standard deviations that a trial is credited with, when the next call is chosen
_SURE = 0.6  # no more calls are made once the errors are this share of the differences between the trials
_MOST_CALLED = 0.3  # of a generation
_OUTSIDE_PRICE = 0.3  # in those differences, for a draw that is one spread outside the box
_LEAST_SPREAD_IN_LEVELS = 0.25  # or whole numbers would freeze early
_LEAST_SPREAD, _FLAT = 1e-11, 1e-13  # the second is a relative change of the objective
_FIRST_RIVALS, _FIRST_GENERATIONS = 6, 4
_RIVAL_PERIOD = 2

# From points to a table with the objective and each inequality's excess. It is NaN where a point gave none.
Evaluate = Callable[[np.ndarray], np.ndarray]


class Strategy(Resumable):
    """An axis with ``levels`` is cut into that many cells, and a trial lies in the middle of one."""

    SAVED = ("distribution", "_points", "_table", "_shape", "_bests")

    def __init__(self, distribution: Distribution, levels: np.ndarray, n_rows: int) -> None:
        self.distribution, self._levels = distribution, levels
        self._points, self._table = np.zeros((0, len(levels))), np.zeros((0, 1 + n_rows))
        self._shape = FIRST_SHAPE
        self._bests: list[float] = []  # of the calls of each generation
        self._window = 10 + 2 * len(levels)

    def advance(self, evaluate: Evaluate, generator: np.random.Generator, at_once: int) -> None:
        """Make one generation, with up to ``at_once`` calls at a time."""
        distribution, cells, n = self.distribution, np.maximum(self._levels, 1), len(self._levels)
        distribution.widen(np.where(self._levels > 0, _LEAST_SPREAD_IN_LEVELS / cells, 0.0))
        root, inverse = distribution.roots()
        draws = generator.standard_normal((distribution.count, n))
        drawn = distribution.mean + draws @ root
        inside = np.clip(drawn, 0.0, 1.0)
        trials = np.where(self._levels > 0, (np.minimum(np.floor(inside * cells), cells - 1) + 0.5) / cells, inside)
        known = len(self._points)
        table = self._judge(trials, inverse, evaluate, generator, at_once)
        outside = (((drawn - inside) / distribution.spreads) ** 2).sum(axis=1)
        distribution.learn(draws[_order(table, outside)], root)
        news = self._table[known:]
        self._bests.append(float(news[(news[:, 1:] <= 0).all(axis=1), 0].min(initial=math.inf)))

    def _call(self, trials: np.ndarray, evaluate: Evaluate) -> np.ndarray:
        table = evaluate(trials)
        for trial, row in zip(trials, table, strict=True):
            if np.isfinite(row).all() and not (self._points == trial).all(axis=1).any():
                self._points, self._table = np.vstack([self._points, trial]), np.vstack([self._table, row])
        return table

    def _judge(
        self, trials: np.ndarray, inverse: np.ndarray, evaluate: Evaluate, generator: np.random.Generator, at_once: int
    ) -> np.ndarray:
        """The table of the trials, by the model as far as that can be trusted."""
        mean, (count, n), age = self.distribution.mean, trials.shape, self.distribution.generations
        points = (self._points - mean) @ inverse
        squares = (points**2).sum(axis=1)
        near = np.argsort(squares)[: min((n + 1) * (n + 2) // 2 + _SAMPLES_PER_AXIS * n, _MOST_SAMPLES)]
        near = near[squares[near] < _FARTHEST**2 * n]
        if len(near) < n + 2:
            return self._call(trials, evaluate)
        rivals = _FIRST_RIVALS if age < _FIRST_GENERATIONS else int(age % _RIVAL_PERIOD == 0)
        shapes = shapes_near(self._shape, rivals, generator)
        forecast = Forecast(points[near], self._table[near], (trials - mean) @ inverse, shapes)
        self._shape = forecast.shape
        is_open, has_failed = np.ones(count, dtype=bool), np.zeros(count, dtype=bool)
        while is_open.any():
            gains = {}
            for _ in range(min(at_once, is_open.sum())):
                hopes = forecast.means.copy()
                hopes[:, 0] -= _OPTIMISM * forecast.errors
                order = _order(hopes)
                chosen = int(order[is_open[order]][0])
                gains[chosen], is_open[chosen] = forecast.expect(chosen), False
            for chosen, row in zip(gains, self._call(trials[list(gains)], evaluate), strict=True):
                has_failed[chosen] = not np.isfinite(row).all()
                if not has_failed[chosen]:
                    forecast.correct(chosen, gains[chosen], row)
            called = np.count_nonzero(~is_open & ~has_failed)
            is_sure = forecast.errors.mean() < _SURE * forecast.means[:, 0].std()
            if called >= _MOST_CALLED * count or (called and is_sure):
                break
        return np.where(has_failed[:, None], math.nan, forecast.means)

    @property
    def recent(self) -> np.ndarray:
        """The best feasible objectives of the last generations, once there are enough to judge by."""
        bests = np.array(self._bests[-self._window :] if len(self._bests) > self._window else [])
        return bests[bests < math.inf]

    @property
    def is_over(self) -> bool:
        """Whether it has shrunk to a point, or has stopped gaining."""
        bests, window, recent = self._bests, self._window, self.recent
        if len(recent) > 1 and np.ptp(recent) <= _FLAT * np.abs(recent).max():
            return True
        if len(bests) > 3 * window and min(bests[-2 * window :]) >= min(bests[: -2 * window]):
            return sorted(bests[-window:])[window // 2] >= sorted(bests[-3 * window : -2 * window])[window // 2]
        return bool(self.distribution.spreads.max() < _LEAST_SPREAD)


def _order(table: np.ndarray, outside: np.ndarray | float = 0.0) -> np.ndarray:
    """Feasible trials first, by their objective; then the others, by their violation; then those that failed."""
    is_good = np.isfinite(table).all(axis=1)
    spreads = table[is_good].std(axis=0) + 1e-300 if is_good.any() else np.ones(table.shape[1])
    violations = np.where(is_good, (np.maximum(table[:, 1:], 0.0) / spreads[1:]).sum(axis=1), math.inf)
    return np.lexsort((table[:, 0] + _OUTSIDE_PRICE * spreads[0] * outside, violations))
