"""Check points against the user's own model, by Pyomo's arithmetic and not by ours."""

import heapq
import math
from typing import Any, NamedTuple

from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.read.model import Reading
from pyomo_acp.read.values import Values
from pyomo_acp.read.violations import violation

_WORST_SHOWN = 5


class Verified(NamedTuple):
    candidate: Candidate
    assignment: list[tuple[Any, float]]  # the user's own variables
    objective: float  # in the user's sense; 0 without an objective
    violation: float
    worst: list[tuple[str, float]]  # the most violated components by name


def verify(reading: Reading, candidate: Candidate, tolerance: float) -> Verified:
    assignment = reading.assignment(candidate.point)
    values = Values({id(variable): value for variable, value in assignment})
    objective = 0.0 if reading.objective is None else values(reading.objective.expr)
    violations = [(violation(statement, values), statement.component) for statement in reading.statements]
    if not math.isfinite(objective):
        violations.append((math.inf, reading.objective))
    for variable, value in assignment:
        lower, upper = (None, None) if variable.is_logical_type() else variable.bounds
        excess = max(0.0 if lower is None else lower - value, 0.0 if upper is None else value - upper)
        if excess > 0:
            violations.append((excess, variable))
    worst = heapq.nlargest(_WORST_SHOWN, violations, key=lambda pair: pair[0])
    own = [(reading.original(variable), value) for variable, value in assignment]
    return Verified(
        candidate,
        [(variable, value) for variable, value in own if variable is not None],
        objective,
        float(worst[0][0]) if worst else 0.0,
        [(component.name, amount) for amount, component in worst if amount > tolerance],
    )


def verify_all(reading: Reading, optima: list[Candidate], tolerance: float, budget: Budget) -> list[Verified]:
    """Those that pass, as far as the time allows. If none does, the first one alone."""
    passed: list[Verified] = []
    first = None
    for candidate in optima:
        if passed and budget.seconds_left() < -0.1:
            break
        checked = verify(reading, candidate, tolerance)
        first = first or checked
        if checked.violation <= tolerance:
            passed.append(checked)
    return passed or ([first] if first else [])
