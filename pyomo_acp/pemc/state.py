"""The plain data on which the compiled code works. Volumes are in units of a size at the start."""

from typing import NamedTuple

import numpy as np

from pyomo_acp.pemc.grid import Grid

AGGREGATE, BREAK, NUCLEATE = range(3)
SLOW, FAST, UNDECIDED = range(3)
NO_KIND = -1

MECHANISM = np.dtype(
    [
        ("action", np.int64),
        ("source", np.int64),  # the kind that it consumes
        ("partner", np.int64),  # the second kind, in an aggregation
        ("target", np.int64),  # the kind that it makes
        ("speed", np.int64),  # as the user classed it
        ("leaps", np.int64),  # as it is classed now
        ("fired", np.int64),
        ("fractions_left", np.int64),
        ("nucleus", np.float64),
        ("birth_rate", np.float64),
        ("scale", np.float64),  # from a sum of rates on the grid to events per time in the box
        ("propensity", np.float64),
    ]
)

STATUS = np.dtype(
    [
        ("time", np.float64),
        ("horizon", np.float64),  # the end of this growth step
        ("residual", np.float64),  # the hybrid method's RES
        ("particles", np.int64),
        ("fewest", np.int64),  # counts at which the sample is doubled or halved
        ("most", np.int64),
        ("needs_upkeep", np.int64),  # Python must act before the next event
    ]
)

PICK = np.dtype([("channel", np.int64), ("slot", np.int64), ("other_slot", np.int64)])


class Box(NamedTuple):
    """The particles. Ensemble ``kind * len(grid.sizes) + cell`` is a run of rows in ``volumes``."""

    grid: Grid
    volumes: np.ndarray
    extras: np.ndarray  # the properties; with growth, a last column says when the row was up to date
    first: np.ndarray  # by ensemble: its first row
    counts: np.ndarray
    counts_by_kind: np.ndarray  # a view of them: [kind, cell]
    limits: np.ndarray  # by ensemble: beyond this count it has to be given more rows
    status: np.ndarray  # one STATUS
    stream: np.ndarray
    carried: np.ndarray  # the properties of the particles in the current event
    born: np.ndarray  # the ensembles that received a particle in it


class Rules(NamedTuple):
    """The rates on the grid. Aggregations come first among the mechanisms."""

    mechanisms: np.ndarray
    kernels: np.ndarray  # [aggregation, partner's cell, source's cell]
    kernels_by_source: np.ndarray  # the same with its last two axes swapped
    breakage: np.ndarray  # [mechanism, cell]
    fractions: np.ndarray  # [mechanism, draw, fragment]
    nuclei: np.ndarray  # [mechanism, property]
    growth: np.ndarray  # a LAW by [kind, cell], or no rows if nothing grows
    contents: np.ndarray  # [kind, property], per unit of volume grown


class Scratch(NamedTuple):
    """Work space whose size depends on the grid."""

    weights: np.ndarray  # [mechanism, cell]: the rate of one particle there, before scaling
    block_sums: np.ndarray  # [mechanism, block]
    slots: np.ndarray  # by ensemble: the count at which a leap freezes it
    ceilings: np.ndarray  # by ensemble: the count beyond which the leap ends
    earlier_counts: np.ndarray  # by ensemble: the count when the previous leap began
    channels: np.ndarray  # the mechanism and the two cells of each, packed into one number
    channel_sums: np.ndarray  # running sums of their propensities
    guide: np.ndarray  # where to begin a search of those sums
    picks: np.ndarray  # a PICK for each draw of a batch
