"""What a run found, beyond what fits in Pyomo's results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import ComponentUID

from pyomo_acp.engine.record import Improvement, Result
from pyomo_acp.plugin.verify import Verified

_ATTRIBUTE = "_acp_report"


@dataclass(frozen=True)
class PoolEntry:
    """One optimum. It holds names and numbers only, so it can be pickled or loaded into a clone."""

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
                raise ValueError(
                    f"Model '{root.name}' has no variable '{identifier}' like the one that was solved."
                )
            found += [(component[index], value) for index, value in members]
        for variable, value in found:
            variable.set_value(value, skip_validation=True)


@dataclass(frozen=True)
class Report:
    """Objectives are in the model's own sense. Without a point, objective is NaN and violation infinite."""

    solver: str
    objective: float
    violation: float
    feasible: bool
    stop: str  # why the run ended
    seed: int
    seconds: float
    evaluations: int
    local_solves: int
    history: tuple[Improvement, ...] = field(repr=False)
    pool: tuple[PoolEntry, ...] = field(repr=False)
    statistics: Mapping[str, Any] = field(repr=False)


def report(results: Any) -> Report:
    """The report of the ``solve()`` call that returned ``results``."""
    found = getattr(results, "__dict__", {}).get(_ATTRIBUTE)
    if not isinstance(found, Report):
        raise ValueError("report() needs the results that a pyomo_acp solver's solve() returned.")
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


def history(result: Result, best: Verified | None, sign: float, tolerance: float) -> tuple[Improvement, ...]:
    """The feasible improvements up to the answer, or without one the steps towards feasibility."""
    steps = result.history
    if best is not None and best.violation <= tolerance:
        feasible = [step for step in steps if step.violation <= tolerance] or steps
        steps = [
            step for step in feasible if step.objective > max(best.candidate.objective, sign * best.objective)
        ]
        if len(steps) < len(feasible):
            steps.append(
                feasible[len(steps)]._replace(objective=sign * best.objective, violation=best.violation)
            )
    return tuple(
        step._replace(objective=sign * step.objective) for step in steps if step.violation < math.inf
    )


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
