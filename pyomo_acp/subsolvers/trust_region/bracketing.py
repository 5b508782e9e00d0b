"""Meet an equality on an output that is too rough to model, by a root search between calls on either side of it."""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_acp.problem.problem import Candidate, Region
from pyomo_acp.subsolvers.trust_region.models import BlackBoxModels

_MOST_CALLS = 40
_OVERSHOOTS = (2.0, 8.0, 32.0, 128.0)  # times the step that should just reach the equality


def bracket(models: BlackBoxModels, centre: Candidate, seen: Sequence[Candidate], region: Region) -> Candidate:
    """A point near the centre that meets its one broken row, or else the centre. ``seen`` are points near it."""
    broken = np.flatnonzero(centre.excess > models.tolerance * centre.units)
    if len(broken) != 1 or not np.isfinite(width := (region.row_upper - region.row_lower)[broken[0]]):
        return centre
    row = broken[0]

    def miss(candidate: Candidate) -> float:
        return float(candidate.levels[row] - region.row_lower[row] - 0.5 * width)

    near, far = centre, _across(models, centre, seen, miss, region)
    if far is None:
        return centre
    near_miss, far_miss = miss(near), miss(far)
    for _ in range(_MOST_CALLS):  # the Illinois method
        if models.is_stopped or not near_miss * far_miss < 0:
            break
        near_before = near
        near = models.visit(near.point + near_miss / (near_miss - far_miss) * (far.point - near.point), region)
        if near.excess[row] <= models.tolerance * near.units[row]:
            return near if near.violation <= models.tolerance else centre
        far, far_miss = (near_before, near_miss) if miss(near) * near_miss < 0 else (far, 0.5 * far_miss)
        near_miss = miss(near)
    return centre


def _across(
    models: BlackBoxModels,
    centre: Candidate,
    seen: Sequence[Candidate],
    miss: Callable[[Candidate], float],
    region: Region,
) -> Candidate | None:
    """The nearest point on the other side of the equality. If none was seen, go on the way that the descent came."""
    if others := [each for each in seen if miss(each) * miss(centre) < 0]:
        return min(others, key=lambda each: models.distance(centre, each))
    farthest = max(seen, key=lambda each: abs(miss(each)))
    if abs(miss(farthest)) <= abs(miss(centre)):
        return None
    step = (centre.point - farthest.point) * miss(centre) / (miss(farthest) - miss(centre))
    for overshoot in _OVERSHOOTS:
        found = models.visit(np.clip(centre.point + overshoot * step, region.lower, region.upper), region)
        if miss(found) * miss(centre) < 0:
            return found
    return None
