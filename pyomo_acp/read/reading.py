"""A problem, with the way back to the Pyomo model that it was read from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.problem.calls import Call
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.read.blackbox import Output
from pyomo_acp.read.draft import Column, Row
from pyomo_acp.read.dynamic.reader import Timetable
from pyomo_acp.read.statements import Statement
from pyomo_acp.read.values import Answered, Values
from pyomo_acp.runtime.cache import Cache


class CallUse(NamedTuple):
    """An expression node or a grey-box block, with the rows and variables of its call."""

    site: Any
    arguments: list[Any]
    call: Call
    results: list[int]


class Origins(NamedTuple):
    components: dict[int, Any]  # by the id of a row, the requirement that it was read from
    constant_units: dict[int, float]  # by the id of a requirement that has no free variable, its unit


class RowFinding(NamedTuple):
    """What the search saw of a requirement at one point."""

    unit: float  # of its row that is farthest out
    violation: float  # of its worst row, in that row's unit


@dataclass(frozen=True, eq=False)
class Reading:
    """The problem, with the Pyomo object behind each of its parts."""

    problem: Problem
    columns: list[Column]
    rows: list[Row]
    twins: list[tuple[Any, Any]]
    statements: list[Statement]
    objective: Any
    sign: float  # -1 where the user maximises
    model: Any  # what was read: the user's block, or a copy with its Arcs expanded
    originals: dict[int, Any] | None  # for a copy, the user's component by the id of its counterpart
    uses: list[CallUse]
    costs: list[int]  # the variables that grey boxes add to the minimised objective
    timetables: list[Timetable]  # of the problem's first calls, one for each ContinuousSet that is simulated
    origins: Origins
    criteria: Sequence[Any] = ()  # the Objectives of a Pareto front, which are the first rows
    cache: Cache = field(default_factory=Cache)  # outlives a refresh, so it is for what no number of the model changes

    @property
    def dynamics(self) -> Dynamics:
        """Those of a model with one simulation."""
        (timetable,) = self.timetables
        return timetable.dynamics

    def simulation_arguments(self, point: np.ndarray) -> list[np.ndarray]:
        """Those of each timetable's simulation."""
        build, calls = TapeBuilder(), self.problem.calls[: len(self.timetables)]
        outputs = build.call(self.problem.tape, list(map(build.constant, np.nan_to_num(point).tolist())))
        return [np.array([build.known[outputs[1 + row]] for row in call.arguments]) for call in calls]

    def assignment(self, point: np.ndarray) -> list[tuple[Any, float]]:
        """The variables of ``model`` with their values at a point of the problem."""
        pairs = [
            (column.variable, column.user_value(value))
            for column, value in zip(self.columns, point.tolist(), strict=True)
            if column.variable is not None
        ]
        values = {id(variable): value for variable, value in pairs} if self.twins else {}
        return pairs + [(boolean, bool(values.get(id(binary), binary.value))) for boolean, binary in self.twins]

    def findings(self, candidate: Candidate, rows: Iterable[int] | None = None) -> dict[int, RowFinding]:
        """What the search saw of each requirement that has rows, by its id. It may be told to look at some ``rows``."""
        found = {key: RowFinding(unit, 0.0) for key, unit in self.origins.constant_units.items()}
        excesses, units = candidate.excess.tolist(), candidate.units.tolist()
        for k in sorted(range(len(excesses)) if rows is None else rows, key=excesses.__getitem__):
            key = id(self.origins.components.get(id(self.rows[k])))
            worst = found[key].violation if key in found else 0.0
            found[key] = RowFinding(units[k], max(excesses[k] / units[k], worst))
        return found

    def answers(self, candidate: Candidate) -> dict[int, Answered]:
        """What the black boxes gave at the point. The means of noisy ones belong to no single call's arguments."""
        return {
            id(use.site): Answered(
                use.arguments,
                [] if candidate.estimate else candidate.levels[use.call.arguments].tolist(),
                candidate.point[use.results].tolist(),
            )
            for use in self.uses
            if np.isfinite(candidate.point[use.results]).all()
        }

    def remember_answers(self, candidate: Candidate) -> None:
        """Give each BlackBox its results at this point, so that ``pyomo.value`` needs no further call."""
        if not self.uses:
            return
        assigned = {id(variable): value for variable, value in self.assignment(candidate.point)}
        values = Values(assigned, self.answers(candidate))
        for use in self.uses:
            output, results = getattr(use.site, "_fcn", None), candidate.point[use.call.results]
            if isinstance(output, Output) and np.isfinite(results).all():
                output.routine.last = [values(argument) for argument in use.arguments], results

    def original(self, component: Any) -> Any:
        """The user's own component, or None for one that expanding the Arcs added."""
        return component if self.originals is None else self.originals.get(id(component))
