"""Weighted particles, and the resampling that spreads them over the sizes.

A parcel is a number of equal particles. Its ``mass`` is their volume per unit of system volume.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.pemc.chance import uniform
from pyomo_acp.pemc.events import unsigned
from pyomo_acp.pemc.grid import Grid, allocate
from pyomo_acp.pemc.growth import catch_up
from pyomo_acp.pemc.state import Rules
from pyomo_acp.runtime.jit import helper, kernel

PARCEL = np.dtype(
    [
        ("volume", np.float64),  # of one particle
        ("mass", np.float64),
        ("elapsed", np.float64),  # of this step
        ("kind", np.int32),
        ("cell", np.int32),  # with the grid's offset, so that it outlasts the grid
    ]
)
ENSEMBLE = np.dtype(
    [("first", np.int64), ("count", np.int64), ("number", np.float64), ("mass", np.float64), ("wanted", np.float64)]
)
_DENSEST = 16  # times the parcels that its share would give an ensemble, which is how far the tails are followed


class Parcels(NamedTuple):
    rows: np.ndarray  # a PARCEL each
    extras: np.ndarray  # the properties of one particle; with growth, a last column says when it was up to date


def empty_parcels(count: int, columns: int) -> Parcels:
    return Parcels(np.empty(count, PARCEL), np.empty((count, columns)))


def first_parcels(parcels: Parcels, count: int) -> Parcels:
    return Parcels(parcels.rows[:count], parcels.extras[:count])


@helper
def copy_parcel(source: Parcels, row: Any, target: Parcels, place: Any) -> None:
    target.rows[place] = source.rows[row]
    for column in range(source.extras.shape[1]):
        target.extras[place, column] = source.extras[row, column]


@helper
def take_census(grid: Grid, rows: np.ndarray, census: np.ndarray) -> None:
    """Sum the parcels by ensemble. ``first`` is where each would begin if they were in order."""
    for entry in census:
        entry.count, entry.number, entry.mass = 0, 0.0, 0.0
    for parcel in rows:
        entry = census[unsigned(parcel.kind * len(grid.sizes) + parcel.cell - grid.offset)]
        entry.count += 1
        entry.number += parcel.mass / parcel.volume
        entry.mass += parcel.mass
    first = 0
    for entry in census:
        entry.first = first
        first += entry.count


@helper
def totals(census: np.ndarray) -> tuple[float, float]:
    number = mass = 0.0
    for entry in census:
        number += entry.number
        mass += entry.mass
    return number, mass


@helper
def _share_out(census: np.ndarray, peaks: np.ndarray, wanted: int) -> None:
    """Want parcels by the square root of an ensemble's share of its kind's number and volume.

    A kind counts for less as it falls below its peak, so that one that is used up can vanish.
    """
    cells = len(census) // len(peaks)
    roots = 0.0
    for kind in range(len(peaks)):
        ensembles = census[kind * cells : (kind + 1) * cells]
        number, mass = totals(ensembles)
        peaks[kind] = max(peaks[kind], mass)
        for entry in ensembles:
            entry.wanted = 0.0
            if entry.mass > 0:
                entry.wanted = (entry.number / number + entry.mass / mass) / 2 * mass / peaks[kind]
                roots += math.sqrt(entry.wanted)
    for entry in census:
        if entry.wanted:
            entry.wanted = wanted * min(math.sqrt(entry.wanted) / roots, _DENSEST * entry.wanted)


@helper
def _pool_coarse_tail(ensembles: np.ndarray) -> None:
    """Join the coarsest ensembles of a kind until they deserve one parcel."""
    for cell in range(len(ensembles) - 1, 0, -1):
        entry, finer = ensembles[cell], ensembles[cell - 1]
        if entry.wanted >= 1:
            return
        finer.count += entry.count
        finer.mass += entry.mass
        finer.wanted += entry.wanted
        entry.count, entry.mass = 0, 0.0


@kernel
def resample(
    grid: Grid,
    loose: Parcels,
    wanted: int,
    peaks: np.ndarray,
    stream: np.ndarray,
    census: np.ndarray,
    order: np.ndarray,
    out: Parcels,
) -> int:
    """Draw about ``wanted`` parcels, in order of ensemble, and return how many. ``peaks`` is the most mass by kind.

    Each ensemble keeps its mass, in equal parts, and they are drawn systematically.
    """
    cells = len(grid.sizes)
    take_census(grid, loose.rows, census)
    for row in range(len(loose.rows)):
        entry = census[unsigned(loose.rows[row].kind * cells + loose.rows[row].cell - grid.offset)]
        order[unsigned(entry.first)] = row
        entry.first += 1
    _share_out(census, peaks, wanted)
    for kind in range(len(peaks)):
        _pool_coarse_tail(census[kind * cells : (kind + 1) * cells])
    made = first = 0
    for entry in census:
        place, first = first, first + entry.count
        if not entry.mass > 0:
            continue
        count = max(int(entry.wanted + 0.5), 1)
        mass = entry.mass / count
        ahead = loose.rows[order[place]].mass - mass * uniform(stream)
        for _ in range(count):
            while ahead <= 0 and place < first - 1:
                place += 1
                ahead += loose.rows[unsigned(order[unsigned(place)])].mass
            ahead -= mass
            copy_parcel(loose, unsigned(order[unsigned(place)]), out, unsigned(made))
            parcel = out.rows[unsigned(made)]
            parcel.mass, parcel.elapsed = mass, 0.0
            made += 1
    return made


@kernel
def choose_cells(grid: Grid, rows: np.ndarray, stream: np.ndarray) -> None:
    for parcel in rows:
        parcel.cell = allocate(grid, parcel.volume, stream) + grid.offset


@kernel
def grow(grid: Grid, rules: Rules, parcels: Parcels, times: np.ndarray) -> None:
    """Grow every particle up to its time. A parcel keeps its number."""
    for row in range(len(parcels.rows)):
        parcel = parcels.rows[row]
        laws, contents = rules.growth[parcel.kind], rules.contents[parcel.kind]
        volume = catch_up(grid, laws, contents, parcel.volume, parcels.extras[row], times[row])
        parcel.mass *= volume / parcel.volume
        parcel.volume = volume
