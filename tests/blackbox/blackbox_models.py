import math

import pyomo.environ as pyo

from pyomo_acp import BlackBox


class Spy:
    """A function that keeps the arguments of its calls."""

    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, *arguments, **keywords):
        self.calls.append((*arguments, *keywords.values()))
        return self.function(*arguments, **keywords)


def plane(bounds=(-2, 2)):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=bounds), pyo.Var(bounds=bounds)
    return m


def disc(function=lambda x, y: {"r": x * x + y * y}, **keywords):
    """Minimise x + y in the unit disc: -sqrt(2)."""
    m, spy = plane(), Spy(function)
    m.box = BlackBox(spy, inputs=[m.x, m.y], outputs=["r"], **keywords)
    m.inside = pyo.Constraint(expr=m.box["r"] <= 1)
    m.objective = pyo.Objective(expr=m.x + m.y)
    return m, spy


def mixed():
    """With x = y at the bound x + y = 2, the cost is 2 + (n - 3.3)^2, so 2.09."""
    m, spy = plane((0, 3)), Spy(lambda x, y, n: {"cost": (x - 2) ** 2 + (y - 2) ** 2 + (n - 3.3) ** 2, "p": x * y})
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 8))
    m.box = BlackBox(spy, inputs=[m.x, m.y, m.n], outputs=["cost", "p"])
    m.room = pyo.Constraint(expr=m.x + m.y <= 2)
    m.enough = pyo.Constraint(expr=m.box["p"] >= 0.5)
    m.objective = pyo.Objective(expr=m.box["cost"])
    return m, spy


DISC, MIXED = -math.sqrt(2), 2.09
