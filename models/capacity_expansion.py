"""Add generating capacity over two periods, before demand and operating costs are known.

From Sahin and Diwekar (2004), whose table swaps the labels of the cost factors and exponents. The least expected
cost is 358.577. Economies of scale give local minima at 372.171 and 375.763.
"""

import pyomo.environ as pyo
from pyomo.core.expr import MaxExpression
from scipy import stats

Z = 3.0902  # the ranges end at the 0.001 and 0.999 fractiles
CAPACITY = {1: 250, 2: 150}
COST_FACTOR = {1: 1.25, 2: 0.95}
COST_EXPONENT = {1: 0.7472, 2: 0.7856}
RANGES = {
    "demand": (400, 500),
    "growth": (0.75, 1.5),
    "inflation": (0.95, 1.12),
    "first_price": (0.17, 0.37),
    "second_price": (0.17, 0.5),
}


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="capacity expansion")
    m.technologies = pyo.RangeSet(2)
    m.periods = pyo.RangeSet(2)
    m.added = pyo.Var(m.technologies, m.periods, bounds=(0, 500), initialize=lambda m, i, t: 100 * t)
    m.produced = pyo.Var(m.technologies, m.periods, bounds=(0, 750), initialize=250)
    m.given = pyo.Param(list(RANGES), initialize={name: sum(ends) / 2 for name, ends in RANGES.items()}, mutable=True)

    demand = {1: m.given["demand"], 2: m.given["demand"] * m.given["growth"]}
    price = {
        (1, 1): 0.25,
        (1, 2): 0.25 * m.given["inflation"],
        (2, 1): m.given["first_price"],
        (2, 2): m.given["second_price"],
    }
    m.within_capacity = pyo.Constraint(
        m.technologies,
        m.periods,
        rule=lambda m, i, t: m.produced[i, t] <= CAPACITY[i] + sum(m.added[i, s] for s in m.periods if s <= t),
    )
    capital = sum(COST_FACTOR[i] * m.added[i, t] ** COST_EXPONENT[i] for i, t in price)
    operation = sum(price[key] * m.produced[key] for key in price)
    purchase = sum(
        MaxExpression((price[1, t], price[2, t]))
        * MaxExpression((0, demand[t] - m.produced[1, t] - m.produced[2, t])) ** 1.75
        for t in m.periods
    )
    m.cost = pyo.Objective(expr=capital + operation + purchase)

    m.uncertain = pyo.Suffix()
    for name, (low, high) in RANGES.items():
        m.uncertain[m.given[name]] = stats.norm((low + high) / 2, (high - low) / (2 * Z))
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
