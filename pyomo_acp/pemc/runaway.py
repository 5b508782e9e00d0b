"""The limits that end a run which has left what a sample of particles can represent."""

import numpy as np

from pyomo_acp.errors import RunError
from pyomo_acp.pemc.state import Rules

MOST_DOUBLINGS = 128  # how far a volume may move from those at the start, either way
MOST_GRID_SIZES = 2048
MOST_PARTICLES = 2_000_000  # unless the user asks for a sample of this order
BOX_RANGE = 1e150  # the factor by which the concentration may change
_LARGEST_RATE = 1e280
_GEL_SHARE = 0.25  # of the volume; one particle that holds more is a gel
_NEAR_GEL = 1 / 16  # of that share; a particle cannot grow by more before the grid is extended
_GEL_MEAN_VOLUMES = 50  # in a small sample, an ordinary particle holds a large share
_GEL_GROWTH = 4  # nor is a particle a gel that was nearly as large at the start


class RunawayError(RunError):
    """A run was stopped by gelation, runaway breakage or the like. ``time`` is how far it got."""

    def __init__(self, message: str, time: float = 0.0) -> None:
        super().__init__(message)
        self.time = time


def stopped(time: float, reason: str) -> RunawayError:
    return RunawayError(f"Stopped at t = {time:.6g}: {reason}", time)


def too_many_events(most: int, time: float) -> RunawayError:
    return stopped(time, f"{most:,} events have fired. Check the units of the rates, or raise max_events")


def check_gelation(counts: np.ndarray, sizes: np.ndarray, largest_at_start: float, time: float) -> bool:
    """Raise on a gel, and return whether one is near. ``counts`` are those at the grid's ``sizes``."""
    occupied = np.flatnonzero(counts)
    if not len(occupied):
        return False
    largest, total = sizes[occupied[-1]], counts @ sizes
    share = max(_GEL_SHARE, _GEL_MEAN_VOLUMES / counts.sum())
    if largest > max(share * total, _GEL_GROWTH * largest_at_start):
        raise stopped(
            time,
            f"one particle holds {largest / total:.0%} of the volume. That is gelation, or a distribution "
            "too wide for the sample. End earlier, use more particles, or pass resample=False for a "
            "finite system",
        )
    return bool(largest > _NEAR_GEL * share * total)


def check_overflow(rules: Rules, particles: int, time: float) -> None:
    """Raise before the sum of the rates overflows, which would stop the clock without firing any event."""
    tables = (rules.kernels, rules.breakage, rules.mechanisms["birth_rate"])
    fastest = max(float(table.max(initial=0.0)) for table in tables)
    if fastest * float(rules.mechanisms["scale"].max(initial=1.0)) * (particles + 1) ** 2 > _LARGEST_RATE:
        raise stopped(time, f"a rate of {fastest:.3g} is too large to sum. Check the units of the rates")
