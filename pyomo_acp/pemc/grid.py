"""The size grid: the floating-point numbers that have only a few leading bits.

With three bits these are 1, 1.125, ... 1.875, 2, 2.25, ...: eight sizes for each doubling, among them
the whole numbers to 16. A volume's place on the grid is then a shift of its bits, and needs no logarithm.
"""

from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.pemc.chance import bits
from pyomo_acp.runtime.jit import helper

BLOCK = 8  # the grid's length is a multiple of this, so that sums can be taken in blocks
_MANTISSA_BITS = 52


class Grid(NamedTuple):
    """The sizes at which rates are tabulated. The first and last have none, and catch particles that leave the grid."""

    shift: int  # the bits of a volume that the grid ignores
    offset: int  # the remaining bits of the first size
    sizes: np.ndarray


def covering(smallest: float, largest: float, resolution: int) -> Grid:
    """A grid that spans these volumes, with ``resolution`` sizes for each doubling."""
    shift = _MANTISSA_BITS - (resolution.bit_length() - 1)
    first, last = (np.array([smallest, largest]).view(np.int64) >> shift).tolist()
    length = -(-(last - first + 4) // BLOCK) * BLOCK
    return Grid(shift, first - 1, (np.arange(first - 1, first - 1 + length) << shift).view(np.float64))


@helper
def cell_below(grid: Grid, volume: float) -> Any:
    return (np.float64(volume).view(np.int64) >> grid.shift) - grid.offset


@helper
def allocate(grid: Grid, volume: float, stream: np.ndarray) -> Any:
    """Pick the cell of one of the two neighbouring sizes, at random, so that the expected size is ``volume``."""
    nudge = np.int64(bits(stream) >> np.uint64(64 - grid.shift))
    cell = ((np.float64(volume).view(np.int64) + nudge) >> grid.shift) - grid.offset
    return min(max(cell, 0), len(grid.sizes) - 1)
