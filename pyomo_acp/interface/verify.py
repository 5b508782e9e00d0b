"""Check points against the user's own model, by Pyomo's arithmetic and not by ours."""

import heapq
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.problem.incumbent import is_clear_gain
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.read.domains import outside_domain
from pyomo_acp.read.reading import Reading, RowFinding
from pyomo_acp.read.values import Values
from pyomo_acp.read.violations import violation
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.collector import without_collections
from pyomo_acp.subsolvers.simulation.simulator import Simulator

_WORST_SHOWN = 5
_UNSEEN = RowFinding(unit=1.0, violation=0.0)


class Verified(NamedTuple):
    candidate: Candidate
    assignment: list[tuple[Any, float]]  # the user's own variables
    objective: float  # in the user's sense; 0 without an objective
    violation: float
    worst: list[tuple[str, float]]  # the most violated components by name
    noise: Sequence[str] = ()  # those whose values are rounding noise


class _Course(NamedTuple):
    """A simulation by Sundials, at the model's own times."""

    variables: list[tuple[Any, float]]
    integrals: list[tuple[Any, float]]
    violations: list[tuple[float, Any]]


def _simulate(reading: Reading, candidate: Candidate, simulator: Simulator) -> _Course:
    assert reading.timetable is not None
    survey, dynamics = reading.timetable.survey, simulator.dynamics
    arguments = reading.simulation_arguments(candidate.point)
    table, peaks = simulator.quantities_at(dynamics.values(arguments), dynamics.own_times)
    columns = dict(zip(reading.timetable.quantities, table.T.tolist(), strict=True))
    variables = [
        (survey.members[key][time], level)
        for key, levels in columns.items()
        for time, level in zip(survey.times, levels, strict=True)
        if time in survey.members.get(key, ())
    ]
    if np.isnan(table[-1]).all():
        return _Course([], [], [(math.inf, f"the simulation over {dynamics.name}")])
    violations: list[tuple[float, Any]] = [(abs(level - each.value), each) for each, level in variables if each.fixed]
    violations += [
        (peak / path.unit if peak == peak else math.inf, path.name)
        for path, peak in zip(dynamics.paths, peaks.tolist(), strict=True)
    ]
    return _Course(variables, [(node, columns[key][-1]) for node, key in reading.timetable.integrals], violations)


def _outside(variable: Any, value: float) -> float:
    """The distance from the variable's bounds, or from its domain."""
    lower, upper = (None, None) if variable.is_logical_type() else variable.bounds
    below, above = 0.0 if lower is None else lower - value, 0.0 if upper is None else value - upper
    return max(below, above, outside_domain(variable, value))


def _requirements(
    reading: Reading, candidate: Candidate, values: Values, tolerance: float
) -> tuple[list[tuple[float, Any]], list[tuple[float, Any]]]:
    """The violation of each in its own unit, and again for those that hold only by rounding noise.

    Pyomo gives the amounts. Its arithmetic makes the same rounding errors as ours, so those are the search's to see.
    """
    findings, violations = reading.findings(candidate), []
    noise = [(candidate.objective_noise, reading.objective)] if candidate.objective_noise else []
    for statement in reading.statements:
        finding = findings.get(id(statement.component), _UNSEEN)
        violations.append((violation(statement, values) / finding.unit, statement.component))
        if violations[-1][0] <= tolerance < finding.violation and reading.timetable is None:
            noise.append((finding.violation, statement.component))
    return violations, noise


@without_collections()
def verify(reading: Reading, candidate: Candidate, tolerance: float, simulator: Simulator | None) -> Verified:
    course = _Course([], [], []) if simulator is None else _simulate(reading, candidate, simulator)
    assignment = [*reading.assignment(candidate.point), *(pair for pair in course.variables if not pair[0].fixed)]
    assignment = [pair for pair in {id(pair[0]): pair for pair in assignment}.values() if math.isfinite(pair[1])]
    known = {id(node): value for node, value in (*course.variables, *course.integrals, *assignment)}
    values = Values(known, reading.answers(candidate))
    objective = 0.0 if reading.objective is None else values(reading.objective.expr)
    objective += reading.sign * float(candidate.point[reading.costs].sum())
    violations, noise = _requirements(reading, candidate, values, tolerance)
    violations += noise
    if not math.isfinite(objective):
        violations.append((math.inf, "the objective" if reading.objective is None else reading.objective))
    if candidate.is_ruled_out:  # what needs a black box is unknown, not undefined
        violations = [pair for pair in violations if pair[0] < math.inf] or violations
    violations += [(_outside(variable, value), variable) for variable, value in assignment] + course.violations
    if candidate.estimate is not None and max((amount for amount, _ in violations), default=0.0) <= tolerance:
        violations.append((candidate.violation, "the margin for noise on fresh seeds"))
    worst = heapq.nlargest(_WORST_SHOWN, violations, key=lambda pair: pair[0])
    own = [(reading.original(variable), value) for variable, value in assignment]
    return Verified(
        candidate,
        [(variable, value) for variable, value in own if variable is not None],
        objective,
        max(float(worst[0][0]), 0.0) if worst else 0.0,
        [(getattr(culprit, "name", culprit), amount) for amount, culprit in worst if amount > tolerance],
        [culprit.name for _, culprit in noise],
    )


def verify_all(
    reading: Reading, optima: Sequence[Candidate], tolerance: float, budget: Budget, fallbacks: Sequence[Candidate] = ()
) -> list[Verified]:
    """The optima that pass, as far as the time allows. If none does, the first one alone.

    Where the first one fails, the best of the ``fallbacks`` that passes leads, unless another optimum is better.
    """
    simulator = None
    if reading.timetable is not None:
        simulator = Simulator(reading.dynamics, Budget(), everything=True)
        simulator.is_checking = True
    first = verify(reading, optima[0], tolerance, simulator)
    passed = [first] if first.violation <= tolerance else []
    for candidate in optima[1:]:
        if passed and budget.seconds_left() < -0.1:
            break
        checked = verify(reading, candidate, tolerance, simulator)
        passed += [checked] if checked.violation <= tolerance else []
    for candidate in fallbacks if first.violation > tolerance else ():
        if passed and not is_clear_gain(candidate.rank(tolerance), passed[0].candidate.rank(tolerance)):
            break
        checked = verify(reading, candidate, tolerance, simulator)
        if checked.violation <= tolerance:
            return [checked, *passed]
    return passed or [first]
