"""Judge the point that another solver left in a model, whatever that solver says of it."""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct

from pyomo_acp.read.statements import contents
from pyomo_acp.read.values import Values
from pyomo_acp.read.violations import violation


class _CallingValues(Values):
    """There is no record of a peer's calls to external functions, so they are made again."""

    def shortcut(self, node: Any) -> float | None:
        return None


def variables(model: Any, ctype: type = pyo.Var) -> list[Any]:
    return list(model.component_data_objects(ctype, descend_into=(pyo.Block, Disjunct)))


def fractional_integer(model: Any, tolerance: float) -> str | None:
    for variable in variables(model):
        level = variable.value
        if variable.is_integer() and level is not None and abs(math.remainder(level, 1.0)) > tolerance:
            return str(variable.name)
    return None


def check_point(model: Any, tolerance: float) -> tuple[float, float]:
    """The objective, and the largest violation of a row, a bound or integrality. Near-integers are rounded."""
    amounts = [0.0]
    for variable in variables(model):
        level = variable.value
        if level is None:
            continue
        if not math.isfinite(level):
            return math.nan, math.inf
        if variable.is_integer():
            amounts.append(abs(level - round(level)))
            if amounts[-1] <= tolerance:
                variable.set_value(round(level), skip_validation=True)
        lower, upper = variable.bounds
        amounts += [0.0 if lower is None else lower - level, 0.0 if upper is None else level - upper]
    found, values = contents(model), _CallingValues({})
    amounts += [violation(statement, values) for statement in found.statements]
    objective = values(found.objectives[0].expr) if found.objectives else 0.0
    is_defined = math.isfinite(objective) and not any(map(math.isnan, amounts))
    return objective, max(amounts) if is_defined else math.inf
