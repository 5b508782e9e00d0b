"""Add a model's dynamics to a draft: one simulation, whose readings stand for the variables in time."""

import bisect
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import identify_variables
from pyomo.dae import Integral

from pyomo_acp.problem.dynamics import Dynamics, Profile
from pyomo_acp.read.draft import Draft, Row
from pyomo_acp.read.dynamic.conditions import is_initial_condition, point_bounds, require_initial_values
from pyomo_acp.read.dynamic.controls import Input, control_profile, known_profile, signal_profile
from pyomo_acp.read.dynamic.equations import Equations, require_few_states, without_equation
from pyomo_acp.read.dynamic.moments import Moments
from pyomo_acp.read.dynamic.pieces import find_pieces
from pyomo_acp.read.dynamic.sampler import Sampler
from pyomo_acp.read.dynamic.survey import Survey
from pyomo_acp.read.dynamic.timing import Key, members_of
from pyomo_acp.read.profiles import DraftProfile, Shaping, level_at
from pyomo_acp.runtime.budget import Budget

Inputs = Mapping[Key, Input]  # for a plain simulation


class ControlLayout(NamedTuple):
    profile: int
    elements: Sequence[str]
    uses: Sequence[tuple[int, ...]]


class Timetable(NamedTuple):
    """A simulation, and what its quantities are in the model."""

    survey: Survey
    dynamics: Dynamics
    quantities: list[Key]
    controls: dict[Key, ControlLayout]
    integrals: list[tuple[Any, Key]]  # expression nodes


class DynamicReader:
    """Reads the equations in time, and then answers the draft's reader for each variable in time."""

    def __init__(
        self,
        draft: Draft,
        model: Any,
        survey: Survey,
        decisions: Iterable[Any],
        shaping: Shaping,
        budget: Budget,
        inputs: Inputs | None,
    ) -> None:
        require_few_states(survey)
        self._draft, self._survey = draft, survey
        self._span = survey.times[0], survey.times[-1]
        self._decisions = {key for decision in decisions for key in self._keys_in_time(decision)}
        self._is_plain_run = inputs is not None
        inputs = inputs or {}
        given = {key: values for key, values in survey.fixed_inputs().items() if key not in inputs}
        sampler = Sampler(model, survey, given, budget)
        moments = Moments(sampler, find_pieces(sampler))
        # A listed state that has an equation is a request to choose its initial value.
        used = {key for piece in moments.pieces for key in piece.snapshot.keys}
        controls = {key for key in self._decisions if survey.derivative_of.get(key) not in used} | set(inputs)
        self._equations = equations = Equations(survey, moments.pieces, controls)
        self._profiles = self._control_profiles({**given, **inputs}, shaping)
        self._profiles += [signal_profile(draft, signal, moments.pieces) for signal in equations.signals]
        self._initial = [draft.read(survey.members[key][self._span[0]]) for key in equations.states]
        self._initial += [draft.build.zero] * (equations.n_states - len(self._initial))
        self._quantities = {key: k for k, key in enumerate(equations.quantities)}
        self._readings: dict[tuple[float, Key], int] = {}
        self._integrals: list[tuple[Any, Key]] = []
        self._first_levels: list[int] = []
        self.statements = [
            each for each in survey.statements if moments.stands_alone(each.component, equations.determined)
        ]

    def is_initial_condition(self, component: Any) -> bool:
        return is_initial_condition(component, self._survey, self._equations)

    def is_used_by(self, constraint: Any) -> bool:
        return any(self._survey.timing.locate(each).time is not None for each in identify_variables(constraint.expr))

    def _keys_in_time(self, decision: Any) -> set[Key]:
        variables = (each for each in members_of(decision) if getattr(each, "is_variable_type", bool)())
        places = (self._survey.timing.locate(each) for each in variables if not each.fixed)
        return {key for key, time in places if time is not None}

    def is_in_time(self, decision: Any) -> bool:
        """Whether this decision has been turned into a profile or an initial value."""
        return not self._keys_in_time(decision).isdisjoint(self._quantities)

    def _control_profiles(self, known: Inputs, shaping: Shaping) -> list[DraftProfile]:
        draft, survey, controls = self._draft, self._survey, self._equations.controls
        if self._is_plain_run:
            known = {key: known[key] if key in known else survey.steps(key) for key in controls}
        self.has_free_controls = any(key not in known for key in controls)
        return [
            known_profile(draft, known[key], survey.times)
            if key in known
            else control_profile(draft, survey, self._equations, key, shaping)
            for key in controls
        ]

    def stand_in(self, node: Any) -> int | None:
        """The draft's node for a variable in time or an Integral. None for anything that is read as usual."""
        if not hasattr(node, "parent_component"):
            return None
        if isinstance(node.parent_component(), Integral):
            key = self._survey.timing.locate(node).key
            if key not in self._quantities:
                return None
            self._integrals.append((node, key))
            return self._level(key, self._span[1])
        if not node.is_variable_type() or node.fixed:
            return None
        key, time = self._survey.timing.locate(node)
        if time is not None and key not in self._quantities:
            for state, rate in self._survey.derivative_of.items():
                if key in (state, rate) and key not in self._decisions:
                    raise without_equation(state, rate)
        if time is None or key not in self._quantities or (time == self._span[0] and key in self._equations.states):
            return None
        return self._level(key, time)

    def _level(self, key: Key, time: float) -> int:
        """The node of a quantity at a time: an expression if possible, which presolve can use, or else a reading."""
        equations, build = self._equations, self._draft.build
        if time == self._span[0] and not equations.algebraics:
            if not self._first_levels:
                given = [level_at(build, profile, self._span, time) for profile in self._profiles]
                self._first_levels = build.call(equations.tape, [*self._initial, *given])[-len(equations.quantities) :]
            return self._first_levels[self._quantities[key]]
        if key in equations.controls:
            number = equations.controls.index(key)
            output = equations.tape.outputs[self._quantities[key] - len(equations.quantities)]
            is_plain = output == equations.n_states + len(equations.algebraics) + number
            if is_plain and all(node in build.known for node in self._profiles[number].breakpoints):
                return level_at(build, self._profiles[number], self._span, time)
        if (time, key) not in self._readings:
            self._readings[time, key] = self._draft.add_result()
        return self._readings[time, key]

    def _add_conditions(self) -> None:
        draft, survey, equations = self._draft, self._survey, self._equations
        for key, time, lower, upper in point_bounds(draft, survey, equations):
            if not self._is_plain_run or (time == self._span[0] and lower == upper and key in equations.determined):
                draft.add_row(Row(self._level(key, time), lower, upper))
        if not self._is_plain_run:
            initial = zip(equations.states, self._initial, strict=False)
            unlisted = {key: node for key, node in initial if key not in self._decisions}
            require_initial_values(draft, survey, unlisted, list(self._readings.values()))
            self._add_stage_rows()

    def _add_stage_rows(self) -> None:
        """Add each stage's path constraints as rows for discrete controls: a peak does not say which is wrong."""
        equations, build, tape = self._equations, self._draft.build, self._equations.tape
        edges = [node for profile in self._profiles[: len(equations.controls)] for node in profile.breakpoints]
        if not any(map(equations.is_integer, equations.controls)) or any(node not in build.known for node in edges):
            return
        n = equations.n_states + len(equations.algebraics)
        needs_states = tape.dependencies([list(range(n))])
        plain = [k for k in range(n, n + len(equations.paths)) if not needs_states[k]]
        times = sorted({*self._span, *(build.known[node] for node in edges)})
        for start, end in itertools.pairwise(times if plain else ()):
            given = [level_at(build, profile, self._span, 0.5 * (start + end)) for profile in self._profiles]
            outputs = build.call(tape, [*[build.zero] * n, *given])
            for k in plain:
                self._draft.add_row(Row(outputs[k], -math.inf, 0.0))

    def finish(self) -> Timetable:
        """Add the simulation to the draft as a call, once the other statements have been read."""
        draft, equations, build = self._draft, self._equations, self._draft.build
        self._add_conditions()
        if not self._readings:  # a failed simulation must show
            self._readings[self._span[1], equations.quantities[0]] = draft.add_result()
        peaks = [draft.add_result() for _ in equations.paths]
        for peak in peaks:
            draft.add_row(Row(peak, -math.inf, 0.0))
        stops = [build.constant(time) for time in sorted({*self._span, *(time for time, _ in self._readings)})]
        numbers = [node for profile in self._profiles for row in (profile.breakpoints, *profile.table) for node in row]
        nodes = sorted(dict.fromkeys([*self._initial, *stops, *numbers]), key=build.known.__contains__)
        place = {node: k for k, node in enumerate(nodes)}
        n_arguments = bisect.bisect_left(nodes, True, key=build.known.__contains__)

        def places(row: Iterable[int]) -> np.ndarray:
            return np.array([place[node] for node in row], dtype=np.int64)

        dynamics = Dynamics(
            name=self._survey.timing.time.name,
            tape=equations.tape,
            n_states=equations.n_states,
            guesses=np.array([self._guess(key) for key in equations.algebraics]),
            paths=equations.paths,
            profiles=[
                Profile(each.shape, places(each.breakpoints), np.array(list(map(places, each.table))))
                for each in self._profiles
            ],
            n_arguments=n_arguments,
            constants=np.array([build.known[node] for node in nodes[n_arguments:]]),
            initial=places(self._initial),
            stops=places(stops),
            own_times=np.array(self._survey.times, dtype=float),
            reading_stops=places(build.constant(time) for time, _ in self._readings),
            reading_quantities=np.array([self._quantities[key] for _, key in self._readings], dtype=np.int64),
        )
        draft.add_call(dynamics, nodes[:n_arguments], [*self._readings.values(), *peaks], is_first=True)
        layouts = {
            key: ControlLayout(k, self._profiles[k].elements, self._profiles[k].uses)
            for k, key in enumerate(equations.controls)
        }
        return Timetable(self._survey, dynamics, equations.quantities, layouts, self._integrals)

    def _guess(self, key: Key) -> float:
        lower, upper = self._equations.bounds(key)
        start = self._survey.course(key)(self._span[0])
        if math.isnan(start):
            start = 0.5 * (lower + upper) if upper - lower < math.inf else min(max(1.0, lower + 1.0), upper - 1.0)
        return start
