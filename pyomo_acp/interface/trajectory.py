"""The course of a dynamic model's variables over time."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ComponentUID, Constraint, Var
from pyomo.core.expr import identify_variables
from pyomo.dae import DerivativeVar

from pyomo_acp.errors import InputError
from pyomo_acp.read.dynamic.cvp import applied_profiles
from pyomo_acp.read.dynamic.reader import Timetable
from pyomo_acp.read.dynamic.timing import Key, Timing, derivative_variables, describe, members_of
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.simulation.simulator import Simulator

_PLOT_POINTS = 201


class Segment(NamedTuple):
    """One stage of a control, from the time ``start`` to the time ``end``.

    ``element`` names its shape. For the built-in shapes, ``parameters`` are the control's values at their nodes.
    """

    start: float
    end: float
    element: str
    parameters: tuple[float, ...]


class Trajectory(ABC):
    """The course in time of a dynamic model's variables.

    It holds names and numbers only, so it can be pickled, or used with a clone of the model.

    Attributes:
        times: enough times for a plot: an even grid, and both sides of every jump
    """

    def __init__(self, time: Any, keys: Sequence[Key], edges: np.ndarray) -> None:
        self._time_set, self._columns = ComponentUID(time), {key: k for k, key in enumerate(keys)}
        self._span = float(edges[0]), float(edges[-1])
        after_jumps = edges[:-1] + 1e-9 * (edges[-1] - edges[0])
        self.times: np.ndarray = np.unique(
            np.clip([*np.linspace(*self._span, _PLOT_POINTS), *edges, *after_jumps], *self._span)
        )

    def values(self, variable: Any, times: Any = None) -> np.ndarray:
        """Return a variable's values at these times, or else at ``self.times``. At a jump, it is the value before.

        A Var with further indices gives one column for each. A slice such as ``m.c[:, "A"]`` picks among them.
        """
        columns = list(dict.fromkeys(self._columns[key] for key in self._keys(variable)))
        times = self.times if times is None else times
        wanted = np.array(times if isinstance(times, np.ndarray) or np.isscalar(times) else list(times), dtype=float)
        slack = 1e-9 * (self._span[1] - self._span[0])
        if not ((self._span[0] - slack <= wanted) & (wanted <= self._span[1] + slack)).all():
            raise InputError(f"The times must lie between {self._span[0]:g} and {self._span[1]:g}.")
        table = self._table(np.clip(wanted.ravel(), *self._span), columns)
        return table.reshape(wanted.shape if len(columns) == 1 else (*wanted.shape, len(columns)))

    def segments(self, control: Any) -> tuple[Segment, ...]:
        """The stages of one control, in order."""
        raise InputError("A discretised model has no stages of its own. Use values() at the model's points.")

    def _keys(self, variable: Any) -> list[Key]:
        members = members_of(variable)
        if not (members and hasattr(members[0], "parent_component")):
            raise InputError(f"A trajectory needs a variable of the model, not {variable!r}.")
        timing = Timing(self._time_set.find_component_on(members[0].model()))
        keys = list(dict.fromkeys(timing.locate(member).key for member in members))
        for key in keys:
            if key not in self._columns:
                raise InputError(f"'{describe(key)}' has no trajectory: it is not a variable of the equations in time.")
        return keys

    @abstractmethod
    def _table(self, times: np.ndarray, columns: list[int]) -> np.ndarray: ...


def named_courses(trajectory: Trajectory, variable: Any) -> dict[str, np.ndarray]:
    """By name, each member of a Var or a slice at the trajectory's own times."""
    keys = trajectory._keys(variable)
    table = trajectory._table(trajectory.times, [trajectory._columns[key] for key in keys])
    return dict(zip(map(describe, keys), table.T, strict=True))


class SimulatedTrajectory(Trajectory):
    def __init__(self, timetable: Timetable, arguments: np.ndarray, integrator: str) -> None:
        dynamics = timetable.dynamics
        self._dynamics, self._values, self._integrator = dynamics, dynamics.values(arguments), integrator
        self._controls = timetable.controls
        breakpoints = np.concatenate([dynamics.stops[[0, -1]], *(profile.breakpoints for profile in dynamics.profiles)])
        super().__init__(timetable.survey.timing.time, timetable.quantities, np.unique(self._values[breakpoints]))
        self._last: tuple[bytes, np.ndarray] | None = None

    def _table(self, times: np.ndarray, columns: list[int]) -> np.ndarray:
        if self._last is None or self._last[0] != times.tobytes():
            simulator = Simulator(self._dynamics, Budget(), self._integrator, everything=True)
            self._last = times.tobytes(), simulator.quantities_at(self._values, times)[0]
        return self._last[1][:, columns]

    def segments(self, control: Any) -> tuple[Segment, ...]:
        keys = self._keys(control)
        if len(keys) != 1 or keys[0] not in self._controls or not self._controls[keys[0]].elements:
            raise InputError(f"segments() needs one control with stages, which '{describe(keys[0])}' is not.")
        number, elements, uses = self._controls[keys[0]]
        profile = self._dynamics.profiles[number]
        edges = [self._span[0], *np.sort(self._values[profile.breakpoints]).tolist(), self._span[1]]
        segments = []
        for start, end, numbers in zip(edges, edges[1:], self._values[profile.table].tolist(), strict=False):
            element = int(numbers[0]) if len(elements) > 1 else 0
            segments.append(Segment(start, end, elements[element], tuple(numbers[k] for k in uses[element])))
        return tuple(segments)


class JointTrajectory(Trajectory):
    """The courses of several ContinuousSets. A variable is NaN at times outside its own."""

    def __init__(self, parts: Sequence[Trajectory]) -> None:
        self._parts = parts
        self._sources = [(part, column) for part in parts for column in part._columns.values()]
        self._columns = {key: k for k, key in enumerate(key for part in parts for key in part._columns)}
        self.times = np.unique(np.concatenate([part.times for part in parts]))
        self._span = float(self.times[0]), float(self.times[-1])

    def _part_of(self, member: Any) -> Trajectory:
        """The part that has this variable, or else the first, which will say what is wrong."""
        for part in self._parts:
            with contextlib.suppress(InputError):
                part._keys(member)
                return part
        return self._parts[0]

    def _keys(self, variable: Any) -> list[Key]:
        members = members_of(variable) or [variable]
        return list(dict.fromkeys(key for member in members for key in self._part_of(member)._keys(member)))

    def _table(self, times: np.ndarray, columns: list[int]) -> np.ndarray:
        table = np.full((len(times), len(columns)), math.nan)
        for k, (part, column) in enumerate(self._sources[each] for each in columns):
            is_inside = (part._span[0] <= times) & (times <= part._span[1])
            table[is_inside, k] = part._table(times[is_inside], [column])[:, 0]
        return table

    def segments(self, control: Any) -> tuple[Segment, ...]:
        return self._part_of(control).segments(control)


def simulated_trajectory(
    timetables: Sequence[Timetable], arguments: Sequence[np.ndarray], integrator: str
) -> Trajectory:
    parts = [SimulatedTrajectory(*pair, integrator) for pair in zip(timetables, arguments, strict=True)]
    return parts[0] if len(parts) == 1 else JointTrajectory(parts)


def _idle_points(time: Any) -> set[float]:
    """Where the scheme has no equation for the derivatives, so that a control there has no effect."""
    scheme = time.get_discretization_info()["scheme"]
    if "LEGENDRE" in scheme:
        return set(time.get_finite_elements())
    return (
        {time.first(), time.last()} if "CENTRAL" in scheme else {time.last() if "FORWARD" in scheme else time.first()}
    )


def _set_by_algebra(model: Any, timing: Timing, points: set[float]) -> set[int]:
    """The ids of the variables in those points' equalities that hold no derivative."""
    found: set[int] = set()
    for row in model.component_data_objects(Constraint, active=True):
        if row.equality and timing.locate(row).time in (*points, None):
            variables = list(identify_variables(row.expr))
            if not any(isinstance(each.parent_component(), DerivativeVar) for each in variables):
                found.update(map(id, variables))
    return found


class Layout:
    """Where each variable of a discretised model stands: in which course, and at which point."""

    def __init__(self, model: Any, time: Any) -> None:
        self.time, timing = time, Timing(time)
        rows, idle = {point: row for row, point in enumerate(time)}, _idle_points(time)
        meaningful = _set_by_algebra(model, timing, idle)
        self.states = {
            timing.locate(each).key
            for derivative in derivative_variables(model)
            for each in derivative.get_state_var().values()
        }
        self._keys: dict[Key, int] = {}
        self._members, places = [], []
        for variable in model.component_data_objects(Var):
            key, point = timing.locate(variable)
            if point is not None:
                self._members.append((variable, point not in idle or key in self.states or id(variable) in meaningful))
                places.append((self._keys.setdefault(key, len(self._keys)), rows[point]))
        self._places, self._n_points = tuple(np.array(places, dtype=int).reshape(-1, 2).T), len(rows)

    def courses(self, values: dict[int, float]) -> dict[Key, np.ndarray]:
        """The courses that have a value somewhere, given the free variables' values by id."""
        table = np.full((len(self._keys), self._n_points), math.nan)
        table[self._places] = [
            variable.value if variable.fixed else values.get(id(variable)) if has_effect else None
            for variable, has_effect in self._members
        ]
        return {key: course for key, course in zip(self._keys, table, strict=True) if np.isfinite(course).any()}


class DiscretisedTrajectory(Trajectory):
    """The polynomials of the model's own scheme, through the values at its points."""

    def __init__(self, layout: Layout, values: dict[int, float]) -> None:
        def level(variable: Any) -> float:
            return values.get(id(variable), variable.value if variable.fixed else math.nan)

        time, states, courses = layout.time, layout.states, layout.courses(values)
        timing, self._points = Timing(time), np.array(list(time), dtype=float)
        self._edges = np.array(list(time.get_finite_elements()), dtype=float)
        self._is_forward = "FORWARD" in time.get_discretization_info()["scheme"]
        self._courses, self._is_continuous = list(courses.values()), [key in states for key in courses]
        super().__init__(time, list(courses), self._edges)
        for kind, profile in applied_profiles(timing):
            keys = (timing.locate(each).key for terms in profile.values() for each, _ in terms)
            self._columns |= dict.fromkeys(keys, len(self._courses))
            self._courses.append(np.array([sum(w * level(each) for each, w in terms) for terms in profile.values()]))
            self._is_continuous.append(kind == "piecewise_linear")

    def _table(self, times: np.ndarray, columns: list[int]) -> np.ndarray:
        table = np.empty((len(times), len(columns)))
        elements = np.clip(np.searchsorted(self._edges, times) - 1, 0, len(self._edges) - 2)
        for element in np.unique(elements):
            start, end, rows = self._edges[element], self._edges[element + 1], elements == element
            is_inside = (self._points > start) & (self._points < end)
            for k, column in enumerate(columns):
                ends = [start, end] if self._is_continuous[column] else [start if self._is_forward else end]
                is_used = (is_inside | np.isin(self._points, ends)) & np.isfinite(self._courses[column])
                positions = (self._points[is_used] - start) / (end - start)
                weights = np.linalg.solve(np.vander(positions), self._courses[column][is_used])
                table[rows, k] = (
                    np.polyval(weights, (times[rows] - start) / (end - start)) if len(weights) else math.nan
                )
        at_points = np.minimum(np.searchsorted(self._points, times), len(self._points) - 1)
        own = np.column_stack([self._courses[column][at_points] for column in columns])
        return np.where((self._points[at_points] == times)[:, None] & np.isfinite(own), own, table)
