"""Lee and Ramirez's fed-batch bioreactor: feed glucose and an inducer for the most foreign protein.

As the TOMLAB PROPT and DOTcvpSB manuals state it. Optima with 10 equal stages: 6.148172, 5.755102 and
5.566584 for inducer prices of 0, 2.5 and 5. Most of the best feed rates are close to zero.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

HOURS = 10
START = {
    "volume": 1,
    "cells": 0.1,
    "glucose": 40,
    "protein": 0,
    "inducer": 0,
    "shock": 1,
    "recovery": 0,
    "inducer fed": 0,
}


def build(inducer_price: float = 0) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="induced bioreactor")
    m.time = ContinuousSet(bounds=(0, HOURS))
    m.states = pyo.Set(initialize=list(START))
    m.glucose_feed = pyo.Var(m.time, bounds=(0, 1))
    m.inducer_feed = pyo.Var(m.time, bounds=(0, 1))
    m.x = pyo.Var(m.states, m.time, domain=pyo.NonNegativeReals, initialize=lambda m, i, t: START[i])
    m.dx = DerivativeVar(m.x, wrt=m.time)
    m.x[:, 0].fix()

    def balance(m: pyo.Block, i: str, t: float) -> object:
        volume, cells, glucose, protein, inducer, shock, recovery, _ = (m.x[j, t] for j in m.states)
        feed = m.glucose_feed[t] + m.inducer_feed[t]
        dilution = feed / volume
        uptake = glucose / (14.35 + glucose + glucose**2 / 111.5)
        growth = uptake * (shock + 0.22 * recovery / (0.22 + inducer))
        production = 0.233 * uptake * (0.0005 + inducer) / (0.022 + inducer)
        adaptation = 0.09 * inducer / (0.034 + inducer)
        rates = {
            "volume": feed,
            "cells": (growth - dilution) * cells,
            "glucose": 100 * m.glucose_feed[t] / volume - dilution * glucose - growth * cells / 0.51,
            "protein": production * cells - dilution * protein,
            "inducer": 4 * m.inducer_feed[t] / volume - dilution * inducer,
            "shock": -adaptation * shock,
            "recovery": adaptation * (1 - recovery),
            "inducer fed": m.inducer_feed[t],
        }
        return m.dx[i, t] == rates[i]

    m.balances = pyo.Constraint(m.states, m.time, rule=balance)
    harvest = m.x["volume", HOURS] * m.x["protein", HOURS]
    m.profit = pyo.Objective(expr=harvest - inducer_price * m.x["inducer fed", HOURS], sense=pyo.maximize)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
