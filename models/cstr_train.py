"""Stirred tanks in series: choose temperatures and holding times for the most final product.

From Pham (1998). The good holding times lie in about a thousandth of their range, so a local solver
from a random start ends at 0.5085 or 0.5092. Optima: 0.548971 (3 tanks) and 0.631399 (10 tanks).
"""

import math

import pyomo.environ as pyo

HOTTEST = 1e4 * math.exp(-3000 / 394)  # the temperature variable at 394 K


def build(tanks: int = 3) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="CSTR train")
    m.tanks = pyo.RangeSet(tanks)
    m.streams = pyo.RangeSet(0, tanks)
    m.temperature = pyo.Var(m.tanks, bounds=(1e-6, HOTTEST))
    m.holding = pyo.Var(m.tanks, bounds=(0, 2100))
    m.feed = pyo.Var(m.streams, bounds=(0, 1))
    m.intermediate = pyo.Var(m.streams, bounds=(0, 1))
    m.product = pyo.Var(m.streams, bounds=(0, 1))
    m.feed[0].fix(1)
    m.intermediate[0].fix(0)
    m.product[0].fix(0)

    m.balances = pyo.ConstraintList()
    for k in m.tanks:
        a, b = m.temperature[k], m.holding[k]
        m.balances.add(m.feed[k] * (1 + b * (1 + a)) == m.feed[k - 1])
        m.balances.add(m.intermediate[k] * (1 + 0.01 * b * (1 + a) / a) == m.intermediate[k - 1] + b * m.feed[k])
        m.balances.add(m.product[k] == m.product[k - 1] + 0.01 * b * m.intermediate[k])
    m.product_yield = pyo.Objective(expr=m.product[tanks], sense=pyo.maximize)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
