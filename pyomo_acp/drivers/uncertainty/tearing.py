"""Choose the states that Newton's method solves for, where eliminating the others would magnify its errors.

A loop of weakly coupled states can be solved backwards from one of them, but each link then divides by the coupling.
Keeping more states is to that what multiple shooting is to single shooting.
"""

import dataclasses

import numpy as np

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.presolve.elimination import Reduction, eliminate
from pyomo_acp.presolve.fbbt import Propagator
from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.budget import Budget

MOST_TEARS = 60  # their Jacobian is dense
SMALL_STATE = 1e-4  # below which a state's error counts as absolute
_NUDGE = 1e-7
_UNSTABLE = 1e4  # the gain from a tear's relative error to another state's, above which more states are kept
_GAINS = (1e1, 1e3, 1e5)  # that are then aimed at, in turn, until few enough states are needed


def reduced(square: Problem, budget: Budget) -> Reduction:
    return eliminate(square, Propagator(square, budget, use_rows=False).root, budget, True)


def _gains(square: Problem, reduction: Reduction, solution: np.ndarray) -> np.ndarray:
    """By variable, the most by which it magnifies the relative error of a tear, near a solution of the equations."""
    sizes, kept = np.abs(solution) + SMALL_STATE, reduction.kept
    nudges = np.diag(_NUDGE * sizes[kept])[~square.decisions[kept]]
    table = Evaluator(reduction.tape, Budget()).many(solution[kept] + np.vstack([0 * kept, nudges]))
    states = table[:, -len(solution) :]
    with np.errstate(invalid="ignore", over="ignore"):
        gains = (np.abs(states[1:] - states[0]) / (_NUDGE * sizes)).max(axis=0, initial=0.0)
    return np.where(np.isnan(gains), np.inf, gains)


def stabilised(square: Problem, reduction: Reduction, solution: np.ndarray, budget: Budget) -> Reduction:
    """The reduction itself if it is stable at this solution, or else one that keeps more states."""
    for most in _GAINS if _gains(square, reduction, solution).max() > _UNSTABLE else ():
        is_kept, trial = square.decisions.copy(), reduction
        while np.count_nonzero(~square.decisions[trial.kept]) <= MOST_TEARS:
            gains = _gains(square, trial, solution)
            is_kept[trial.kept] = True
            if not len(unstable := np.flatnonzero((gains > most) & ~is_kept)):
                return trial
            is_kept[unstable[np.argmin(gains[unstable])]] = True
            trial = reduced(dataclasses.replace(square, decisions=is_kept.copy()), budget)
    return reduction
