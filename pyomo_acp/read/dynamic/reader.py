"""Add a model's dynamics to a draft: one simulation, whose readings stand for the variables in time."""

import bisect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import identify_variables
from pyomo.dae import Integral

from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.dynamics import Dynamics, Profile
from pyomo_acp.read.draft import Draft, Row
from pyomo_acp.read.dynamic.equations import Equations, without_equation
from pyomo_acp.read.dynamic.moments import Moments
from pyomo_acp.read.dynamic.pieces import find_pieces, pieces_of_function
from pyomo_acp.read.dynamic.snapshots import Sampler
from pyomo_acp.read.dynamic.survey import Survey
from pyomo_acp.read.dynamic.timing import Key, describe
from pyomo_acp.read.profiles import Control, DraftProfile, Shaping, add_profile, level_at, polynomial

_USUAL_STAGES = 20
_OWN_STAGES = range(4, 101)  # how many of the model's own intervals make good stages

# Known inputs for a plain simulation: a function of time, or one value for each of some equal stages.
Inputs = Mapping[Key, Callable[[float], float] | Sequence[float]]


class ControlLayout(NamedTuple):
    profile: int
    elements: Sequence[str]
    uses: Sequence[tuple[int, ...]]


class Timetable(NamedTuple):
    """What the simulation's quantities are in the model."""

    survey: Survey
    quantities: list[Key]
    controls: dict[Key, ControlLayout]
    integrals: list[tuple[Any, Key]]  # expression nodes


class DynamicReader:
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
        self._draft, self._survey, self._span = draft, survey, (survey.times[0], survey.times[-1])
        self._decisions = {
            place.key
            for decision in decisions
            for member in (decision.values() if getattr(decision, "is_indexed", bool)() else [decision])
            if hasattr(member, "is_variable_type")
            and (place := survey.timing.locate(member)).time is not None
            and not member.fixed
        }
        self._is_plain_run, inputs = inputs is not None, inputs or {}
        given = {key: values for key, values in survey.fixed_inputs().items() if key not in inputs}
        sampler = Sampler(model, survey, given, budget)
        pieces = find_pieces(sampler)
        # A listed state that has an equation is a request to choose its initial value.
        used = {key for piece in pieces for key in piece.snapshot.keys}
        controls = {key for key in self._decisions if survey.derivative_of.get(key) not in used} | set(inputs)
        self._moments = Moments(sampler, pieces)
        self._equations = equations = Equations(survey, self._moments.pieces, controls)
        known = {**given, **inputs}
        if self._is_plain_run:
            known |= {key: survey.steps(key) for key in equations.controls if key not in known}
        self._profiles = [
            self._known(known[key]) if key in known else self._control(key, shaping) for key in equations.controls
        ]
        edges = [draft.build.constant(piece.end) for piece in self._moments.pieces[:-1]]
        self._readings: dict[tuple[float, Key], int] = {}
        self._integrals: list[tuple[Any, Key]] = []
        self._quantities = {key: k for k, key in enumerate(equations.quantities)}
        for signal in equations.signals:
            table = [list(map(draft.read if signal.is_variable else draft.build.constant, row)) for row in signal.table]
            is_constant = len(table[0]) == 1 and all(row == table[0] for row in table)
            self._profiles.append(
                DraftProfile(
                    polynomial(len(table[0])), [] if is_constant else edges, table[:1] if is_constant else table
                )
            )
        self._initial = [draft.read(survey.members[key][self._span[0]]) for key in equations.states]
        self._initial += [draft.build.zero] * (equations.n_states - len(self._initial))
        self._first_levels: list[int] = []
        draft.stand_in = self._stand_in
        self.statements = [
            each for each in survey.statements if self._moments.stands_alone(each.component, equations.determined)
        ]
        if self._is_plain_run:
            self.statements = [each for each in self.statements if self._is_initial_condition(each.component)]

    def _is_initial_condition(self, component: Any) -> bool:
        """Or any other equality that needs no simulation."""
        if not getattr(component, "equality", False):
            return False
        places = (self._survey.timing.locate(each) for each in identify_variables(component.expr))
        return all(
            time is None or (time == self._span[0] and key not in self._equations.controls) for key, time in places
        )

    def _known(self, course: Callable[[float], float] | Sequence[float]) -> DraftProfile:
        constant = self._draft.build.constant
        if not callable(course):
            edges = np.linspace(*self._span, len(course) + 1)[1:-1].tolist()
            return DraftProfile(
                polynomial(1), list(map(constant, edges)), [[constant(level)] for level in course], ["constant"], [(0,)]
            )
        pieces = pieces_of_function(course, self._survey.times)
        width = max(len(piece.coefficients) for piece in pieces)
        table = [
            [*map(constant, piece.coefficients[:, 0].tolist()), *[constant(0.0)] * width][:width] for piece in pieces
        ]
        return DraftProfile(polynomial(width), [constant(piece.end) for piece in pieces[:-1]], table)

    def _control(self, key: Key, shaping: Shaping) -> DraftProfile:
        survey, (lower, upper) = self._survey, self._equations.bounds(key)
        is_integer, members = self._equations.is_integer(key), survey.members[key].values()
        if is_integer and not all(member.is_integer() for member in members):
            raise ValueError(
                f"Control '{describe(key)}' must have a real, integer or binary domain. Or discretise the model first."
            )
        if is_integer:
            lower, upper = float(np.ceil(lower)), float(np.floor(upper))
        edges = list(survey.timing.time.get_finite_elements()) if survey.is_discretised else survey.times
        if shaping.stages is None and len(edges) - 1 not in _OWN_STAGES:
            shaping = shaping if shaping.profile == "adaptive" else shaping._replace(stages=_USUAL_STAGES)
        return add_profile(
            self._draft, Control(describe(key), lower, upper, is_integer, survey.course(key)), shaping, edges
        )

    def _stand_in(self, node: Any) -> int | None:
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
        """Where that needs no simulation, an expression: then equalities on it can be eliminated."""
        equations, build = self._equations, self._draft.build
        if time == self._span[0] and not equations.algebraics:
            if not self._first_levels:
                given = [level_at(build, profile, self._span, time) for profile in self._profiles]
                self._first_levels = build.call(equations.tape, [*self._initial, *given])[-len(equations.quantities) :]
            return self._first_levels[self._quantities[key]]
        if key in equations.controls:
            number = equations.controls.index(key)
            is_plain = (
                equations.tape.outputs[self._quantities[key] - len(equations.quantities)]
                == equations.n_states + len(equations.algebraics) + number
            )
            if is_plain and all(node in build.known for node in self._profiles[number].breakpoints):
                return level_at(build, self._profiles[number], self._span, time)
        if (time, key) not in self._readings:
            self._readings[time, key] = self._draft.add_result()
        return self._readings[time, key]

    def _add_point_bounds(self) -> None:
        """Fixed values and tighter bounds at single times."""
        for key in self._equations.quantities:
            lower, upper = self._equations.bounds(key)
            for time, member in self._survey.members.get(key, {}).items():
                is_input = member.fixed and self._survey.is_discretised and key not in self._equations.states
                if is_input or (time == self._span[0] and key in self._equations.states):
                    continue
                low, high = (
                    (self._draft.build.known[self._draft.read(member)],) * 2
                    if member.fixed
                    else self._draft.bounds(member)
                )
                if low > lower or high < upper:
                    self._draft.add_row(
                        Row(
                            self._level(key, time),
                            low if low > lower or member.fixed else -math.inf,
                            high if high < upper or member.fixed else math.inf,
                        )
                    )

    def _require_initial_values(self) -> None:
        """A free initial value must have a range to be searched in, or an equality that settles it."""
        draft, inputs = self._draft, [column.node for column in self._draft.columns]
        columns = {column.node: column for column in draft.columns}
        free = [
            (key, node)
            for key, node in zip(self._equations.states, self._initial, strict=False)
            if node in columns and key not in self._decisions and columns[node].upper - columns[node].lower == math.inf
        ]
        if not free:
            return
        equalities = draft.build.finish(inputs, [row.node for row in draft.rows if row.lower == row.upper])
        position = {node: k for k, node in enumerate(inputs)}
        masks = equalities.dependencies(
            [[position[node] for node in self._readings.values()], *([position[node]] for _, node in free)]
        )
        unsettled = [key for bit, (key, _) in enumerate(free, 1) if not any(mask >> bit & 1 for mask in masks)]
        later_conditions = 0 if self._survey.is_discretised else masks.count(1)
        if len(unsettled) > later_conditions:
            name = self._survey.members[unsettled[0]][self._span[0]].name
            raise ValueError(
                f"State '{describe(unsettled[0])}' has no initial condition. Fix {name}, or give it a Constraint. "
                "To have it chosen, give it a lower and an upper bound, or list it in decisions."
            )

    def finish(self) -> Timetable:
        """Call this once the other statements have been read."""
        draft, equations, build = self._draft, self._equations, self._draft.build
        if not self._is_plain_run:
            self._add_point_bounds()
            self._require_initial_values()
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
        return Timetable(self._survey, equations.quantities, layouts, self._integrals)

    def _guess(self, key: Key) -> float:
        lower, upper = self._equations.bounds(key)
        start = self._survey.course(key)(self._span[0])
        if math.isnan(start):
            start = 0.5 * (lower + upper) if upper - lower < math.inf else min(max(1.0, lower + 1.0), upper - 1.0)
        return start

    def is_in_time(self, decision: Any) -> bool:
        """Whether this decision has been turned into a profile or an initial value."""
        members = decision.values() if getattr(decision, "is_indexed", bool)() else [decision]
        return any(
            hasattr(each, "is_variable_type")
            and self._survey.timing.locate(each).key in self._decisions & self._quantities.keys()
            for each in members
        )
