"""Follow an optimum to where a change of the problem's numbers has moved it."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_acp.problem.problem import Candidate, Multipliers, Region
from pyomo_acp.subsolvers.nlp.refinement import Refiner

_MOST_ITERATIONS = 30  # a warm start that needs more is no better than a cold one
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_WARM = {"mu_init": 1e-6} | {f"warm_start_{name}": 1e-6 for name in _PUSHES}


def solve(
    refiner: Refiner, start: np.ndarray, guess: Multipliers, region: Region, options: Mapping[str, Any]
) -> tuple[Candidate, str] | None:
    """The new optimum and Ipopt's status, or None unless it passes the tight test of optimality."""
    if os.path.exists(options["option_file_name"]):  # it may say anything about how to start
        return None
    options = refiner.options({**options, **_WARM})
    options["max_iter"] = min(options.get("max_iter", _MOST_ITERATIONS), _MOST_ITERATIONS)
    outcome = refiner.ipopt.solve(start, region, options, guess=guess, is_repeated=True)
    found = refiner.judge(outcome, region)
    return (found, outcome.status) if refiner.is_exact(found, region) else None
