"""Random numbers from a state that is one array entry, so a method's whole state is plain data."""

import math

import numpy as np

from pyomo_acp.runtime.jit import helper

_STEP, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


@helper
def uniform(random: np.ndarray) -> float:
    """A random number in [0, 1), by SplitMix64 (Steele, Lea and Flood, 2014)."""
    random[0] += _STEP
    bits = random[0]
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@helper
def below(random: np.ndarray, count: int) -> int:
    """A random whole number from 0 to ``count - 1``."""
    return int(uniform(random) * count)


@helper
def other_than(random: np.ndarray, count: int, excluded: int) -> int:
    drawn = below(random, count - 1)
    return drawn + 1 if drawn >= excluded else drawn


@helper
def normal(random: np.ndarray) -> float:
    while True:
        a, b = 2.0 * uniform(random) - 1.0, 2.0 * uniform(random) - 1.0
        square = a * a + b * b
        if 0.0 < square < 1.0:
            return a * math.sqrt(-2.0 * math.log(square) / square)


@helper
def shuffle(random: np.ndarray, items: np.ndarray, count: int) -> None:
    for k in range(count - 1, 0, -1):
        other = below(random, k + 1)
        items[k], items[other] = items[other], items[k]
