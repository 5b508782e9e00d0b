"""Keep the size grid, and the rates on it, wide enough for the particles."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.pemc import runaway
from pyomo_acp.pemc.grid import Grid, covering
from pyomo_acp.pemc.growth import LAW, grown, tabulate
from pyomo_acp.pemc.state import Rules
from pyomo_acp.pemc.system import System

NO_GRID = Grid(0, 0, np.empty(0))
LONGEST_EXTENSION = 2.0**16  # of the grid in one go, as a factor in volume
_GRID_MARGIN = 8.0  # a factor in volume


class Step(NamedTuple):
    time: float
    duration: float


def untabulated(system: System, breakages: int) -> Rules:
    """The rules before there is a grid, with rows for the fragments of so many ``breakages``."""
    nothing, fractions = np.empty((0, 0, 0)), np.zeros((len(system.discrete), breakages, 0))
    return Rules(system.records.copy(), nothing, nothing, nothing, fractions, system.nuclei, nothing, system.contents)


def cover(
    system: System, resolution: int, grid: Grid, rules: Rules, smallest: float, largest: float, step: Step
) -> tuple[Grid, Rules]:
    """A grid that reaches over these volumes and what they grow to in the step. It is ``grid`` if that does."""
    reach = largest
    while True:
        if not (len(grid.sizes) and grid.sizes[1] <= smallest and 2 * reach <= grid.sizes[-2]):
            grid = _new_grid(system, resolution, smallest, reach, step.time)
            rules = _tabulate(system, grid, rules)
        reach = max([largest, *(grown(grid, laws, largest, step.duration) for laws in rules.growth)])
        if 2 * reach <= grid.sizes[-2]:
            return grid, rules
        reach = min(reach, LONGEST_EXTENSION * grid.sizes[-2])


def _new_grid(system: System, resolution: int, smallest: float, largest: float, time: float) -> Grid:
    if smallest < 2.0**-runaway.MOST_DOUBLINGS:
        reason = f"a volume fell to {smallest * system.unit:.3g}, as in runaway breakage"
        raise runaway.stopped(time, f"{reason}. Let the breakage rate fall to 0 for small particles")
    if not largest < 2.0**runaway.MOST_DOUBLINGS:
        reason = f"a volume reaches {largest * system.unit:.3g}, as in gelation or runaway growth"
        raise runaway.stopped(time, f"{reason}. End earlier, or limit the rates of large particles")
    bottom = smallest / _GRID_MARGIN if system.breakages else smallest
    grid = covering(bottom, largest * _GRID_MARGIN, resolution)
    if len(grid.sizes) > runaway.MOST_GRID_SIZES:
        span = f"the volumes span {math.log10(largest / smallest):.0f} decades"
        raise runaway.stopped(time, f"{span}, too many for the grid. Use a lower resolution")
    return grid


def _tabulate(system: System, grid: Grid, rules: Rules) -> Rules:
    cells, pairs = len(grid.sizes), len(system.aggregations)
    volumes = grid.sizes[1:-1] * system.unit
    by_source = np.zeros((pairs, cells, cells))
    breakage = np.zeros((len(system.discrete), cells))
    growth = np.zeros((len(system.kinds) if system.growth_rates else 0, cells), LAW)
    for index, rate in enumerate(system.rates):
        if index < pairs:
            by_source[index, 1:-1, 1:-1] = rate.table(volumes, volumes)
        else:
            breakage[index, 1:-1] = rate.table(volumes)
    for kind, rate in system.growth_rates.items():
        growth[kind] = tabulate(grid, np.pad(rate.table(volumes) / system.unit, 1))
    symmetric = (system.records["source"] == system.records["partner"])[:pairs].all()
    kernels = by_source if symmetric else np.ascontiguousarray(by_source.transpose(0, 2, 1))
    return rules._replace(kernels=kernels, kernels_by_source=by_source, breakage=breakage, growth=growth)
