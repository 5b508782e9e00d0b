"""Consecutive reactions A -> B -> C in a batch: choose the temperature profile for the most B.

The first problem of Luo et al. Optima with equal stages: 0.6100704 (10), 0.6104538 (20) and
0.6107084 (50).
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="batch reactor")
    m.time = ContinuousSet(bounds=(0, 1))
    m.temperature = pyo.Var(m.time, bounds=(298, 398))  # K
    m.a = pyo.Var(m.time, initialize=1)
    m.b = pyo.Var(m.time, initialize=0)
    m.da = DerivativeVar(m.a)
    m.db = DerivativeVar(m.b)
    m.a[0].fix(1)
    m.b[0].fix(0)

    m.forming = pyo.Expression(m.time, rule=lambda m, t: 4000 * pyo.exp(-2500 / m.temperature[t]) * m.a[t] ** 2)
    m.decaying = pyo.Expression(m.time, rule=lambda m, t: 620000 * pyo.exp(-5000 / m.temperature[t]) * m.b[t])
    m.a_balance = pyo.Constraint(m.time, rule=lambda m, t: m.da[t] == -m.forming[t])
    m.b_balance = pyo.Constraint(m.time, rule=lambda m, t: m.db[t] == m.forming[t] - m.decaying[t])
    m.product_yield = pyo.Objective(expr=m.b[1], sense=pyo.maximize)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
