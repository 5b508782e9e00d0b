"""Complete a trial's integers from the relaxation: keep what the method changed, and let the rest adapt to it."""

import numpy as np

from pyomo_acp.heuristics.context import Run
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.subsolvers.local_solver import AFTER_BRANCHING

_MOST_SOLVES = 6
_WHOLE = 1e-4


def _kept(run: Run, changed: np.ndarray | None) -> np.ndarray:
    """The integers that stay as the trial has them, those that the method changed first."""
    integers, generator = run.polisher.integers, run.generator
    keys = generator.random(len(integers))
    if changed is None:
        return integers[np.argsort(keys)][: int(0.3 * generator.random() * len(integers))]
    count = int(changed[integers].sum())
    return integers[np.argsort(keys - changed[integers])][
        : count + int(generator.uniform(0.2, 0.8) * (len(integers) - count))
    ]


def dive(run: Run, point: np.ndarray, source: str, changed: np.ndarray | None) -> Candidate:
    integers, generator, point = run.polisher.integers, run.generator, point.copy()
    kept = _kept(run, changed)
    count, ranges = run.propagator.fix(point, kept)
    if count < len(kept):
        _, ranges = run.propagator.fix(point, kept[: count // 2])
    for number in range(_MOST_SOLVES):
        is_open = ranges.lower[integers] < ranges.upper[integers]
        if not is_open.any():
            break
        relaxed = run.relax(point, ranges, AFTER_BRANCHING if number else run.polisher.tuning())
        point, fractions = relaxed.point.copy(), relaxed.point[integers] % 1
        is_fractional = is_open & (np.minimum(fractions, 1 - fractions) > _WHOLE)
        if relaxed.violation > _WHOLE or not is_fractional.any():
            break
        # A third at a time, and mostly upwards: a fraction often stands for a unit that is needed.
        order = np.argsort(-(fractions + 0.3 * generator.random(len(integers)))[is_fractional])
        chosen = integers[is_fractional][order[: max(len(order) // 3, 1)]]
        point[chosen] = np.ceil(point[chosen] - 0.5 * generator.random(len(chosen)))
        wanted = np.concatenate([integers[~is_open], chosen])
        count, narrower = run.propagator.fix(point, wanted)
        if count < len(wanted):
            break
        ranges = narrower
    return run.polisher.polish(point, source, 2.0 * (ranges.lower == ranges.upper) + (point > 0.01))
