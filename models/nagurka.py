"""Nagurka's linear-quadratic problem, with six states and six controls. It is convex.

From Pham (1998). Optima with equal stages: 153.97817 (10) and 153.75880 (100).
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

SIZE = 6


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="Nagurka")
    m.time = ContinuousSet(bounds=(0, 1))
    m.states = pyo.RangeSet(SIZE)
    m.u = pyo.Var(m.states, m.time, bounds=(-15, 0))
    m.x = pyo.Var(m.states, m.time, initialize=lambda m, i, t: i)
    m.spent = pyo.Var(m.time, initialize=0)
    m.dx = DerivativeVar(m.x, wrt=m.time)
    m.d_spent = DerivativeVar(m.spent)
    m.x[:, 0].fix()
    m.spent[0].fix()

    @m.Constraint(m.states, m.time)
    def dynamics(m: pyo.Block, i: int, t: float) -> object:
        drift = m.x[i + 1, t] if i < SIZE else sum((-1) ** (j + 1) * j * m.x[j, t] for j in m.states)
        return m.dx[i, t] == drift + m.u[i, t]

    @m.Constraint(m.time)
    def spending(m: pyo.Block, t: float) -> object:
        return m.d_spent[t] == sum(m.x[i, t] ** 2 + m.u[i, t] ** 2 for i in m.states)

    m.cost = pyo.Objective(expr=10 * sum(m.x[i, 1] ** 2 for i in m.states) + m.spent[1])
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
