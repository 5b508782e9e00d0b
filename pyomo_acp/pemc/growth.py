"""Growth along characteristics. It is exact for a rate that is linear between the grid's sizes."""

import math

import numpy as np

from pyomo_acp.pemc.grid import Grid, cell_below
from pyomo_acp.runtime.jit import helper, kernel

# The rate at a grid size, its slope up to the next size, and the time that it takes to get there.
LAW = np.dtype([("rate", np.float64), ("slope", np.float64), ("crossing", np.float64)])
_SERIES_LIMIT = 0.02  # below it, seven terms of the exponential are exact to rounding


def tabulate(grid: Grid, rates: np.ndarray) -> np.ndarray:
    """A LAW for each cell. The last cell with a rate at both ends also serves beyond the grid."""
    laws = np.zeros(len(rates), LAW)
    laws["rate"], laws["crossing"] = rates, math.inf
    widths, rises = np.diff(grid.sizes), np.diff(rates)
    laws["slope"][:-1] = rises / widths
    passable = np.flatnonzero((rates[:-3] > 0) & (rates[1:-2] > 0))
    with np.errstate(all="ignore"):  # a slow rate takes for ever
        change = rises[passable] / rates[passable]
        steady = widths[passable] / rates[passable]
        laws["crossing"][passable] = steady * np.where(change, np.log1p(change) / change, 1.0)
    return laws


@helper
def _gain(rate: float, slope: float, duration: float) -> float:
    x = slope * duration
    if abs(x) > _SERIES_LIMIT:
        return rate * math.expm1(x) / slope
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040))))))
    return rate * duration * series


@kernel
def grown(grid: Grid, laws: np.ndarray, volume: float, duration: float) -> float:
    """The volume after ``duration``."""
    last = len(grid.sizes) - 3
    cell = min(cell_below(grid, volume), last)
    if cell < 1:
        return volume
    slope, gap = laws[cell].slope, grid.sizes[cell + 1] - volume
    rate = laws[cell].rate + slope * (volume - grid.sizes[cell])
    if not rate > 0:
        return volume
    gain = _gain(rate, slope, duration)
    if gain <= gap or cell == last:
        return volume + gain
    if laws[cell + 1].rate == 0:
        return grid.sizes[cell + 1]
    duration = max(duration - (math.log1p(slope * gap / rate) / slope if slope else gap / rate), 0.0)
    cell += 1
    while duration > laws[cell].crossing:
        duration -= laws[cell].crossing
        cell += 1
    return grid.sizes[cell] + _gain(laws[cell].rate, laws[cell].slope, duration)


@helper
def catch_up(
    grid: Grid, laws: np.ndarray, contents: np.ndarray, volume: float, extras: np.ndarray, time: float
) -> float:
    """Grow a particle from when it was last looked at. Changes ``extras`` and returns the volume."""
    clock = len(contents)
    reached = grown(grid, laws, volume, time - extras[clock])
    extras[clock] = time
    for column in range(clock):
        extras[column] += contents[column] * (reached - volume)
    return reached


@kernel
def catch_up_all(
    grid: Grid, laws: np.ndarray, contents: np.ndarray, volumes: np.ndarray, extras: np.ndarray, time: float
) -> None:
    for row in range(len(volumes)):
        volumes[row] = catch_up(grid, laws, contents, volumes[row], extras[row], time)
