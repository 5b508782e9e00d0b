"""The model's equations at one time, with every number left open, so that times can be compared."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo import core
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.operations import Op
from pyomo_acp.problem.tape import Tape, TapeBuilder
from pyomo_acp.read.dynamic.rules import Copy, integrand_rule, rule_function
from pyomo_acp.read.dynamic.survey import Survey
from pyomo_acp.read.dynamic.timing import Key, Timing, describe, integrals
from pyomo_acp.read.expressions import ExpressionReader
from pyomo_acp.read.sides import constraint_sides

EQUALITY, INEQUALITY, INTEGRAND, LOWER, UPPER = "equality", "inequality", "integrand", "lower", "upper"


class Label(NamedTuple):
    """An equality's output is 0 and an inequality's at most 0. A bound's output is the bound."""

    kind: str
    key: Key
    side: int = 0


class Snapshot(NamedTuple):
    """The tape's inputs are the variables at this time, the variables without a time, and the numbers."""

    signature: Hashable  # equal where only the last two differ
    tape: Tape
    labels: list[Label]
    keys: list[Key]
    statics: list[Any]
    numbers: np.ndarray
    alone: set[Key]  # variables that make up one side of an equality


class _Reader(ExpressionReader):
    def __init__(self, sampler: "Sampler", time: float, is_own: bool) -> None:
        self.build = TapeBuilder()
        super().__init__(self.build, self._variable_node, self._refuse_external)
        self._sampler, self._time, self._is_own = sampler, time, is_own
        self.keys: dict[Key, int] = {}
        self.statics: list[tuple[int, Any]] = []
        self.numbers: list[tuple[int, float]] = []

    @staticmethod
    def _refuse_external(node: Any) -> None:
        if isinstance(node, ExternalFunctionExpression):
            raise ValueError(
                f"The black box '{node.getname()}' cannot be used at every time. Discretise the model first."
            )

    def number(self, value: Any) -> int:
        if value is None:
            return super().number(value)
        self.numbers.append((self.build.input(), float(value)))
        return self.numbers[-1][0]

    def leaf(self, node: Any) -> int:
        if node.is_variable_type() and not node.is_indexed():
            return self._variable_node(node)
        return self._fixed(node)

    def _fixed(self, node: Any) -> int:
        return self.number(self.build.known[super().leaf(node)])

    def _variable_node(self, variable: Any) -> int:
        survey = self._sampler.survey
        key, time = self._sampler.timing.locate(variable)
        if time == self._time:
            if variable.fixed and key not in survey.derivative_of and (survey.is_discretised or not self._is_own):
                return self._fixed(variable)
            if key in self._sampler.given:
                return self.number(self._sampler.given[key](time))
            return self.keys.setdefault(key, self.build.input())
        if time is not None and not variable.fixed and not (time == survey.times[0] and key in survey.derivative_of):
            raise ValueError(f"It uses '{variable.name}' at another time than its own. Discretise the model first.")
        if variable.fixed:
            return self._fixed(variable)
        self.statics.append((self.build.input(), self._sampler.original(variable)))
        return self.statics[-1][0]


class Sampler:
    """A discretised model is read as it stands. Any other is copied, and its rules are called at new times."""

    def __init__(
        self, model: Any, survey: Survey, given: Mapping[Key, Callable[[float], float]], budget: Budget
    ) -> None:
        self.survey, self.given, self._budget = survey, given, budget
        self._copy = None if survey.is_discretised else Copy(model)
        own = self._copy.of if self._copy else lambda component: component
        self.timing = Timing(own(survey.timing.time))
        self._own_times = set(survey.times)
        self._constraints = [(own(component), self._active_indices(own(component))) for component in survey.constraints]
        self._blocks = [(own(component), self._active_indices(own(component))) for component in survey.blocks]
        self._integrals = [own(integral) for integral in integrals(model)]
        self._snapshots: dict[float, Snapshot] = {}
        self._bounds: dict[Key, list[Any]] = {}
        self._choose_bounds()

    def original(self, variable: Any) -> Any:
        return self._copy.original(variable) if self._copy else variable

    def _active_indices(self, component: Any) -> list[tuple[Any, ...]]:
        """Without those whose members the user has all deactivated."""
        is_active: dict[tuple[Any, ...], bool] = {}
        for data in component.values():
            rest = self.timing.locate(data).key[-1][1]
            is_active[rest] = is_active.get(rest, False) or data.active
        return [rest for rest in self.timing.other_indices(component) if is_active.get(rest, True)]

    def _choose_bounds(self) -> None:
        """A bound that was set on all the model's own points is meant for the points between them too."""
        times = self.survey.times
        near = times[0] + 1e-7 * (times[-1] - times[0])
        if self._copy:
            self.timing.time.add(near)
        for key, members in self.survey.members.items():
            own = np.array([_bounds(member) for member in members.values()])
            if self._copy is None:
                self._bounds[key] = [own[:, 0].min(), own[:, 1].max()]
                continue
            with self._copy.in_place_of_original():
                is_set = (own == own[0]).all(axis=0) & ~np.isclose(own[0], _bounds(self.timing.find(key, near)), 1e-4)
            self._bounds[key] = [bound if overrides else None for bound, overrides in zip(own[0], is_set, strict=True)]

    def __call__(self, time: float) -> Snapshot:
        if time not in self._snapshots:
            self._budget.require()
            if self._copy is None:
                self._snapshots[time] = self._take(time)
            else:
                if time not in self.timing.time:
                    self.timing.time.add(time)
                with self._copy.in_place_of_original():
                    self._snapshots[time] = self._take(time)
        return self._snapshots[time]

    def _members(self, time: float) -> Iterator[tuple[Key, Callable[[], Any]]]:
        """Each constraint's key, and a function that gives it or None."""
        timing, is_own = self.timing, time in self._own_times
        for component, indices in self._blocks:
            for rest in indices:
                index = timing.index(component, rest, time)
                if (index in component or not is_own) and component[index].active:
                    for data in component[index].component_data_objects(core.Constraint, active=True):
                        yield timing.locate(data).key, lambda data=data: data  # type: ignore[misc]
        for component, indices in self._constraints:
            parent = timing.locate(component.parent_block()).key
            for rest in indices:
                index = timing.index(component, rest, time)
                make = _existing if is_own else _by_rule
                yield (*parent, (component.local_name, rest)), lambda c=component, i=index, f=make: f(c, i)  # type: ignore[misc]

    def _read_constraint(
        self, read: _Reader, key: Key, constraint: Any, outputs: dict[Label, int], alone: set[Key]
    ) -> None:
        for number, (lower, body, upper) in enumerate(constraint_sides(constraint)):
            level = read(body)
            if constraint.equality:
                outputs[Label(EQUALITY, key)] = read.build.apply(Op.SUB, level, read(upper))
                sides = [side for side in constraint.expr.args if getattr(side, "is_variable_type", bool)()]
                alone.update(self.timing.locate(side).key for side in sides[:1])
                continue
            if core.value(lower) > -math.inf:
                outputs[Label(INEQUALITY, key, 2 * number)] = read.build.apply(Op.SUB, read(lower), level)
            if core.value(upper) < math.inf:
                outputs[Label(INEQUALITY, key, 2 * number + 1)] = read.build.apply(Op.SUB, level, read(upper))

    def _integrands(self, time: float) -> Iterator[tuple[Key, Callable[[], Any]]]:
        for integral in self._integrals:
            for data in integral.values():
                key = self.timing.locate(data).key
                index = (*key[-1][1][: integral.loc], time, *key[-1][1][integral.loc :])
                yield key, lambda c=integral, i=index: integrand_rule(c)(c.parent_block(), *i)  # type: ignore[misc]

    def _take(self, time: float) -> Snapshot:
        read = _Reader(self, time, time in self._own_times)
        outputs: dict[Label, int] = {}
        alone: set[Key] = set()
        key: Key = ()
        try:
            for key, make in self._members(time):
                if (constraint := make()) is not None:
                    self._read_constraint(read, key, constraint, outputs, alone)
            for key, make in self._integrands(time):
                try:
                    outputs[Label(INTEGRAND, key)] = read(make())
                except KeyError:  # a discretised Integral can be read as the sum that it has become
                    if self._copy:
                        raise
        except (ValueError, LookupError, TypeError, ArithmeticError, RuntimeError) as error:
            raise _at_a_new_time(describe(key), time, error) from error
        for key, overrides in self._bounds.items():
            declared = overrides if None not in overrides else _bounds(self.timing.find(key, time))
            for kind, override, bound in zip((LOWER, UPPER), overrides, declared, strict=True):
                if math.isfinite(bound := bound if override is None else override):
                    outputs[Label(kind, key)] = read.number(bound)
        inputs = [*read.keys.values(), *(node for node, _ in (*read.statics, *read.numbers))]
        tape, labels, keys = read.build.finish(inputs, list(outputs.values())), list(outputs), list(read.keys)
        structure = (array.tobytes() for array in (tape.op, tape.left, tape.right, tape.outputs, tape.constants))
        signature = (*structure, tuple(labels), tuple(keys), len(read.statics))
        numbers = np.array([number for _, number in read.numbers])
        return Snapshot(signature, tape, labels, keys, [each for _, each in read.statics], numbers, alone)


def _bounds(variable: Any) -> tuple[Any, Any]:
    lower, upper = variable.bounds
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _existing(component: Any, index: Any) -> Any:
    return component[index] if index in component and component[index].active else None


def _by_rule(component: Any, index: Any) -> Any:
    """Indexing the component would take a KeyError inside the rule for Constraint.Skip."""
    if rule_function(component) is None:
        return None
    expression = component.rule(component.parent_block(), index)
    if expression is core.Constraint.Skip:
        return None
    component[index] = expression
    return _existing(component, index)


def _at_a_new_time(name: str, time: float, error: Exception) -> ValueError:
    is_missing_data = isinstance(error, LookupError) or "Param" in str(error)
    way_out = (
        " The equations must hold between the model's own points too. Give a time-indexed Param a default, as a "
        "number or a rule of time. Index measurements by a Set of their own. Or discretise the model first."
    )
    cause = " ".join(str(error).split()) if isinstance(error, ValueError) else f"Its rule raised {error!r}."
    return ValueError(f"Cannot read '{name}' at time {time:g}. {cause}{way_out if is_missing_data else ''}")
