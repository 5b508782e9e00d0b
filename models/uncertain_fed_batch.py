"""The fed-batch reactor with uncertain kinetics: one feed profile for every batch, whatever its cells are like."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import stats

HOURS = 15
FEED_GLUCOSE = 20  # g/L


def build(spread: float = 0.05) -> pyo.ConcreteModel:
    """``spread`` is the relative standard deviation of the growth rate and of the glucose used per cell."""
    m = pyo.ConcreteModel(name="fed-batch reactor with uncertain kinetics")
    m.time = ContinuousSet(bounds=(0, HOURS))
    m.top_growth = pyo.Param(initialize=21.87, mutable=True)
    m.appetite = pyo.Param(initialize=7.3, mutable=True)
    m.feed = pyo.Var(m.time, bounds=(0, 2))  # L/h
    m.states = pyo.Set(initialize=["secreted", "protein", "cells", "glucose", "volume"])
    m.x = pyo.Var(m.states, m.time)
    m.rate = DerivativeVar(m.x, wrt=m.time)
    for state, start in zip(m.states, (0, 0, 1, 5, 1), strict=True):
        m.x[state, 0].fix(start)

    @m.Constraint(m.states, m.time)
    def balance(m: pyo.Block, state: str, t: float) -> object:
        secreted, protein, cells, glucose, volume = (m.x[each, t] for each in m.states)
        growth = m.top_growth * glucose / ((glucose + 0.4) * (glucose + 62.5))
        dilution = m.feed[t] / volume
        rates = {
            "secreted": 4.75 * growth / (0.12 + growth) * (protein - secreted) - dilution * secreted,
            "protein": glucose * pyo.exp(-5 * glucose) / (0.1 + glucose) * cells - dilution * protein,
            "cells": (growth - dilution) * cells,
            "glucose": dilution * (FEED_GLUCOSE - glucose) - m.appetite * growth * cells,
            "volume": m.feed[t],
        }
        return m.rate[state, t] == rates[state]

    m.harvest = pyo.Objective(expr=m.x["secreted", HOURS] * m.x["volume", HOURS], sense=pyo.maximize)

    m.uncertain = pyo.Suffix()
    for param in (m.top_growth, m.appetite):
        m.uncertain[param] = stats.norm(param.value, spread * param.value)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
