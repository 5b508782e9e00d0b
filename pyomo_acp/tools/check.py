"""Judge the point that another solver left in a model, whatever that solver says of it."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.presolve.scaling import scale
from pyomo_acp.read.domains import outside_domain
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.inventory import inventory, requiring_blocks
from pyomo_acp.read.model import read_model
from pyomo_acp.read.values import Values
from pyomo_acp.read.violations import violation
from pyomo_acp.runtime.budget import Budget


class _CallingValues(Values):
    """Evaluates expressions and calls their external functions, since a peer's calls were not recorded."""

    def shortcut(self, node: Any) -> float | None:
        return None


def variables(model: Any, ctype: type = pyo.Var) -> list[Any]:
    return list(model.component_data_objects(ctype, descend_into=(pyo.Block, Disjunct, *requiring_blocks())))


def fractional_integer(model: Any, tolerance: float) -> str | None:
    for variable in variables(model):
        level = variable.value
        if variable.is_integer() and level is not None and outside_domain(variable, level) > tolerance:
            return str(variable.name)
    return None


def _row_units(model: Any, tolerance: float) -> dict[int, float]:
    """By the id of each requirement, the unit in which our own answers are judged. Empty with calls."""
    try:
        reading = read_model(model, Budget(), tolerance)
    except (ValueError, ProvedInfeasible):
        return {}
    problem = reading.problem
    if problem.calls:
        return {}
    point, scaled = np.nan_to_num(problem.start), scale(problem, tolerance)
    candidate = scaled.original(scaled.candidate(point, Evaluator(problem.tape, Budget())(point)))
    return {key: finding.unit for key, finding in reading.findings(candidate).items()}


def check_point(model: Any, tolerance: float) -> tuple[float, float]:
    """The objective, and the largest violation of a row, a bound or a domain. Near-integers are rounded."""
    amounts = [0.0]
    for variable in variables(model):
        level = variable.value
        if level is None:
            continue
        if not math.isfinite(level):
            return math.nan, math.inf
        amounts.append(outside_domain(variable, level))
        if variable.is_integer() and amounts[-1] <= tolerance:
            variable.set_value(round(level), skip_validation=True)
        lower, upper = variable.bounds
        amounts += [0.0 if lower is None else lower - level, 0.0 if upper is None else level - upper]
    found, values = inventory(model), _CallingValues({})
    units = _row_units(model, tolerance)
    amounts += [violation(each, values) / units.get(id(each.component), 1.0) for each in found.statements]
    objective = values(found.objectives[0].expr) if found.objectives else 0.0
    is_defined = math.isfinite(objective) and not any(map(math.isnan, amounts))
    return objective, max(amounts) if is_defined else math.inf
