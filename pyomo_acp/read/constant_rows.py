"""Judge fixed variables, and requirements whose variables are all fixed, by the same measure as any other row."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo import core

from pyomo_acp.errors import ModelError
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.problem.feasibility import Bounds, Feasibility, Scaling, Tolerances, unit_of_a_limit
from pyomo_acp.read.draft import Draft, ProvedInfeasible, Row
from pyomo_acp.read.expressions import ExpressionReader
from pyomo_acp.read.sides import constraint_sides
from pyomo_acp.read.values import Values


def _unit(constraint: Any, tolerance: float) -> float:
    """The unit of a constant row. The reader folded its terms into one number, so they are read again, apart."""
    build, values, inputs = TapeBuilder(), Values({}), dict[int, float]()

    def as_input(node: Any) -> int | None:
        if not (node.is_variable_type() or hasattr(node, "_fcn")):
            return None
        inputs[added := build.input()] = values(node)
        return added

    read = ExpressionReader(build, lambda variable: build.undefined, as_input)
    sides = constraint_sides(constraint)
    outputs = [build.zero, *(read(each.body) for each in sides)]
    lower, levels, upper = np.array([list(map(values, each)) for each in sides]).T
    free = np.full(len(inputs), math.inf)
    neutral = Scaling(1.0, np.ones(len(inputs)), np.ones(len(sides)))
    feasibility = Feasibility(
        build.finish(list(inputs), outputs),
        Bounds(-free, free),
        np.zeros(len(inputs), dtype=bool),
        Bounds(lower, upper),
        Tolerances(tolerance, neutral),
        None,
    )
    return float(feasibility.measure(np.array(list(inputs.values())), levels).units.max())


def check_constant_row(row: Row, level: float, component: Any, tolerance: float) -> float:
    """Raise if the row, whose body is ``level``, is false. Returns the unit in which it was judged."""
    if math.isnan(level):
        raise ModelError("It is undefined at the values of its Params and fixed variables.")
    excess = max(row.lower - level, level - row.upper)
    unit = _unit(component, tolerance) if excess > 0 and component.ctype is core.Constraint else 1.0
    if excess > tolerance * unit:
        raise ProvedInfeasible(
            f"{component.ctype.__name__} '{component.name}' has no free variable and is false: "
            f"{level:g} is not between {row.lower:g} and {row.upper:g}."
        )
    return unit


def check_fixed_variables(draft: Draft, variables: Iterable[Any], tolerance: float) -> None:
    """Raise if a variable is fixed outside its bounds."""
    for variable in variables:
        lower, upper = draft.bounds(variable)
        slack = tolerance * unit_of_a_limit(max(abs(lower), abs(upper)))
        if not lower - slack <= variable.value <= upper + slack:
            raise ProvedInfeasible(
                f"Variable '{variable.name}' is fixed at {variable.value:g}, outside its bounds "
                f"{lower:g} and {upper:g}. Change the value or the bounds."
            )
