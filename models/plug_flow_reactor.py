"""A -> B -> C in a plug-flow reactor: choose the temperature along it for the most B.

From Pham (1998), with the rate constants read as per second: per minute, as printed, they contradict
the paper's own results. Optimum: 0.1780172 with 10 equal stages.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

RESIDENCE_TIME = 480  # s
GAS_CONSTANT = 8.31  # J/(mol K)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="plug-flow reactor")
    m.time = ContinuousSet(bounds=(0, RESIDENCE_TIME))
    m.temperature = pyo.Var(m.time, bounds=(50, 100))  # Celsius
    m.a = pyo.Var(m.time, initialize=0.7)
    m.b = pyo.Var(m.time, initialize=0)
    m.da = DerivativeVar(m.a)
    m.db = DerivativeVar(m.b)
    m.a[0].fix(0.7)
    m.b[0].fix(0)

    m.rt = pyo.Expression(m.time, rule=lambda m, t: GAS_CONSTANT * (m.temperature[t] + 273.15))
    m.forming = pyo.Expression(m.time, rule=lambda m, t: 1e8 * pyo.exp(-75000 / m.rt[t]) * m.a[t])
    m.decaying = pyo.Expression(m.time, rule=lambda m, t: 4e15 * pyo.exp(-125000 / m.rt[t]) * m.b[t])
    m.a_balance = pyo.Constraint(m.time, rule=lambda m, t: m.da[t] == -m.forming[t])
    m.b_balance = pyo.Constraint(m.time, rule=lambda m, t: m.db[t] == m.forming[t] - m.decaying[t])
    m.product_yield = pyo.Objective(expr=m.b[RESIDENCE_TIME], sense=pyo.maximize)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
