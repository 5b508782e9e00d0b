"""Growth along characteristics. It is exact for a rate that is linear between the grid's sizes."""

import math

import numpy as np

from pyomo_acp.jit import helper, kernel
from pyomo_acp.pemc.grid import Grid, cell_below


@kernel
def grown(grid: Grid, rates: np.ndarray, volume: float, duration: float) -> float:
    """The volume after ``duration``. The last cell's law also serves beyond the grid."""
    last = len(grid.sizes) - 3
    cell = min(cell_below(grid, volume), last)
    while cell >= 1 and duration > 0:
        edge = grid.sizes[cell + 1]
        slope = (rates[cell + 1] - rates[cell]) / (edge - grid.sizes[cell])
        rate = rates[cell] + slope * (volume - grid.sizes[cell])
        if not rate > 0:
            break
        reached = volume + rate * (math.expm1(slope * duration) / slope if slope else duration)
        if reached <= edge or cell == last:
            return reached
        if rates[cell + 1] == 0:
            return edge
        steady = (edge - volume) / rate
        duration -= math.log1p(slope * steady) / slope if slope else steady
        volume = edge
        cell += 1
    return volume


@helper
def catch_up(
    grid: Grid, rates: np.ndarray, contents: np.ndarray, volume: float, extras: np.ndarray, time: float
) -> float:
    """Grow a particle from when it was last looked at. Changes ``extras`` and returns the volume."""
    clock = len(contents)
    reached = grown(grid, rates, volume, time - extras[clock])
    extras[clock] = time
    for column in range(clock):
        extras[column] += contents[column] * (reached - volume)
    return reached


@kernel
def catch_up_all(
    grid: Grid, rates: np.ndarray, contents: np.ndarray, volumes: np.ndarray, extras: np.ndarray, time: float
) -> None:
    for row in range(len(volumes)):
        volumes[row] = catch_up(grid, rates, contents, volumes[row], extras[row], time)
