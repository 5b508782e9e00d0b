"""What a run found, beyond what fits in Pyomo's results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import ComponentUID

from pyomo_acp.errors import InputError
from pyomo_acp.interface.trajectory import DiscretisedTrajectory, Layout, Trajectory, simulated_trajectory
from pyomo_acp.interface.verify import Verified
from pyomo_acp.interface.warm_starts import discretised_time
from pyomo_acp.problem.outcome import Improvement, Outcome
from pyomo_acp.problem.uncertainty import Interval
from pyomo_acp.read.reading import Reading

_ATTRIBUTE = "_acp_report"


@dataclass(frozen=True)
class PoolEntry:
    """One of the distinct optima in a report's ``pool``.

    It holds names and numbers only, so it can be pickled, or loaded into a clone of the model.

    Attributes:
        objective: the objective's value, in the model's own sense
        violation: the largest violation of any constraint
        polished: whether a local solver converged at this point
    """

    objective: float
    violation: float
    polished: bool
    _values: Sequence[tuple[Any, Sequence[tuple[Any, float]]]] = field(repr=False)

    def load(self, model: Any) -> None:
        """Give the model's variables the values of this optimum."""
        root, found = model.model(), []
        for identifier, members in self._values:
            component = identifier.find_component_on(root)
            if component is None or any(index not in component.index_set() for index, _ in members):
                raise InputError(f"Model '{root.name}' has no variable '{identifier}' like the one that was solved.")
            found += [(component[index], value) for index, value in members]
        for variable, value in found:
            variable.set_value(value, skip_validation=True)


def named_values(entry: PoolEntry) -> dict[tuple[str, Any], float]:
    """By the name of a variable's component, and its index."""
    return {(str(identifier), index): value for identifier, members in entry._values for index, value in members}


@dataclass(frozen=True, eq=False)
class UncertaintyReport:
    """The check of a design under uncertainty, on a fresh sample that the search has not seen.

    Attributes:
        statistic: the statistic of the objective that was optimised, such as ``"mean"``
        objective: its estimate from the check, with a confidence interval
        searched_objective: the search's own estimate of it
        constraints: by name, the probability that each constraint holds, or its statistic
        effective_sample_size: how many runs in effect carry the search's weights at the design
        check_samples: the size of the check's sample
        check_evaluations: the model runs of the check, which are not among the report's ``evaluations``
        check_failures: how many of those runs failed
        outcomes: the objective in up to 10,000 of those runs
    """

    statistic: str
    objective: Interval
    searched_objective: float
    constraints: Mapping[str, Interval]
    effective_sample_size: float
    check_samples: int
    check_evaluations: int
    check_failures: int
    outcomes: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class Report:
    """What a solve found and what that cost, beyond what fits in Pyomo's results. ``report(results)`` returns it.

    Attributes:
        solver: the solver's name
        objective: the answer's objective, in the model's own sense; NaN without a point
        violation: the answer's largest violation of any constraint; infinite without a point
        feasible: whether the answer passed the check against your model
        bound: the proved bound, which no feasible point can beat; infinite without one
        gap: the relative distance between the objective and the bound; infinite without a bound
        stop: why the run ended: ``proved``, ``stalled`` (by the stop rule), ``finished`` (nothing was left to
            search), ``target``, ``time``, ``evaluations``, ``interrupted`` or ``diverged``
        seed: the seed of the run, which repeats it when given as the option ``seed``
        chains: the number of chains, which a repeat needs too; ``None`` where they were added as the run went
        seconds: the time that the solve took
        evaluations: how often the model was evaluated or, if it has black boxes, how often they were called
        local_solves: how many local solves were made
        history: an ``Improvement`` for each new best point
        pool: a ``PoolEntry`` for each distinct feasible optimum, best first
        statistics: each search method's own counts, by its name
        trajectory: the ``Trajectory`` of a dynamic model, or ``None``
        failures: how many black-box calls, simulations or model runs failed
        first_traceback: the error of the first black-box call that failed
        standard_errors: by name, the standard error of each quantity that depends on a noisy black box
        uncertainty: the ``UncertaintyReport`` of a model under uncertainty, or ``None``
    """

    solver: str
    objective: float
    violation: float
    feasible: bool
    stop: str
    seed: int
    seconds: float
    evaluations: int
    local_solves: int
    history: tuple[Improvement, ...] = field(repr=False)
    pool: tuple[PoolEntry, ...] = field(repr=False)
    statistics: Mapping[str, Any] = field(repr=False)
    trajectory: Trajectory | None = field(repr=False)
    failures: int
    first_traceback: str = field(repr=False)
    standard_errors: Mapping[str, float] = field(repr=False)
    uncertainty: UncertaintyReport | None = field(repr=False)
    chains: int | None = field(default=None, repr=False)
    bound: float = -math.inf
    gap: float = math.inf


def report(results: Any) -> Report:
    """Return the ``Report`` of a solve, given the ``results`` that one of our solvers returned."""
    found = getattr(results, "__dict__", {}).get(_ATTRIBUTE)
    if not isinstance(found, Report):
        raise InputError("report() needs the results that a pyomo_acp solver's solve() returned.")
    return found


def attach(results: Any, run_report: Report) -> None:
    results.__dict__[_ATTRIBUTE] = run_report


def pool_entries(points: list[Verified]) -> tuple[PoolEntry, ...]:
    identifiers: dict[int, Any] = {}
    entries = []
    for point in points:
        members: dict[int, list[tuple[Any, float]]] = {}
        for variable, value in point.assignment:
            component = variable.parent_component()
            if id(component) not in identifiers:
                identifiers[id(component)] = ComponentUID(component)
            members.setdefault(id(component), []).append((variable.index(), value))
        values = [(identifiers[key], pairs) for key, pairs in members.items()]
        entries.append(PoolEntry(point.objective, point.violation, point.candidate.converged, values))
    return tuple(entries)


def history(outcome: Outcome, best: Verified | None, sign: float, tolerance: float) -> tuple[Improvement, ...]:
    """The feasible improvements up to the answer, or without one the steps towards feasibility."""
    steps = list(outcome.history)
    if best is not None and best.violation <= tolerance:
        feasible = [step for step in steps if step.violation <= tolerance] or steps
        steps = [step for step in feasible if step.objective > max(best.candidate.objective, sign * best.objective)]
        if len(steps) < len(feasible):
            steps.append(feasible[len(steps)]._replace(objective=sign * best.objective, violation=best.violation))
    return tuple(step._replace(objective=sign * step.objective) for step in steps if step.violation < math.inf)


def trajectory(reading: Reading, best: Verified, integrator: str) -> Trajectory | None:
    if reading.timetables:
        return simulated_trajectory(reading.timetables, reading.simulation_arguments(best.candidate.point), integrator)
    time = discretised_time(reading)
    values = (
        {id(variable): value for variable, value in reading.assignment(best.candidate.point)}
        if time is not None
        else {}
    )
    if not values:
        return None
    return DiscretisedTrajectory(reading.cache.get("layout", lambda: Layout(reading.model, time)), values)


def standard_errors(reading: Reading, best: Verified) -> dict[str, float]:
    estimate = best.candidate.estimate
    if estimate is None:
        return {}
    errors = {} if reading.objective is None else {reading.objective.name: estimate.objective_error}
    for row, error in zip(reading.rows, estimate.row_errors.tolist(), strict=True):
        if row.constraint is not None and error != 0:
            errors[row.constraint.name] = error
    for use in reading.uses:
        if getattr(use.call.source, "is_noisy", False):
            errors[use.site.getname()] = float(estimate.variable_errors[use.results[0]])
    return errors


def statistics(counts: Mapping[tuple[str, ...], int]) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for (*path, last), count in counts.items():
        level = nested
        for key in path:
            level = level.setdefault(key, {})
        level[last] = count
    operators = nested.get("pham", {}).get("operators", {}).values()
    for kind in ("direct", "delayed"):
        total = sum(tally[kind] for tally in operators)
        for tally in operators:
            tally[f"{kind}_percent"] = 100 * tally[kind] / total if total else 0.0
    return nested
