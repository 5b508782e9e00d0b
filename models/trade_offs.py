"""Models with two objectives, for Pareto fronts.

Three are our reference models with a second objective. The others are the test functions of Zitzler, Deb and Thiele
(2000), whose fronts are known: convex (1), concave (2), in five pieces (3), behind 21**9 local fronts (4), and reached
unevenly (6).
"""

import math
from typing import Any

import pyomo.environ as pyo

from models import batch_plant, fed_batch_reactor, pump_network


def plant(stages: int = 6) -> pyo.ConcreteModel:
    """The cost of a batch plant, against the hours that it needs to meet the demand."""
    m = batch_plant.build(stages)
    m.hours = pyo.Objective(expr=m.horizon.body)
    return m


def pumps() -> pyo.ConcreteModel:
    """The price of the pumps, against the power that they draw."""
    m = pump_network.build()
    m.del_component(m.cost)
    count = {i: m.parallel[i] * m.series[i] * m.used[i] for i in m.levels}
    m.price = pyo.Objective(expr=sum(pump_network.PUMP_PRICE[i] * count[i] for i in m.levels))
    m.drawn = pyo.Objective(expr=sum(m.power[i] * count[i] for i in m.levels))
    return m


def reactor() -> pyo.ConcreteModel:
    """The protein that a fed-batch reactor secretes, against the feed that it uses."""
    m = fed_batch_reactor.build()
    m.fed = pyo.Objective(expr=m.volume[fed_batch_reactor.HOURS] - 1)
    return m


def zdt(number: int) -> pyo.ConcreteModel:
    size = 30 if number <= 3 else 10
    m = pyo.ConcreteModel(name=f"ZDT{number}")
    m.x = pyo.Var(range(size), bounds=lambda m, i: (-5, 5) if number == 4 and i else (0, 1))
    first, rest = m.x[0], [m.x[i] for i in range(1, size)]
    g: Any
    if number == 4:
        g = 1 + sum(10 + x**2 - 10 * pyo.cos(4 * math.pi * x) for x in rest)
    elif number == 6:
        first = 1 - pyo.exp(-4 * first) * pyo.sin(6 * math.pi * first) ** 6
        g = 1 + 9 * (sum(rest) / len(rest)) ** 0.25
    else:
        g = 1 + 9 * sum(rest) / len(rest)
    h = 1 - (first / g) ** 2 if number in (2, 6) else 1 - pyo.sqrt(first / g)
    if number == 3:
        h -= first / g * pyo.sin(10 * math.pi * first)
    m.f1 = pyo.Objective(expr=first)
    m.f2 = pyo.Objective(expr=g * h)
    return m
