"""The parts of a model that depend on time, as they stand at the model's own points."""

import bisect
import math
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from pyomo import core
from pyomo.dae import DerivativeVar

from pyomo_acp.errors import ModelError
from pyomo_acp.read.dynamic.timing import Key, Timing, derivative_variables, is_discretised
from pyomo_acp.read.statements import Statement

_OF_THE_SCHEME = re.compile(r"_disc_eq$|_cont_eq$|_interpolation_constraints")


class Survey:
    """Lists the variables in time, their derivatives, and the components that are indexed by time."""

    def __init__(self, model: Any, time: Any, statements: list[Statement], uncertain: Collection[int]) -> None:
        self.uncertain = uncertain  # the ids of Params that are no mere numbers
        self.timing = timing = Timing(time)
        self.times: list[float] = list(time)
        self.is_discretised = is_discretised(time)
        self.members: dict[Key, dict[float, Any]] = {}
        for variable in model.model().component_data_objects((core.Var, DerivativeVar)):
            key, at = timing.locate(variable)
            if at is not None:
                self.members.setdefault(key, {})[at] = variable
        self.has_discrete_members = not all(
            each.is_continuous() for members in self.members.values() for each in members.values()
        )
        self.derivative_of: dict[Key, Key] = {}
        for derivative in derivative_variables(model):
            self._pair(derivative)
        self.statements = [each for each in statements if not self._is_of_the_scheme(each.component)]
        for component, disjunct in self.statements:
            is_plain = component.ctype is core.Constraint and disjunct is None
            if timing.locate(component).time is not None and not is_plain:
                raise ModelError(
                    f"{component.ctype.__name__} '{component.name}' depends on time, and only plain Constraints can "
                    "before the model is discretised. Discretise it first, or use a Binary control."
                )
        self.constraints, self.blocks, self.expressions = (
            self._indexed_by_time(model, ctype) for ctype in (core.Constraint, core.Block, core.Expression)
        )

    def _is_of_the_scheme(self, component: Any) -> bool:
        return self.is_discretised and bool(_OF_THE_SCHEME.search(component.parent_component().local_name))

    def _indexed_by_time(self, model: Any, ctype: type) -> list[Any]:
        return [
            component
            for component in model.component_objects(ctype, active=True)
            if self.timing.position(component) is not None
            and not (component.is_reference() or self._is_of_the_scheme(component))
        ]

    def _pair(self, derivative: Any) -> None:
        sets, state = derivative.get_continuousset_list(), derivative.get_state_var()
        order = sum(each is self.timing.time for each in sets)
        if not order:
            return
        if order > 1 or len(sets) > 1:  # the state is then the derivative of one order less
            lower = [each for each in sets if each is not self.timing.time] + [self.timing.time] * (order - 1)
            siblings = (each for each in derivative_variables(derivative.model()) if each.get_state_var() is state)
            wanted = sorted(map(id, lower))
            state = next((each for each in siblings if sorted(map(id, each.get_continuousset_list())) == wanted), None)
            if state is None:
                raise ModelError(
                    f"DerivativeVar '{derivative.name}' is of second order. Declare the first derivative too, "
                    "and give it an initial value."
                )
        for index, member in derivative.items():
            self.derivative_of[self.timing.locate(state[index]).key] = self.timing.locate(member).key

    def course(self, key: Key) -> Callable[[float], float]:
        """The variable's current values, joined by lines. NaN if it has none."""
        known = sorted((time, each.value) for time, each in self.members[key].items() if each.value is not None)
        times, values = zip(*known, strict=True) if known else ((0.0,), (math.nan,))
        return lambda time: float(np.interp(time, times, values))

    def steps(self, key: Key) -> Callable[[float], float]:
        """The variable's current values, each held until the next."""
        times, members = zip(*sorted(self.members[key].items(), key=lambda pair: pair[0]), strict=True)
        for member in members:
            if member.value is None:
                raise ModelError(f"Variable '{member.name}' has no value. Give it one.")
        return lambda time: float(members[max(bisect.bisect_right(times, time) - 1, 0)].value)

    def fixed_inputs(self) -> dict[Key, Callable[[float], float]]:
        """The known inputs: variables that are fixed at all the model's own points, and are not states."""
        return {
            key: self.steps(key)
            for key, members in self.members.items()
            if key not in self.derivative_of and all(member.fixed for member in members.values())
        }
