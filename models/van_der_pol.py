"""Bring a Van der Pol oscillator to rest at the least quadratic cost.

One of the problems of Irizarry (2011), as the TOMLAB PROPT manual states it. Optima with equal stages:
2.926188 (10), 2.881522 (20), 2.869366 (50) and 2.867294 (400). With ``least_velocity=-0.4``, a path
constraint, 400 stages give 2.953915.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar


def build(least_velocity: float | None = None) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="Van der Pol")
    m.time = ContinuousSet(bounds=(0, 5))
    m.force = pyo.Var(m.time, bounds=(-0.3, 1))
    m.velocity = pyo.Var(m.time, initialize=0)
    m.position = pyo.Var(m.time, initialize=1)
    m.spent = pyo.Var(m.time, initialize=0)
    m.d_velocity = DerivativeVar(m.velocity)
    m.d_position = DerivativeVar(m.position)
    m.d_spent = DerivativeVar(m.spent)
    for state in (m.velocity, m.position, m.spent):
        state[0].fix()

    @m.Constraint(m.time)
    def acceleration(m: pyo.Block, t: float) -> object:
        return m.d_velocity[t] == (1 - m.position[t] ** 2) * m.velocity[t] - m.position[t] + m.force[t]

    @m.Constraint(m.time)
    def spending(m: pyo.Block, t: float) -> object:
        return m.d_spent[t] == m.velocity[t] ** 2 + m.position[t] ** 2 + m.force[t] ** 2

    m.motion = pyo.Constraint(m.time, rule=lambda m, t: m.d_position[t] == m.velocity[t])
    if least_velocity is not None:
        m.speed_limit = pyo.Constraint(m.time, rule=lambda m, t: m.velocity[t] >= least_velocity)
    m.cost = pyo.Objective(expr=m.spent[5])
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
