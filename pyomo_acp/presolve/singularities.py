"""Find out whether a point sits at a pole or at a kink of the model."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.slopes import linearise, pull_back
from pyomo_acp.presolve.fbbt import Propagator
from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.budget import Budget

_NEAR = 1e-7  # of a variable's size
_STEEP = 1e10  # the slope of tan or atanh that near to a pole


class Singularities(NamedTuple):
    has_pole: bool  # a denominator or a logarithm's argument reaches 0
    has_kink: bool  # an absolute value, a minimum, a maximum or a step changes its branch


def singularities_near(problem: Problem, point: np.ndarray, budget: Budget) -> Singularities:
    """What the operations that are in use do right beside the point, within the bounds."""
    tape, point = problem.tape, problem.nearest(np.nan_to_num(point))
    radius = np.where(problem.integer, 0.0, _NEAR * np.maximum(np.abs(point), 1.0))
    lower, upper = np.maximum(point - radius, problem.lower), np.minimum(point + radius, problem.upper)
    low, high = Propagator(dataclasses.replace(problem, lower=lower, upper=upper), budget, use_rows=False).root
    linearisation = problem.feasibility.linearisation
    linearise(linearisation, point)
    pull_back(linearisation, np.ones(len(tape.outputs)))
    is_in_use, reaches_zero, varies = linearisation.slope_sizes > 0, (low <= 0) & (high >= 0), low < high

    def among(*operations: Op) -> np.ndarray:
        return np.isin(tape.op, operations) & is_in_use

    poles = among(Op.DIV) & reaches_zero[tape.right]
    poles |= among(Op.LOG, Op.LOG10) & reaches_zero[tape.left]
    poles |= among(Op.POW) & reaches_zero[tape.left] & (low[tape.right] < 0)
    poles |= among(Op.TAN, Op.ATANH) & (np.abs(linearisation.in_left) > _STEEP)
    kinks = among(Op.ABS) & (reaches_zero & varies)[tape.left]
    overlap = (low[tape.left] <= high[tape.right]) & (low[tape.right] <= high[tape.left])
    kinks |= among(Op.MIN, Op.MAX) & varies & overlap
    kinks |= np.isin(tape.op, (Op.LE, Op.LT, Op.FLOOR, Op.CEIL)) & varies
    return Singularities(bool(poles.any()), bool(kinks.any()))
