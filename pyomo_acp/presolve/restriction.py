"""Fix some variables of a problem, which leaves a smaller one: the neighbourhood of a large-neighbourhood search."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.problem.calls import Call
from pyomo_acp.problem.feasibility import Scaling
from pyomo_acp.problem.problem import Problem


class Restricted(NamedTuple):
    problem: Problem
    fixed: np.ndarray

    def presolved_point(self, point: np.ndarray) -> np.ndarray:
        return point[np.isnan(self.fixed)]

    def original_point(self, point: np.ndarray) -> np.ndarray:
        whole = self.fixed.copy()
        whole[np.isnan(whole)] = point
        return whole


def restrict(problem: Problem, fixed: np.ndarray, feas_tol: float) -> Restricted | None:
    """The problem in the variables for which ``fixed`` is NaN. The results of calls always stay.

    Rows that have no free variable left are dropped. If one of those does not hold, there is no such problem.
    """
    fixed = np.where(problem.is_result, math.nan, fixed)
    is_free, build = np.isnan(fixed), TapeBuilder()
    variables = [build.input() if math.isnan(value) else build.constant(value) for value in fixed.tolist()]
    objective, *rows = build.call(problem.tape, variables)
    is_kept = np.array([node not in build.known for node in rows], dtype=bool)
    for call in problem.calls:
        is_kept[call.arguments] = True
    levels = np.array([build.known.get(node, 0.0) for node in rows])
    excess, units, *_ = problem.feasibility.measure(np.nan_to_num(fixed), levels)
    if not (is_kept | (excess <= feas_tol * units)).all():
        return None
    inputs, outputs = np.array(variables)[is_free].tolist(), np.array(rows, dtype=int)[is_kept].tolist()
    new_variable, new_row, suffix = np.cumsum(is_free) - 1, np.cumsum(is_kept) - 1, problem.scaling
    smaller = Problem(
        build.finish(inputs, [objective, *outputs]),
        **{name: getattr(problem, name)[is_free] for name in ("lower", "upper", "integer", "start", "series")},
        row_lower=problem.row_lower[is_kept],
        row_upper=problem.row_upper[is_kept],
        decisions=problem.decisions[is_free],
        scaling=suffix and Scaling(suffix.objective, suffix.variables[is_free], suffix.rows[is_kept]),
        calls=tuple(Call(source, new_row[given], new_variable[results]) for source, given, results in problem.calls),
        partitions=tuple(new_variable[partition] for partition in problem.partitions if is_free[partition].all()),
    )
    return Restricted(smaller, fixed)
