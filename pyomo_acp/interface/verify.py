"""Check points against the user's own model, by Pyomo's arithmetic and not by ours."""

import collections
import heapq
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo import core

from pyomo_acp.problem.incumbent import is_clear_gain
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.read.domains import outside_domain, outside_each
from pyomo_acp.read.dynamic.reader import Timetable
from pyomo_acp.read.levels import Levels
from pyomo_acp.read.reading import Reading, RowFinding
from pyomo_acp.read.sides import constraint_sides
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
    criteria: Sequence[float] = ()  # the objectives of a Pareto front, each in the user's sense


class _Course(NamedTuple):
    """A simulation by Sundials, at the model's own times."""

    variables: list[tuple[Any, float]]
    integrals: list[tuple[Any, float]]
    violations: list[tuple[float, Any]]


class _Check(NamedTuple):
    objective: float
    violations: list[tuple[float, Any]]  # each in its requirement's own unit; small ones may be left out
    noise: list[tuple[float, Any]]  # likewise, for the requirements that hold only by rounding noise


def _simulate_all(reading: Reading, candidate: Candidate, simulators: Sequence[Simulator]) -> _Course:
    whole = _Course([], [], [])
    arguments = reading.simulation_arguments(candidate.point) if simulators else []
    for course in map(_simulate, reading.timetables, arguments, simulators):
        whole.variables.extend(course.variables)
        whole.integrals.extend(course.integrals)
        whole.violations.extend(course.violations)
    return whole


def _simulate(timetable: Timetable, arguments: np.ndarray, simulator: Simulator) -> _Course:
    survey, dynamics = timetable.survey, timetable.dynamics
    table, peaks = simulator.quantities_at(dynamics.values(arguments), dynamics.own_times)
    columns = dict(zip(timetable.quantities, table.T.tolist(), strict=True))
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
    return _Course(variables, [(node, columns[key][-1]) for node, key in timetable.integrals], violations)


def _largest(amounts: np.ndarray, culprits: Sequence[Any]) -> list[tuple[float, Any]]:
    """The few that could be shown, and the largest that are finite."""
    order = np.argsort(-amounts, kind="stable")
    chosen = order[: np.count_nonzero(amounts == math.inf) + _WORST_SHOWN].tolist()
    return [(float(amounts[k]), culprits[k]) for k in chosen]


def _outside(assignment: list[tuple[Any, float]]) -> list[tuple[float, Any]]:
    """The largest distances of variables from their bounds or domains."""
    kinds = {type(variable): variable for variable, _ in assignment}
    logical = {kind for kind, variable in kinds.items() if variable.is_logical_type()}
    booleans = [pair for pair in assignment if type(pair[0]) in logical] if logical else []
    numeric = [pair for pair in assignment if type(pair[0]) not in logical] if logical else assignment
    variables, values = [variable for variable, _ in numeric], np.array([value for _, value in numeric], dtype=float)
    return _largest(outside_each(variables, values), variables) + [
        (outside_domain(*pair), pair[0]) for pair in booleans
    ]


class _Requirements:
    """Checks a model's statements. The Constraints that always hold and have one row each are checked together."""

    def __init__(self, reading: Reading) -> None:
        owners = [id(reading.origins.components.get(id(row))) for row in reading.rows]
        counts, places = collections.Counter(owners), {key: k for k, key in enumerate(owners)}
        self._plain, self._others, rows = [], [], []
        for statement in reading.statements:
            component = statement.component
            is_plain = statement.scope is None and counts[id(component)] == 1 and not reading.problem.calls
            sides = constraint_sides(component) if is_plain and component.ctype is core.Constraint else []
            if len(sides) == 1:
                self._plain.append(statement)
                rows += sides
            else:
                self._others.append(statement)
        self._components = [statement.component for statement in self._plain]
        self._rows = np.array([places[id(component)] for component in self._components], dtype=np.int64)
        self._other_rows = np.setdiff1d(np.arange(len(owners)), self._rows).tolist()
        has_objective = reading.objective is not None and not reading.problem.calls
        self._levels = Levels(reading.objective.expr if has_objective else None, rows)

    def check(self, reading: Reading, candidate: Candidate, known: dict[int, float], tolerance: float) -> _Check:
        """Pyomo gives the amounts. It makes the same rounding errors as we do, so those are the search's to see."""
        values = Values(known, reading.answers(candidate))
        objective, amounts = self._levels.at(known)
        if math.isnan(objective):
            objective = 0.0 if reading.objective is None else values(reading.objective.expr)
        for k in np.flatnonzero(np.isnan(amounts)).tolist():
            amounts[k] = violation(self._plain[k], values)
        with np.errstate(over="ignore"):
            amounts, seen = np.array([amounts, candidate.excess[self._rows]]) / candidate.units[self._rows]
        violations = _largest(amounts, self._components)
        noise = [(candidate.objective_noise, reading.objective)] if candidate.objective_noise else []
        is_noise = (amounts <= tolerance) & (tolerance < seen)
        noise += [(float(seen[k]), self._components[k]) for k in np.flatnonzero(is_noise).tolist()]
        findings = reading.findings(candidate, self._other_rows) if self._others else {}
        for statement in self._others:
            finding = findings.get(id(statement.component), _UNSEEN)
            violations.append((violation(statement, values) / finding.unit, statement.component))
            if violations[-1][0] <= tolerance < finding.violation and not reading.timetables:
                noise.append((finding.violation, statement.component))
        return _Check(objective, violations, noise)


@without_collections()
def verify(reading: Reading, candidate: Candidate, tolerance: float, simulators: Sequence[Simulator]) -> Verified:
    course = _simulate_all(reading, candidate, simulators)
    assignment = [*reading.assignment(candidate.point), *(pair for pair in course.variables if not pair[0].fixed)]
    assignment = [pair for pair in {id(pair[0]): pair for pair in assignment}.values() if math.isfinite(pair[1])]
    known = {id(node): value for node, value in (*course.variables, *course.integrals, *assignment)}
    requirements = reading.cache.get("requirements", lambda: _Requirements(reading))
    objective, violations, noise = requirements.check(reading, candidate, known, tolerance)
    objective += reading.sign * float(candidate.point[reading.costs].sum())
    violations += noise
    if not math.isfinite(objective):
        violations.append((math.inf, "the objective" if reading.objective is None else reading.objective))
    criteria = [Values(known, reading.answers(candidate))(each.expr) for each in reading.criteria]
    violations += [(math.inf, each) for each, level in zip(reading.criteria, criteria, strict=True) if level != level]
    if candidate.is_ruled_out:  # what needs a black box is unknown, not undefined
        violations = [pair for pair in violations if pair[0] < math.inf] or violations
    violations += _outside(assignment) + course.violations
    if candidate.estimate is not None and max((amount for amount, _ in violations), default=0.0) <= tolerance:
        violations.append((candidate.violation, "the margin for noise on fresh seeds"))
    worst = heapq.nlargest(_WORST_SHOWN, violations, key=lambda pair: pair[0])
    if reading.originals is not None:
        own = [(reading.original(variable), value) for variable, value in assignment]
        assignment = [(variable, value) for variable, value in own if variable is not None]
    return Verified(
        candidate,
        assignment,
        objective,
        max(float(worst[0][0]), 0.0) if worst else 0.0,
        [(getattr(culprit, "name", culprit), amount) for amount, culprit in worst if amount > tolerance],
        [culprit.name for _, culprit in noise],
        criteria,
    )


def checking_simulators(reading: Reading) -> list[Simulator]:
    """Make the simulators that ``verify`` needs, one for each simulation in the model."""
    simulators = [Simulator(each.dynamics, Budget(), everything=True) for each in reading.timetables]
    for simulator in simulators:
        simulator.is_checking = True
    return simulators


def verify_all(
    reading: Reading, optima: Sequence[Candidate], tolerance: float, budget: Budget, fallbacks: Sequence[Candidate] = ()
) -> list[Verified]:
    """The optima that pass, as far as the time allows. If none does, the first one alone.

    Where the first one fails, the best of the ``fallbacks`` that passes leads, unless another optimum is better.
    """
    simulators = checking_simulators(reading)
    first = verify(reading, optima[0], tolerance, simulators)
    passed = [first] if first.violation <= tolerance else []
    for candidate in optima[1:]:
        if passed and budget.seconds_left() < -0.1:
            break
        checked = verify(reading, candidate, tolerance, simulators)
        passed += [checked] if checked.violation <= tolerance else []
    for candidate in fallbacks if first.violation > tolerance else ():
        if passed and not is_clear_gain(candidate.rank(tolerance), passed[0].candidate.rank(tolerance)):
            break
        checked = verify(reading, candidate, tolerance, simulators)
        if checked.violation <= tolerance:
            return [checked, *passed]
    return passed or [first]
