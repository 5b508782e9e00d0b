"""Solve a problem as the Ipopt executable would, so that our answer is never worse than its answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_acp.problem.feasibility import Scaling
from pyomo_acp.problem.problem import Candidate, Region
from pyomo_acp.subsolvers.nlp.ipopt import SHORT_SOLVE, STUCK
from pyomo_acp.subsolvers.nlp.refinement import Refiner, is_as_good

_IPOPT_VIOLATION = 1e-4  # Ipopt's own default
_IPOPT_RELAXATION = 1e-8  # of the bounds, likewise
_LOST = ("Infeasible_Problem_Detected", *STUCK)


def solve(refiner: Refiner, start: np.ndarray, region: Region, options: Mapping[str, Any]) -> tuple[Candidate, str]:
    """Solve with Ipopt's own defaults and in the user's units. Also gives its status.

    It relaxes the bounds a little. Its point is then moved inside them, unless no point there meets the rows.
    Where it gets lost, it has a second try with the model scaled by its own terms.
    """
    defaults = {"bound_relax_factor": _IPOPT_RELAXATION, "constr_viol_tol": max(_IPOPT_VIOLATION, refiner.tolerance)}
    options = {**defaults, **options, **refiner.users_options}
    if refiner.follows_suffix:
        options["nlp_scaling_method"] = "none"
    found, status = _solve_relaxed(refiner, start, region, options, _users_scaling(refiner))
    if not found.converged and status in _LOST:
        retry = {"max_iter": SHORT_SOLVE} | options | {"nlp_scaling_method": "none"}
        again, last_status = _solve_relaxed(refiner, start, region, retry, _scaling_by_terms(refiner, start))
        if again.converged and (found.violation > refiner.tolerance or is_as_good(again, found)):
            found, status = again, last_status
    return found, status


def _solve_relaxed(
    refiner: Refiner, start: np.ndarray, region: Region, options: Mapping[str, Any], scaling: Scaling | None
) -> tuple[Candidate, str]:
    outcome = refiner.ipopt.solve(start, region, options, scaling)
    found = refiner.judge(outcome, region)
    is_inequality = region.row_lower < region.row_upper
    leans = (found.point != outcome.point).any() or (found.excess[is_inequality] > 0).any()
    if leans or not refiner.is_exact(found, region):
        found = refiner.refined(found, outcome, region)
    return found, outcome.status


def _scaling_by_terms(refiner: Refiner, point: np.ndarray) -> Scaling:
    """The factors that bring the large variables, and the terms of the large rows, to 1 at this point."""
    largest, _ = refiner.problem.feasibility.sizes(refiner.problem.inputs(point))
    outputs, variables = (1 / np.clip(np.nan_to_num(np.abs(each)), 1.0, 1e20) for each in (largest, point))
    return Scaling(float(outputs[0]), variables, outputs[1:])


def _users_scaling(refiner: Refiner) -> Scaling | None:
    """The factors that undo ours, or with ``user-scaling`` those of the suffix."""
    if refiner.problem.tolerances is None:
        return None
    objective, variables, rows = refiner.problem.tolerances.applied
    suffix = refiner.problem.scaling
    undoing = Scaling(1 / objective, 1 / variables, 1 / rows)
    return suffix.completed_by(undoing) if refiner.follows_suffix and suffix is not None else undoing
