"""Call the black boxes at several points at once, and offer each result."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.problem.problem import Candidate


def offer_each(context: Context, points: Sequence[np.ndarray], found_by: str) -> Iterator[Candidate]:
    """Evaluate points of the reduced space in order, until one ends the run. No more go out than can be paid for."""
    while points and context.incumbent.stop is None:
        count = max(context.budget.evaluations_left() // len(context.kind.callees), 1)
        with contextlib.closing(context.reduced_space.each(points[:count])) as candidates:
            for candidate in candidates:
                context.incumbent.offer(candidate, found_by)
                yield candidate
                if context.incumbent.stop is not None:
                    return
        points = points[count:]
