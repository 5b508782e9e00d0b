"""The first-order optimality conditions, tested in a form that no scaling of the model or by a solver changes."""

import numpy as np

from pyomo_acp.expression.slopes import Linearisation, linearise, pull_back
from pyomo_acp.problem.problem import Candidate, Multipliers, Problem, Region
from pyomo_acp.runtime.jit import small_kernel

ACCURACY = 1e-4  # the share of the objective that a converged point may leave
_LEAST_OBJECTIVE = 1e-2  # a smaller one counts as this large
_CANCELLATION = 1e-2  # times the accuracy, the share of a slope's terms that may be left over
_LAST_DIGITS = 1e-12  # a relative step that is hardly more than rounding


@small_kernel
def _largest_promise(
    at: Linearisation, region: Region, weights: np.ndarray, leftover: float, doubts: np.ndarray
) -> float:
    """The largest first-order gain from one variable or row. Each slope may be off by its ``doubts``."""
    largest = 0.0
    for row in range(len(region.row_lower)):
        level, price = at.values[at.outputs[row + 1]], -weights[row + 1]
        slack = level - region.row_lower[row] if price > 0.0 else region.row_upper[row] - level
        if region.row_lower[row] < level < region.row_upper[row]:
            largest = max(largest, abs(price) * min(slack, max(abs(level), 1.0)))
    for j in range(len(region.lower)):
        value, slope = at.values[j], at.slopes[j]
        reach = min(value - region.lower[j] if slope > 0.0 else region.upper[j] - value, max(abs(value), 1.0))
        if reach > 0.0:
            largest = max(largest, (abs(slope) - leftover * at.slope_sizes[j] - doubts[j]) * reach)
    return largest


def is_stationary(
    problem: Problem, candidate: Candidate, multipliers: Multipliers, region: Region, accuracy: float
) -> bool:
    """Whether no variable and no row promises more than the share ``accuracy`` of the objective.

    A variable promises the Lagrangian's slope times the distance that it can go downhill, up to its own size. A row
    promises its multiplier times its distance from the bound that the multiplier belongs to.
    """
    at = problem.feasibility.linearisation
    inputs, count = problem.inputs(candidate.point), problem.n_variables
    weights = np.concatenate([[1.0], -multipliers.rows])
    leftover = _CANCELLATION * accuracy
    allowed = accuracy * max(abs(candidate.objective), _LEAST_OBJECTIVE)

    def slopes_at(point: np.ndarray) -> np.ndarray:
        linearise(at, point)
        pull_back(at, weights)
        return at.slopes[:count].copy()

    slopes = slopes_at(inputs)
    if _largest_promise(at, region, weights, leftover, np.zeros(count)) <= allowed:
        return True
    # In a steep valley no floating-point number has a slope of 0. It is enough that the next ones have the other sign.
    nudged = inputs.copy()
    downhill = 1 - np.sign(slopes) * np.sign(inputs[:count]) * _LAST_DIGITS
    nudged[:count] = np.clip(inputs[:count] * downhill, region.lower, region.upper)
    changed = slopes_at(nudged)
    if not abs(at.values[at.outputs[0]] - candidate.objective) <= allowed:  # as at a pole
        return False
    return bool(_largest_promise(at, region, weights, leftover, np.abs(changed - slopes_at(inputs))) <= allowed)
