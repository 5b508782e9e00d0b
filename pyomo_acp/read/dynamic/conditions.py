"""Conditions at single times: initial values, fixed points and bounds."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from pyomo.core.expr import identify_variables

from pyomo_acp.errors import ModelError
from pyomo_acp.read.draft import Draft
from pyomo_acp.read.dynamic.equations import Equations
from pyomo_acp.read.dynamic.survey import Survey
from pyomo_acp.read.dynamic.timing import Key, describe


def is_initial_condition(component: Any, survey: Survey, equations: Equations) -> bool:
    """Whether a component is an equality that needs neither a later time nor a control."""
    if not getattr(component, "equality", False):
        return False
    places = map(survey.timing.locate, identify_variables(component.expr))
    return all(time is None or (time == survey.times[0] and key not in equations.controls) for key, time in places)


def point_bounds(draft: Draft, survey: Survey, equations: Equations) -> Iterator[tuple[Key, float, float, float]]:
    """The variable, time, lower and upper bound of each fixed value, and of bounds tighter than at other times."""
    for key in equations.quantities:
        (lower, upper), is_state = equations.bounds(key), key in equations.states
        for time, member in survey.members.get(key, {}).items():
            if is_state and time == survey.times[0]:
                continue  # a variable of the problem
            if not member.fixed:
                low, high = draft.bounds(member)
                if low > lower or high < upper:
                    yield key, time, low if low > lower else -math.inf, high if high < upper else math.inf
            elif is_state or not survey.is_discretised:  # in a discretised model, anything else fixed is an input
                level = draft.build.known.get(draft.read(member))
                if level is None:
                    raise ModelError(
                        f"'{member.name}' is uncertain, which among values in time only an initial one can be."
                    )
                yield key, time, level, level


def require_initial_values(draft: Draft, survey: Survey, initial: Mapping[Key, int], readings: list[int]) -> None:
    """Raise unless each free initial value has a range to be searched in, or an equality that settles it."""
    position = {column.node: k for k, column in enumerate(draft.columns)}
    is_open = {each.node for each in draft.columns if each.upper - each.lower == math.inf and each.parameter is None}
    free = {key: node for key, node in initial.items() if node in is_open}
    if not free:
        return
    equalities = draft.build.finish(list(position), [row.node for row in draft.rows if row.lower == row.upper])
    groups = [[position[node] for node in readings], *([position[node]] for node in free.values())]
    masks = equalities.dependencies(groups)
    unsettled = [key for bit, key in enumerate(free, 1) if not any(mask >> bit & 1 for mask in masks)]
    later_conditions = 0 if survey.is_discretised else masks.count(1)
    if len(unsettled) > later_conditions:
        name = survey.members[unsettled[0]][survey.times[0]].name
        raise ModelError(
            f"State '{describe(unsettled[0])}' has no initial condition. Fix {name}, or give it a Constraint. "
            "To have it chosen, give it a lower and an upper bound, or list it in decisions."
        )
