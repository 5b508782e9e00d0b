"""Schwefel's function. Optimum: -418.98289 per variable, at 420.96874."""

import pyomo.environ as pyo


def build(size: int = 30) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="Schwefel")
    m.u = pyo.Var(range(size), bounds=(-500, 500))
    m.height = pyo.Objective(expr=-sum(u * pyo.sin(pyo.sqrt(abs(u))) for u in m.u.values()))
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
