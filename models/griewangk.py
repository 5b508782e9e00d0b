"""Griewangk's function. Optimum: 0 at the origin, so the start is put elsewhere."""

import math

import pyomo.environ as pyo


def build(size: int = 10) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="Griewangk")
    m.u = pyo.Var(pyo.RangeSet(size), bounds=(-600, 600), initialize=400)
    bowl = sum(u**2 for u in m.u.values()) / 4000
    ripples = pyo.prod(pyo.cos(u / math.sqrt(i)) for i, u in m.u.items())
    m.height = pyo.Objective(expr=1 + bowl - ripples)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
