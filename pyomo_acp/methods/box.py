"""The finite box that a method searches, and the scale along each of its axes."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.runtime.jit import helper, kernel
from pyomo_acp.runtime.resumable import Resumable

_OPEN = 1e9  # a bound beyond this only says "large"
_FIRST_RADIUS = 100.0  # at which an open side is closed at first
_LARGEST_RADIUS = 1e15
_ALWAYS_WIDE = 1e5  # a range of this ratio is always searched by ratio
_SOMETIMES_WIDE = 30.0  # and one of this ratio with ``by_ratio``
_MOST_LEVELS = 2**40  # an integer with more values is searched as a real, and rounded
_GROWTH = 10  # the radius, as a multiple of the farthest good value


class Axes(NamedTuple):
    """Maps a method's coordinates to values.

    A coordinate is in [0, 1] where ``levels`` is 0, and else a whole number below ``levels``. With
    t = offset + slope * coordinate, the value is t, or ``knee * sinh(t)`` where ``knee`` is not 0:
    even steps near zero, and even ratios beyond the knee.
    """

    levels: np.ndarray
    offset: np.ndarray
    slope: np.ndarray
    knee: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        values = np.clip(values, self.lower, self.upper)
        warped = np.where(self.knee > 0, np.arcsinh(values / np.where(self.knee > 0, self.knee, 1.0)), values)
        coordinates = (warped - self.offset) / self.slope
        return np.where(self.levels > 0, np.round(coordinates), np.clip(coordinates, 0.0, 1.0))

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        values = np.empty(len(coordinates))
        decode(self, coordinates, np.full(len(coordinates), math.nan), values)
        return values


@helper
def _value(axes: Axes, axis: int, coordinate: float) -> float:
    value = axes.offset[axis] + axes.slope[axis] * coordinate
    if axes.knee[axis] > 0.0:
        growth = math.exp(value)
        value = 0.5 * axes.knee[axis] * (growth - 1.0 / growth)
    if axes.levels[axis] == 0:
        if axes.integer[axis]:
            value = np.floor(value + 0.5)
        if coordinate == 0.0 or coordinate == 1.0:  # optima sit on bounds, so hit them exactly
            value = axes.upper[axis] if coordinate else axes.lower[axis]
    return min(max(value, axes.lower[axis]), axes.upper[axis])


@kernel
def decode(axes: Axes, coordinates: np.ndarray, decoded: np.ndarray, values: np.ndarray) -> None:
    """Write the values of the coordinates. ``decoded`` holds the last ones, so that only changes cost anything."""
    for axis in range(len(coordinates)):
        if coordinates[axis] != decoded[axis]:
            decoded[axis] = coordinates[axis]
            values[axis] = _value(axes, axis, coordinates[axis])


class Box(Resumable):
    """Closes each open side at a radius, which grows when good points lie near or past it."""

    SAVED = ("_radius",)

    def __init__(self, lower: np.ndarray, upper: np.ndarray, integer: np.ndarray) -> None:
        self._lower, self._upper, self._integer = lower, upper, integer
        self._open_below, self._open_above = lower < -_OPEN, upper > _OPEN
        self._centre = np.clip(0.0, lower, upper)
        self._radius = np.maximum(_FIRST_RADIUS, _GROWTH * np.abs(self._centre))

    def include(self, values: np.ndarray) -> bool:
        """Grow to hold the values well inside. Returns whether the box grew."""
        reach = np.nan_to_num(values - self._centre)
        reach = np.where(np.where(reach > 0, self._open_above, self._open_below), np.abs(reach), 0.0)
        outside = (reach > 0.5 * self._radius) & (self._radius < _LARGEST_RADIUS)
        self._radius = np.where(outside, np.minimum(_GROWTH * reach, _LARGEST_RADIUS), self._radius)
        return bool(outside.any())

    def axes(self, scaled: bool, by_ratio: bool = False, stretch: float = 1.0) -> Axes:
        """The axes of the box. ``scaled`` searches very wide ranges by ratio, and ``by_ratio`` all wide ones.

        ``stretch`` multiplies the radius for these axes alone.
        """
        radius = np.ceil(np.minimum(self._radius * stretch, _LARGEST_RADIUS))
        lower = np.where(self._open_below, np.maximum(self._lower, self._centre - radius), self._lower)
        upper = np.where(self._open_above, np.minimum(self._upper, self._centre + radius), self._upper)
        size, nearest = np.maximum(-lower, upper), np.abs(self._centre)
        is_open = self._open_below | self._open_above
        wide = scaled & (is_open | (size > _ALWAYS_WIDE * np.maximum(nearest, 1.0)))
        knee = np.where(wide, np.maximum(nearest, 1.0), 0.0)
        if scaled and by_ratio:
            fine = np.maximum(nearest, np.minimum(1e-3 * size, 0.1))
            knee = np.where(~self._integer & (size > _SOMETIMES_WIDE * fine), fine, knee)
        discrete = self._integer & (knee == 0) & (upper - lower < _MOST_LEVELS)
        low, high = (np.where(knee > 0, np.arcsinh(end / np.where(knee > 0, knee, 1.0)), end) for end in (lower, upper))
        levels = np.where(discrete, upper - lower + 1, 0).astype(np.int64)
        slope = np.where(discrete | (high <= low), 1.0, high - low)
        return Axes(levels, low, slope, knee, lower, upper, self._integer)
