"""Damp two oscillators with one bounded force. The best control jumps between its bounds seven times.

The problem of Nishida et al. (1976), as the TOMLAB PROPT manual states it. Optimum: 1.003475 with free
switching times. Equal stages do poorly: 1.453329 (20), 1.038977 (42) and 1.004160 (420).
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

END = 4.2


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="bang-bang")
    m.time = ContinuousSet(bounds=(0, END))
    m.states = pyo.RangeSet(4)
    m.u = pyo.Var(m.time, bounds=(-1, 1))
    m.x = pyo.Var(m.states, m.time, initialize=10)
    m.dx = DerivativeVar(m.x, wrt=m.time)
    m.x[:, 0].fix()

    def dynamics(m: pyo.Block, i: int, t: float) -> object:
        x1, x2, x3, x4 = (m.x[j, t] for j in m.states)
        rates = {
            1: -0.5 * x1 + 5 * x2,
            2: -5 * x1 - 0.5 * x2 + m.u[t],
            3: -0.6 * x3 + 10 * x4,
            4: -10 * x3 - 0.6 * x4 + m.u[t],
        }
        return m.dx[i, t] == rates[i]

    m.dynamics = pyo.Constraint(m.states, m.time, rule=dynamics)
    m.distance = pyo.Objective(expr=sum(m.x[i, END] ** 2 for i in m.states))
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
