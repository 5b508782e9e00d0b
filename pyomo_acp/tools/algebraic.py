"""Turn a model into the plain algebra that other solvers read."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from pyomo_acp.read.dynamic.timing import Key, Timing, is_discretised, time_sets
from pyomo_acp.read.model import read_model
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.runtime.budget import Budget

_LEAST_ELEMENTS = 20  # finite elements of a collocation


def has(model: Any, ctype: type) -> bool:
    return next(model.component_data_objects(ctype, active=True), None) is not None


def _control_stages(model: Any, options: Mapping[str, Any]) -> dict[Key, int]:
    """Each control's number of stages as our solvers cut them, so that both sides solve the same problem."""
    if options.get("profile") not in (None, "piecewise_constant"):
        return {}
    try:
        reading = read_model(model, Budget(), 1e-6, [], Shaping(options.get("stages"), None, None))
    except ValueError:  # a peer may still take what we refuse
        return {}
    return {
        key: len(timetable.dynamics.profiles[number].breakpoints) + 1
        for timetable in reading.timetables
        for key, (number, elements, _) in timetable.controls.items()
        if elements
    }


def _hold_controls(model: Any, sets: Sequence[Any], stages: Mapping[Key, int]) -> None:
    firsts, ties = dict[tuple[Key, int], Any](), []
    for timing, variable in itertools.product(map(Timing, sets), model.component_data_objects(pyo.Var)):
        (key, point), time = timing.locate(variable), timing.time
        if key in stages and point is not None and not variable.fixed:
            share = (point - time.first()) / (time.last() - time.first())
            # Pyomo rounds the points to six digits.
            first = firsts.setdefault((key, max(math.ceil(share * stages[key] - 1e-3), 1)), variable)
            if first is not variable:
                ties.append(variable == first)
    model.add_component("_acp_held_controls", pyo.Constraint(range(len(ties)), rule=dict(enumerate(ties))))


def discretise(model: Any, options: Mapping[str, Any]) -> str:
    """Discretise the model in place by collocation. Returns a sentence on what was done, if anything was."""
    sets = [each for each in time_sets(model) if not is_discretised(each)]
    if not sets:
        return ""
    stages = _control_stages(model, options)
    most = max(stages.values(), default=1)
    elements = most * math.ceil(_LEAST_ELEMENTS / most)
    for each in sets:
        pyo.TransformationFactory("dae.collocation").apply_to(model, wrt=each, nfe=elements, ncp=3)
    if stages:
        _hold_controls(model, sets, stages)
    controls = f"controls constant over {most} stages" if stages else "any controls free at every point"
    return f"Solved and checked on a discretised copy: Radau collocation, {elements} elements of 3 points, {controls}."


def relax_logic(model: Any) -> str:
    """Turn disjunctions and logic into algebra, in place. Returns a sentence on what was done, if anything was."""
    if has(model, Disjunction):
        pyo.TransformationFactory("gdp.bigm").apply_to(model)
        return "Given a big-M copy of the disjunctions."
    if has(model, pyo.LogicalConstraint):
        pyo.TransformationFactory("core.logical_to_linear").apply_to(model)
        return "Given a linear copy of the logic."
    return ""
