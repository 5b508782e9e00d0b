"""Fractional diving (Bonami and Goncalves, 2012) that keeps what the method changed, and lets the rest adapt to it."""

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.subsolvers.local_solver import AFTER_BRANCHING

_MOST_SOLVES = 6
_WHOLE = 1e-4
_MOST_KEPT_AT_FIRST = 0.3  # the share of the integers that stay as drawn, where there is no earlier trial
_KEPT = (0.2, 0.8)  # and the range of that share among those that the method did not change
_ROUNDED_PARTS = 3  # a third of the fractional integers are rounded at a time
# The largest go first, and mostly up: a fraction often stands for a unit that is needed.
_DISORDER, _UPWARD_BIAS = 0.3, 0.5


def kept_integers(context: Context, changed: np.ndarray | None) -> np.ndarray:
    """The integers that stay as the trial has them, those that the method changed first."""
    integers, generator = context.subnlp.integers, context.random
    keys = generator.random(len(integers))
    if changed is None:
        return integers[np.argsort(keys)][: int(_MOST_KEPT_AT_FIRST * generator.random() * len(integers))]
    count = int(changed[integers].sum())
    return integers[np.argsort(keys - changed[integers])][
        : count + int(generator.uniform(*_KEPT) * (len(integers) - count))
    ]


def dive(context: Context, point: np.ndarray, found_by: str, changed: np.ndarray | None) -> Candidate:
    """Complete a trial from the relaxation. ``changed`` marks the variables that the method has just moved."""
    integers, generator, point = context.subnlp.integers, context.random, point.copy()
    kept = kept_integers(context, changed)
    count, ranges = context.propagator.fix(point, kept)
    if count < len(kept):
        _, ranges = context.propagator.fix(point, kept[: count // 2])
    for number in range(_MOST_SOLVES):
        is_open = ranges.lower[integers] < ranges.upper[integers]
        if not is_open.any():
            break
        relaxed = context.relaxation.solve(point, ranges, AFTER_BRANCHING if number else context.subnlp.tuning())
        point, fractions = relaxed.point.copy(), relaxed.point[integers] % 1
        is_fractional = is_open & (np.minimum(fractions, 1 - fractions) > _WHOLE)
        if relaxed.violation > _WHOLE or not is_fractional.any():
            break
        order = np.argsort(-(fractions + _DISORDER * generator.random(len(integers)))[is_fractional])
        chosen = integers[is_fractional][order[: max(len(order) // _ROUNDED_PARTS, 1)]]
        point[chosen] = np.ceil(point[chosen] - _UPWARD_BIAS * generator.random(len(chosen)))
        wanted = np.concatenate([integers[~is_open], chosen])
        count, narrower = context.propagator.fix(point, wanted)
        if count < len(wanted):
            break
        ranges = narrower
    return context.subnlp.solve(point, found_by, 2.0 * (ranges.lower == ranges.upper) + (point > 0.01))
