"""The model's equations at one time, with every number left open, so that times can be compared."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo import core
from pyomo.core.expr import identify_variables
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyomo_acp.errors import ModelError
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.read.dynamic.survey import Survey
from pyomo_acp.read.dynamic.timing import Key, Timing
from pyomo_acp.read.expressions import ExpressionReader
from pyomo_acp.read.sides import constraint_sides

EQUALITY, INEQUALITY, INTEGRAND, LOWER, UPPER = "equality", "inequality", "integrand", "lower", "upper"

Given = Mapping[Key, Callable[[float], float]]  # variables whose course is known


class Label(NamedTuple):
    """Names an output of a snapshot. An equality's is 0, an inequality's at most 0, and a bound's is the bound."""

    kind: str
    key: Key
    side: int = 0


class Snapshot(NamedTuple):
    """The equations at one time, as a tape of the variables at this time, those without a time, and the numbers."""

    signature: Hashable  # equal where only the last two differ
    tape: Tape
    labels: list[Label]
    keys: list[Key]
    statics: list[Any]
    numbers: np.ndarray
    alone: set[Key]  # variables that make up one side of an equality


class SnapshotReader(ExpressionReader):
    """Collects the expressions that hold at one time."""

    def __init__(
        self, time: float, survey: Survey, timing: Timing, given: Given, original: Callable[[Any], Any]
    ) -> None:
        """``timing`` is that of the model being read, and ``original`` leads from its variables to the user's."""
        self.build = TapeBuilder()
        super().__init__(self.build, self._variable_node, self._refuse_external)
        self._time, self._survey, self._timing = time, survey, timing
        self._given, self._original = given, original
        self._keys: dict[Key, int] = {}
        self._statics: list[tuple[int, Any]] = []
        self._numbers: list[tuple[int, float]] = []
        self._alone: set[Key] = set()
        self.outputs: dict[Label, int] = {}

    @staticmethod
    def _refuse_external(node: Any) -> None:
        if isinstance(node, ExternalFunctionExpression):
            raise ModelError(
                f"The black box '{node.getname()}' cannot be used at every time. Discretise the model first."
            )

    def number(self, value: Any) -> int:
        if value is None:
            return super().number(value)
        self._numbers.append((self.build.input(), float(value)))
        return self._numbers[-1][0]

    def leaf(self, node: Any) -> int:
        if id(self._original(node)) in self._survey.uncertain:
            key, time = self._timing.locate(node)
            if time == self._time and key in self._survey.derivative_of:  # an initial value, which is read apart
                return self._variable_node(node)
            if time == self._time:
                raise ModelError(
                    f"The uncertain '{node.name}' has a value of its own at each time. Discretise the model first."
                )
            self._statics.append((self.build.input(), self._original(node)))
            return self._statics[-1][0]
        if node.is_variable_type() and not node.is_indexed():
            return self._variable_node(node)
        return self._fixed(node)

    def _fixed(self, node: Any) -> int:
        return self.number(self.build.known[super().leaf(node)])

    def _variable_node(self, variable: Any) -> int:
        survey, (key, time) = self._survey, self._timing.locate(variable)
        is_state = key in survey.derivative_of
        if time == self._time:
            if variable.fixed and not is_state and (survey.is_discretised or time not in survey.timing.time):
                return self._fixed(variable)
            if key in self._given:
                return self.number(self._given[key](time))
            return self._keys.setdefault(key, self.build.input())
        if variable.fixed:
            return self._fixed(variable)
        if time is not None and not (is_state and time == survey.times[0]):
            raise ModelError(f"It uses '{variable.name}' at another time than its own. Discretise the model first.")
        self._statics.append((self.build.input(), self._original(variable)))
        return self._statics[-1][0]

    def add_constraint(self, key: Key, constraint: Any) -> None:
        subtract = functools.partial(self.build.apply, Op.SUB)
        for number, (lower, body, upper) in enumerate(constraint_sides(constraint)):
            level = self(body)
            if constraint.equality and not self._is_discrete(constraint):
                self.outputs[Label(EQUALITY, key)] = subtract(level, self(upper))
                sides = [side for side in constraint.expr.args if getattr(side, "is_variable_type", bool)()]
                self._alone.update(self._timing.locate(side).key for side in sides[:1])
                continue
            if core.value(lower) > -math.inf:
                self.outputs[Label(INEQUALITY, key, 2 * number)] = subtract(self(lower), level)
            if core.value(upper) < math.inf:
                self.outputs[Label(INEQUALITY, key, 2 * number + 1)] = subtract(level, self(upper))

    def _is_discrete(self, constraint: Any) -> bool:
        """Whether an equality is among on/off controls. It cannot be solved for one, so it is two inequalities."""
        if not self._survey.has_discrete_members:
            return False
        in_time = [each for each in identify_variables(constraint.expr) if self._timing.locate(each).time is not None]
        return bool(in_time) and not any(each.is_continuous() for each in in_time)

    def snapshot(self) -> Snapshot:
        inputs = [*self._keys.values(), *(node for node, _ in (*self._statics, *self._numbers))]
        tape = self.build.finish(inputs, list(self.outputs.values()))
        labels, keys, statics = list(self.outputs), list(self._keys), [each for _, each in self._statics]
        structure = (array.tobytes() for array in (tape.op, tape.left, tape.right, tape.outputs, tape.constants))
        signature = (*structure, tuple(labels), tuple(keys), len(statics))
        numbers = np.array([number for _, number in self._numbers])
        return Snapshot(signature, tape, labels, keys, statics, numbers, self._alone)
