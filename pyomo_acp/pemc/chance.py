"""Random numbers inside kernels: SplitMix64 (Steele, Lea and Flood, 2014).

Its state is one word in an array, so a run owns its stream whichever thread it is on, and a draw is
inlined where a NumPy generator would cost a call.
"""

import math

import numpy as np

from pyomo_acp.runtime.jit import helper

GOLDEN_STEP = np.uint64(0x9E3779B97F4A7C15)


@helper
def scramble(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@helper
def bits(stream: np.ndarray) -> np.uint64:
    stream[0] += GOLDEN_STEP
    return scramble(stream[0])


@helper
def fraction(word: np.uint64) -> float:
    """A word as a number in [0, 1), far enough below 1 that a product with it rounds to less than the other factor."""
    return float(np.int64(word >> np.uint64(12))) * 2.0**-52


@helper
def uniform(stream: np.ndarray) -> float:
    return fraction(bits(stream))


@helper
def exponential(stream: np.ndarray) -> float:
    return -math.log(1.0 - uniform(stream))


@helper
def below(stream: np.ndarray, count: int) -> int:
    return int(uniform(stream) * count)


@helper
def poisson(stream: np.ndarray, mean: float) -> int:
    """A Poisson count, by multiplying uniform numbers, so for a mean of a few hundred at most."""
    floor = math.exp(-mean)
    count = 0
    product = uniform(stream)
    while product > floor:
        count += 1
        product *= uniform(stream)
    return count
