"""Choose the centre of a large neighbourhood, and which of its integers are freed."""

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.problem import Candidate

_CHANCE_OF_THE_BEST = 0.5  # as the centre; each next member of the pool is half as likely
_CHANCE_OF_A_RUN = 0.3  # of integers that were declared together, and so usually belong together
_CHANCE_OF_CROSSOVER = 0.3
_FAVOUR_NON_ZERO = 0.5  # most binaries are off, and freeing those alone changes nothing


def draw_centre(context: Context) -> Candidate:
    """A member of the pool, or the best point while that is empty."""
    pool, best = context.incumbent.pool, context.incumbent.best
    assert best is not None
    return pool[min(context.random.geometric(_CHANCE_OF_THE_BEST), len(pool)) - 1] if pool else best


def draw_order(context: Context, centre: np.ndarray) -> np.ndarray:
    """A key for each free integer, by mutation or by crossover (Rothberg, 2007). The lowest are to be freed."""
    integers, random, pool = context.subnlp.integers, context.random, context.incumbent.pool
    keys, style = random.random(len(integers)), random.random()
    if style < _CHANCE_OF_A_RUN:
        return np.roll(np.arange(len(integers)), random.integers(len(integers)))
    if style < _CHANCE_OF_A_RUN + _CHANCE_OF_CROSSOVER and pool:
        return keys - (centre[integers] != pool[random.integers(len(pool))].point[integers])
    return keys * np.where(centre[integers] != 0, _FAVOUR_NON_ZERO, 1.0)


def fixing_all_but(context: Context, centre: np.ndarray, keys: np.ndarray, count: float) -> Ranges:
    """The variables' ranges with the integers fixed at the centre, except so many with the lowest keys."""
    fixed = context.subnlp.integers[np.argsort(keys)[max(round(count), 1) :]]
    lower, upper = (bounds.copy() for bounds in context.propagator.variables)
    lower[fixed] = upper[fixed] = centre[fixed]
    return Ranges(lower, upper)
