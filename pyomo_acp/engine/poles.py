"""Find out whether a point sits at a pole of the model."""

import dataclasses

import numpy as np

from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.operations import Op
from pyomo_acp.problem.problem import Problem
from pyomo_acp.reduce.propagation import Propagator

_NEAR = 1e-7  # of a variable's size
_STEEP = 1e10  # the slope of tan or atanh that near to a pole


def is_near_a_pole(problem: Problem, point: np.ndarray, budget: Budget) -> bool:
    """Whether a denominator or a logarithm's argument that is in use reaches 0 beside the point, within the bounds."""
    tape, point = problem.tape, problem.nearest(np.nan_to_num(point))
    radius = np.where(problem.integer, 0.0, _NEAR * np.maximum(np.abs(point), 1.0))
    lower, upper = np.maximum(point - radius, problem.lower), np.minimum(point + radius, problem.upper)
    low, high = Propagator(dataclasses.replace(problem, lower=lower, upper=upper), budget, use_rows=False).root
    reaches_zero = (low <= 0) & (high >= 0)
    linearisation = problem.feasibility.terms.linearisation
    linearisation.move_to(point)
    is_in_use = linearisation.gradient(np.ones(len(tape.outputs)))[1] > 0
    is_singular = (tape.op == Op.DIV) & reaches_zero[tape.right]
    is_singular |= np.isin(tape.op, (Op.LOG, Op.LOG10)) & reaches_zero[tape.left]
    is_singular |= (tape.op == Op.POW) & reaches_zero[tape.left] & (low[tape.right] < 0)
    is_singular |= np.isin(tape.op, (Op.TAN, Op.ATANH)) & (np.abs(linearisation.in_left) > _STEEP)
    return bool((is_singular & is_in_use).any())
