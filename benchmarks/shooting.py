"""Staged problems with the controls as their only variables, which is how the papers search them."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions
from pyomo.dae import ContinuousSet, DerivativeVar

from models import cstr_train


def _members(variable: Any, t: float) -> list[Any]:
    return (
        [variable[t]] if variable.dim() == 1 else [variable[i, t] for i in next(iter(variable.index_set().subsets()))]
    )


def runge_kutta(dynamic: Any, stages: int, steps_per_stage: int) -> pyo.ConcreteModel:
    """From one of our models, whose rows are all ``derivative == rate``, with stepwise controls."""
    steps, time = stages * steps_per_stage, next(dynamic.component_objects(ContinuousSet))
    rows = list(dynamic.component_objects(pyo.Constraint))
    derivatives = list(dynamic.component_objects(DerivativeVar))
    states = [derivative.get_state_var() for derivative in derivatives]
    controls = [var for var in dynamic.component_objects(pyo.Var) if all(var is not s for s in states)]
    # Only to have the rates written out at the ends and the middle of every step.
    pyo.TransformationFactory("dae.finite_difference").apply_to(dynamic, nfe=2 * steps)
    times, h = list(time), time.last() / steps

    def at(variables: list[Any], t: float) -> list[Any]:
        return [member for variable in variables for member in _members(variable, t)]

    def rates(t: float, x: list[Any], u: list[Any]) -> list[Any]:
        values = dict(zip(map(id, at(states + controls, t)), x + u, strict=True))
        rate_of = {id(row.expr.arg(0)): row.expr.arg(1) for row in at(rows, t)}
        return [replace_expressions(rate_of[id(derivative)], values) for derivative in at(derivatives, t)]

    def advanced(x: list[Any], length: float, slopes: list[Any]) -> list[Any]:
        return [value + length * slope for value, slope in zip(x, slopes, strict=True)]

    m, series = pyo.ConcreteModel(name=dynamic.name), []
    for j, control in enumerate(at(controls, 0)):
        series.append(pyo.Var(range(stages), bounds=control.bounds))
        m.add_component(f"control_{j}", series[-1])
    x = [state.value for state in at(states, 0)]
    for step in range(steps):
        u = [control[step // steps_per_stage] for control in series]
        start, middle, end = times[2 * step : 2 * step + 3]
        k1 = rates(start, x, u)
        k2 = rates(middle, advanced(x, h / 2, k1), u)
        k3 = rates(middle, advanced(x, h / 2, k2), u)
        k4 = rates(end, advanced(x, h, k3), u)
        x = advanced(x, h / 6, [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)])
    objective = next(dynamic.component_objects(pyo.Objective))
    final = dict(zip(map(id, at(states, times[-1])), x, strict=True))
    m.objective = pyo.Objective(expr=replace_expressions(objective.expr, final), sense=objective.sense)
    return m


def tanks_in_series(tanks: int) -> pyo.ConcreteModel:
    """``models.cstr_train`` with its balances solved."""
    m = pyo.ConcreteModel(name="CSTR train")
    m.temperature = pyo.Var(range(tanks), bounds=(1e-6, cstr_train.HOTTEST))
    m.holding = pyo.Var(range(tanks), bounds=(0, 2100))
    feed, intermediate, product = 1.0, 0.0, 0.0
    for a, b in zip(m.temperature.values(), m.holding.values(), strict=True):
        feed = feed / (1 + b * (1 + a))
        intermediate = (intermediate + b * feed) / (1 + 0.01 * b * (1 + a) / a)
        product = product + 0.01 * b * intermediate
    m.product_yield = pyo.Objective(expr=product, sense=pyo.maximize)
    return m
