"""Small models whose fronts are known, and checks that use Pyomo alone."""

import itertools

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_acp


def trace(model, objectives=None, points=10, solver="acp", **options):
    return pyomo_acp.pareto(model, objectives, points=points, solver=solver, options={"seed": 1, **options})


def table(front):
    return np.array([design.objectives for design in front])


def steps(front):
    """The distances between neighbours, in ranges of the objectives."""
    values = table(front)
    return np.linalg.norm(np.diff(values / np.ptp(values, axis=0), axis=0), axis=1)


def check(front, model):
    """Load each design, and judge it by Pyomo."""
    objectives = [model.find_component(name) for name in front.names]
    for design in front:
        design.load(model)
        assert np.allclose([pyo.value(each) for each in objectives], design.objectives, rtol=1e-9, atol=1e-12)
        for row in model.component_data_objects(pyo.Constraint, active=True):
            assert min(row.lslack(), row.uslack()) >= -1e-6 * max(1, abs(pyo.value(row.body)))
    for first, second in itertools.permutations(table(front) * [int(each.sense) for each in objectives], 2):
        assert (first > second).any()


def arc(radius=1.0):
    """The front is a quarter of a circle, and concave: a weighted sum finds only its ends."""
    m = pyo.ConcreteModel(name="arc")
    m.x = pyo.Var([0, 1], bounds=(0, 2), initialize=1)
    m.outside = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 >= radius**2)
    m.first = pyo.Objective(expr=m.x[0])
    m.second = pyo.Objective(expr=m.x[1])
    return m


def two_bowls(x, y):
    return x**2 + y**2, (x - 1) ** 2 + (y - 1) ** 2


def boxed(function=two_bowls, **keywords):
    """On the front, the roots of the two objectives sum to that of 2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-2, 3))

    def run(x, y, **seed):
        return dict(zip(("near", "far"), function(x, y, **seed), strict=True))

    m.box = pyomo_acp.BlackBox(run, inputs=[m.x[0], m.x[1]], outputs=["near", "far"], **keywords)
    m.near = pyo.Objective(expr=m.box["near"])
    m.far = pyo.Objective(expr=m.box["far"])
    return m


def cart():
    """To travel a distance d in unit time takes an effort of at least d squared."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.speed = pyo.Var(m.t, bounds=(0, 2))
    m.place = pyo.Var(m.t)
    m.rate = DerivativeVar(m.place)
    m.place[0].fix(0)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.speed[t])
    m.work = Integral(m.t, wrt=m.t, rule=lambda m, t: m.speed[t] ** 2)
    m.distance = pyo.Objective(rule=lambda m: m.place[1], sense=pyo.maximize)
    m.effort = pyo.Objective(rule=lambda m: m.work)
    return m
