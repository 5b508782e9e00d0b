"""Follow an optimum to where a change of the problem's numbers has moved it."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_acp.problem.problem import Candidate, Multipliers, Region
from pyomo_acp.subsolvers.local_solver import AFTER_BRANCHING
from pyomo_acp.subsolvers.nlp.interior import InteriorPoint
from pyomo_acp.subsolvers.nlp.refinement import Refiner

_ABOUT_THE_LOG = {"print_level", "sb"}
_MOST_ITERATIONS = 30  # a warm start that needs more is no better than a cold one
_MOST_EVALUATIONS = 100  # likewise, for our method
_TUNING = AFTER_BRANCHING  # with a smaller barrier our method gives up more often
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_WARM = {"mu_init": 1e-6} | {f"warm_start_{name}": 1e-6 for name in _PUSHES}


def solve(
    refiner: Refiner,
    interior: Callable[[], InteriorPoint | None],
    start: np.ndarray,
    guess: Multipliers,
    region: Region,
    options: Mapping[str, Any],
) -> tuple[Candidate, str] | None:
    """The new optimum and Ipopt's status, or None unless it passes the tight test of optimality.

    Our interior-point method has ended before Ipopt has begun, so it goes first unless the user steers Ipopt.
    """
    if os.path.exists(options["option_file_name"]):  # it may say anything about how to start
        return None
    method = interior() if refiner.users_options.keys() <= _ABOUT_THE_LOG and not refiner.follows_suffix else None
    if method is not None:
        tolerance, parameters = refiner.solver_tolerance, refiner.problem.parameters
        outcome = method.solve(start, region, _TUNING, tolerance, parameters, most_runs=_MOST_EVALUATIONS)
        if refiner.is_exact(found := refiner.judge(outcome, region), region):
            return found, ""
    options = refiner.options({**options, **_WARM})
    options["max_iter"] = min(options.get("max_iter", _MOST_ITERATIONS), _MOST_ITERATIONS)
    outcome = refiner.ipopt.solve(start, region, options, guess=guess, is_repeated=True)
    found = refiner.judge(outcome, region)
    return (found, outcome.status) if refiner.is_exact(found, region) else None
