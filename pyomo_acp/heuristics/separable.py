"""Where a black box's objective is a sum of terms in one variable each, search every axis on its own.

The line search is Brent-STEP (Baudis and Posik, 2015): a parabola where one promises a gain, and otherwise the middle
of the interval in which the least curvature could hide one.
"""

import math

import numpy as np

from pyomo_acp.heuristics.calling import offer_each
from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.heuristic import Heuristic

_ADDITIVE = 1e-9  # the interaction, as a share of the changes, that is taken for rounding
_ROUNDING = 1e-14  # of the objective
_PATIENCE, _PATIENCE_WITH_ONE_DIP = 100, 16  # calls without a gain on an axis
_SPLIT_PERIOD = 4  # every so many calls on an axis split an interval, whatever the parabolas promise
_DEPTH = 1e-5  # of an axis's usual values: the gain that an interval is asked to hide
_LOPSIDED = 5.0  # parabolas would creep in a bracket with such sides, so every other call cuts the long one
_NARROWEST = 1e-11


class Separable(Heuristic):
    """Its test costs three calls where the variables interact, and then it is idle."""

    SAVED = ("is_idle", "_point", "_objective", "_lines", "_misses")
    name = found_by = "line searches"
    is_idle = False
    first_work = 0.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._space = context.reduced_space
        self._axes = self._space.box.axes(self._space.scaled)
        self._ends = np.maximum(self._axes.levels - 1.0, 1.0)
        self._point, self._objective = np.zeros(0), math.inf
        self._lines: list[np.ndarray] = []  # by axis: its coordinates in order, and by how much each is worse
        self._misses = np.zeros(len(self._space))

    @classmethod
    def applies(cls, context: Context) -> bool:
        kind, problem = context.kind, context.problem
        has_rows = (np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)).any()
        is_wanted = kind.has_costly_points and kind.is_repeatable and context.options.polish
        return is_wanted and not has_rows and len(context.reduced_space) > 0

    def step(self) -> None:
        if not self._lines:
            self.is_idle = not self._is_additive()
            self._lines = [np.array([[coordinate], [0.0]]) for coordinate in self._point]
            return
        moves = {axis: self._next(axis) for axis in np.flatnonzero(self._misses < _PATIENCE).tolist()}
        self._misses[[axis for axis, move in moves.items() if move is None]] = _PATIENCE
        trials = {axis: move for axis, move in moves.items() if move is not None}
        axes = np.arange(len(self._point))
        changes = self._objectives([np.where(axes == axis, move, self._point) for axis, move in trials.items()])
        changes -= self._objective
        if not np.isfinite(changes).all():  # the box fails somewhere, which a sum does not describe
            self.is_idle = True
            return
        for (axis, move), change in zip(trials.items(), changes, strict=True):
            self._note(axis, move, change)
        if (changes < 0).any():
            self._objective = self._objectives([self._point])[0]
        self.is_idle = bool((self._misses >= _PATIENCE).all()) or self._objective == math.inf

    def _objectives(self, points: list[np.ndarray]) -> np.ndarray:
        """Infinite where a call fails, or is not made because the run is over."""
        found = [
            each.objective for each in offer_each(self.context, list(map(self._axes.values, points)), self.found_by)
        ]
        return np.array(found + [math.inf] * (len(points) - len(found)))

    def _is_additive(self) -> bool:
        """Exchange sets of coordinates between the best point and a far one. Each pair is parted by some set."""
        context, best, n = self.context, self.context.incumbent.best, len(self._space)
        if best is None or best.objective == math.inf:
            return False
        self._point = here = self._space.coordinates(self._axes, best.point)
        far = (here / self._ends + context.random.uniform(0.3, 0.7, n)) % 1.0 * self._ends
        other_level = np.where(np.round(far) == here, (here + 1) % (self._ends + 1), np.round(far))
        far = np.where(self._axes.levels > 0, other_level, far)
        ends = self._objectives([here, far])
        for bit in range((n - 1).bit_length()):
            is_swapped = np.arange(n) >> bit & 1 == 1
            mixed = self._objectives([np.where(is_swapped, far, here), np.where(is_swapped, here, far)])
            if not np.isfinite(values := np.append(ends, mixed)).all():
                return False
            if abs(ends.sum() - mixed.sum()) > _ADDITIVE * np.ptp(values) + _ROUNDING * np.abs(values).max():
                return False
        self._objective = ends[0]
        return bool(ends[0] < math.inf)

    def _note(self, axis: int, move: float, change: float) -> None:
        line = self._lines[axis]
        line = self._lines[axis] = np.insert(line, np.searchsorted(line[0], move), [move, change], axis=1)
        self._misses[axis] = 0 if change < -_DEPTH * np.median(line[1]) else self._misses[axis] + 1
        is_rising = np.diff(line[1]) > 0
        if self._misses[axis] >= _PATIENCE_WITH_ONE_DIP and not (is_rising[:-1] & ~is_rising[1:]).any():
            self._misses[axis] = _PATIENCE
        if change < 0:
            self._point[axis] = move
            line[1] -= change

    def _next(self, axis: int) -> float | None:
        """The next coordinate to try on the axis, if any is left."""
        (places, heights), is_whole = self._lines[axis], self._axes.levels[axis] > 0
        if places[0] > 0 or places[-1] < self._ends[axis]:
            return 0.0 if places[0] > 0 else float(self._ends[axis])
        widths = np.diff(places)
        slopes = np.diff(heights) / widths
        if len(places) % _SPLIT_PERIOD and len(dips := np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] > 0))):
            bends = (slopes[dips + 1] - slopes[dips]) / (widths[dips] + widths[dips + 1])
            tilts = slopes[dips] + bends * widths[dips]
            lows = heights[dips + 1] - tilts**2 / (4 * bends)
            move, dip = (places[dips + 1] - tilts / (2 * bends))[lows.argmin()], dips[lows.argmin()]
            below, above = widths[dip : dip + 2]
            if len(places) % 2 and max(below, above) > _LOPSIDED * min(below, above):
                move = places[dip + 1] + math.copysign(math.sqrt(below * above), above - below)
            move = np.round(move) if is_whole else move
            if lows.min() < -_ROUNDING * abs(self._objective) and np.abs(places - move).min() > _NARROWEST:
                return float(move)
        roots = np.sqrt(heights + _DEPTH * np.median(heights))
        curvatures = np.where(widths > (1 if is_whole else _NARROWEST), (roots[:-1] + roots[1:]) / widths, math.inf)
        middle = (places[:-1] + widths / 2)[curvatures.argmin()]
        return None if curvatures.min() == math.inf else float(np.round(middle) if is_whole else middle)
