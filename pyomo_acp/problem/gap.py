"""The gap between an objective and a proved bound."""

import math

USUAL_GAP = 1e-4  # that counts as closed, unless the user gives another
LEAST_GAP = 1e-6  # the accuracy of a local solve and of HiGHS, so no smaller one can be shown
_LEAST_OBJECTIVE = 0.01  # near 0 the gap is absolute


def gap_between(objective: float, bound: float) -> float:
    """The relative gap. It is infinite unless there are both a point and a bound."""
    if not (math.isfinite(objective) and math.isfinite(bound)):
        return math.inf
    return abs(objective - bound) / max(abs(objective), _LEAST_OBJECTIVE)


def closing_bound(objective: float, gap: float) -> float:
    """The least bound that leaves a minimised objective this gap."""
    return objective - gap * min(max(abs(objective), _LEAST_OBJECTIVE), 1e300)


def wanted_gap(option: float | None) -> float:
    return USUAL_GAP if option is None else max(option, LEAST_GAP)
