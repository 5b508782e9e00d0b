"""Luus's four-state problem, with a singular arc.

From Luus (2000); the second problem of Luo et al. Optima with equal stages: 0.1201140 (10), 0.1194365
(20) and 0.1192769 (50). About one local solve in seven ends near 0.135.
"""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

START = {1: 0, 2: -1, 3: -math.sqrt(5), 4: 0}


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="Luus four-state")
    m.time = ContinuousSet(bounds=(0, 1))
    m.states = pyo.RangeSet(4)
    m.u = pyo.Var(m.time, bounds=(-4, 10))
    m.x = pyo.Var(m.states, m.time, initialize=lambda m, i, t: START[i])
    m.dx = DerivativeVar(m.x, wrt=m.time)
    m.x[:, 0].fix()

    def dynamics(m: pyo.Block, i: int, t: float) -> object:
        x1, x2, x3, u = m.x[1, t], m.x[2, t], m.x[3, t], m.u[t]
        rates = {
            1: x2,
            2: -x3 * u + 16 * t - 8,
            3: u,
            4: x1**2 + x2**2 + 0.0005 * (x2 + 16 * t - 8 - 0.1 * x3 * u**2) ** 2,
        }
        return m.dx[i, t] == rates[i]

    m.dynamics = pyo.Constraint(m.states, m.time, rule=dynamics)
    m.cost = pyo.Objective(expr=m.x[4, 1])
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
