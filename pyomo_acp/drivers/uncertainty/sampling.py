"""Sampling schemes on the unit cube: Monte Carlo, Latin hypercube, Sobol and Hammersley."""

import math

import numpy as np
from scipy.stats import qmc

_EDGE = 1e-12  # a quantile function is infinite at 0 and 1
_PLAIN_DIMENSIONS = 6  # beyond these, the digits of neighbouring primes move together unless they are scrambled


def unit_sample(
    scheme: str, count: int, dimension: int, generator: np.random.Generator, is_first: bool = True
) -> np.ndarray:
    """Draw ``count`` points. Hammersley's are the same for every seed, so all but a run's first set are scrambled."""
    if scheme == "monte_carlo":
        points = generator.random((count, dimension))
    elif scheme in ("lhs", "median_lhs"):
        points = qmc.LatinHypercube(dimension, scramble=scheme == "lhs", seed=generator).random(count)
    elif scheme == "sobol":
        points = qmc.Sobol(dimension, seed=generator).random_base2(math.ceil(math.log2(count)))[:count]
    else:
        scramble = not is_first or dimension > _PLAIN_DIMENSIONS
        digits = qmc.Halton(max(dimension - 1, 1), scramble=scramble, seed=generator).random(count + 1)[1:]
        points = 1 - np.column_stack([(np.arange(count) + 0.5) / count, digits])[:, :dimension]
    return np.clip(points, _EDGE, 1 - _EDGE)
