"""By how much each kind of component is violated, judged on the Pyomo model alone."""

import math
from typing import Any

from pyomo import core
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity

from pyomo_acp.read.external import GreyBox, is_grey_box
from pyomo_acp.read.sides import Sides, complementarity_cases, constraint_sides
from pyomo_acp.read.statements import Statement
from pyomo_acp.read.values import Values


def outside(sides: list[Sides], values: Values) -> float:
    """The largest distance of a body from its bounds; infinite if one is undefined."""
    worst = 0.0
    for lower, body, upper in sides:
        level = values(body)
        if not math.isfinite(level):
            return math.inf
        worst = max(worst, values(lower) - level, level - values(upper))
    return worst


def sos_members(constraint: Any) -> list[Any]:
    return [variable for variable, _ in sorted(constraint.get_items(), key=lambda item: item[1])]


def sos_windows(constraint: Any, values: Values) -> list[float]:
    """For each run of members that may be non-zero, the largest member outside it."""
    sizes = [abs(values(variable)) for variable in sos_members(constraint)]
    level = constraint.level
    largest = sorted(range(len(sizes)), key=lambda k: -sizes[k])[: level + 1]
    return [
        next((sizes[k] for k in largest if not first <= k < first + level), 0.0)
        for first in range(max(len(sizes) - level, 0) + 1)
    ]


def violation(statement: Statement, values: Values) -> float:
    """How far a statement is from holding at these values; 0 where its Disjuncts are not selected."""
    component, ctype = statement.component, statement.component.ctype
    if ctype is Disjunct or not all(values(each.binary_indicator_var) for each in statement.scope or ()):
        return 0.0
    if ctype is Disjunction:
        count = sum(values(disjunct.binary_indicator_var) for disjunct in component.disjuncts)
        return abs(count - 1.0) if component.xor else max(1.0 - count, 0.0)
    if is_grey_box(ctype):
        box, results = GreyBox(component), values.answer(component)
        wanted = [*map(values, box.outputs), *[0.0] * box.n_equalities]
        if results is None:
            return math.inf
        return max((abs(a - b) for a, b in zip(wanted, results, strict=False)), default=0.0)
    if ctype is core.LogicalConstraint:
        return 0.0 if values(component.expr) == 1 else 1.0
    if ctype is core.SOSConstraint:
        return min(sos_windows(component, values))
    if ctype is Complementarity:
        return min(outside(case, values) for case in complementarity_cases(component))
    return outside(constraint_sides(component), values)
