"""The first-order optimality conditions, tested in a form that no scaling of the model or by a solver changes."""

import numpy as np

from pyomo_acp.problem.problem import Candidate, Multipliers, Problem, Region

ACCURACY = 1e-4
_LEAST_OBJECTIVE = 1e-2
_CANCELLATION = 1e-2  # times the accuracy, the share of a slope's terms that may be left over
_LAST_DIGITS = 1e-12


def is_stationary(
    problem: Problem, candidate: Candidate, multipliers: Multipliers, region: Region, accuracy: float
) -> bool:
    """Whether no variable and no row promises more than the share ``accuracy`` of the objective.

    A variable promises the Lagrangian's slope times the distance that it can go downhill, up to its own size. A row
    promises its multiplier times its distance from the bound that the multiplier belongs to.
    """
    point, levels, prices = candidate.point, candidate.levels, multipliers.rows
    allowed = accuracy * max(abs(candidate.objective), _LEAST_OBJECTIVE)
    slack = np.where(prices > 0, levels - region.row_lower, region.row_upper - levels)
    slack = np.minimum(slack, np.maximum(np.abs(levels), 1.0))
    if not (np.abs(prices) * np.where(candidate.excess < 0, slack, 0.0) <= allowed).all():
        return False

    linearisation, weights, n = problem.feasibility.terms.linearisation, np.append(1.0, -prices), len(point)
    linearisation.move_to(problem.inputs(point))
    slopes, sizes = (part[:n] for part in linearisation.gradient(weights))
    reach = np.where(slopes > 0, point - region.lower, region.upper - point)
    reach = np.clip(reach, 0.0, np.maximum(np.abs(point), 1.0))
    unexplained = np.abs(slopes) - _CANCELLATION * accuracy * sizes
    if (unexplained * reach <= allowed).all():
        return True
    # In a steep valley no floating-point number has a slope of 0. It is enough that the next ones have the other sign.
    linearisation.move_to(point - np.sign(slopes) * np.minimum(_LAST_DIGITS * np.abs(point), 0.5 * reach))
    unexplained -= np.abs(linearisation.gradient(weights)[0][:n] - slopes)
    is_at_a_pole = not abs(linearisation.values[problem.tape.outputs[0]] - candidate.objective) <= allowed
    return bool((unexplained * reach <= allowed).all()) and not is_at_a_pole
