import math
import random

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import stats

import pyomo_acp
from models import batch_plant, batch_reactor, pump_network, schwefel, van_der_pol


def solve(solver, model, **options):
    return pyomo_acp.report(pyo.SolverFactory(solver).solve(model, options={"seed": 1} | options))


def course(report):
    """All of a run but its times."""
    steps = [(step.evaluations, step.objective, step.found_by) for step in report.history]
    return report.objective, report.evaluations, report.local_solves, report.failures, steps, len(report.pool)


def camel(x, y):
    """The six-hump camel, whose least value is -1.0316285."""
    return {"f": (4 - 2.1 * x * x + x**4 / 3) * x * x + x * y + (4 * y * y - 4) * y * y}


CAMEL = -1.0316285


def boxed(function=camel, noisy=False):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-3, 3), initialize=1.5), pyo.Var(bounds=(-2, 2), initialize=1.0)
    m.box = pyomo_acp.BlackBox(function, inputs=[m.x, m.y], outputs=["f"], noisy=noisy)
    m.objective = pyo.Objective(expr=m.box["f"])
    return m


def noisy():
    return boxed(lambda x, y, seed: {"f": camel(x, y)["f"] + random.Random(seed).gauss(0, 0.01) * (1 + x)}, True)


def in_series():
    """One simulator feeds another, which fails in places, and a whole number goes in."""
    m = boxed()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 6))
    second = pyomo_acp.BlackBox(lambda f, n: {"g": (n - 2.2) ** 2 + math.sqrt(20 - f)}, [m.box["f"], m.n], ["g"])
    m.second = second
    m.room = pyo.Constraint(expr=m.x + m.y <= 2)
    m.objective.set_value(m.box["f"] + m.second["g"])
    return m


def uncertain(function=lambda x, k: {"f": (x - k) ** 2 + 0.1 * math.sin(3 * x)}):
    m = pyo.ConcreteModel()
    m.x, m.k = pyo.Var(bounds=(-3, 3), initialize=0.0), pyo.Param(initialize=1.0, mutable=True)
    m.box = pyomo_acp.BlackBox(function, inputs=[m.x, m.k], outputs=["f"])
    m.objective = pyo.Objective(expr=m.box["f"])
    m.uncertain = pyo.Suffix()
    m.uncertain[m.k] = stats.norm(1.0, 0.2)
    return m


def discretised():
    m = batch_reactor.build()
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=6, ncp=2)
    return m


def heated_rooms():
    """Two ContinuousSets, each with an on/off control."""
    m = pyo.ConcreteModel()

    @m.Block([4, 6])
    def room(b, hours):
        b.t = ContinuousSet(bounds=(0, hours))
        b.on, b.warmth = pyo.Var(b.t, domain=pyo.Binary), pyo.Var(b.t, bounds=(3, 7))
        b.warming = DerivativeVar(b.warmth)
        b.warmth[0].fix(5)
        b.heat = pyo.Constraint(b.t, rule=lambda b, t: b.warming[t] == 2.4 * b.on[t] - 0.25 * b.warmth[t])

    m.objective = pyo.Objective(expr=m.room[4].warmth[4] + m.room[6].warmth[6])
    return m


# By name: the solver, the model and the options.
RUNS = {
    "plant": ("acp", batch_plant.build, {"max_evals": 40_000}),
    "plant in chains": ("lares", batch_plant.build, {"max_evals": 40_000, "chains": 3}),
    "pumps": ("iga", pump_network.build, {"max_evals": 60_000}),
    "as published": ("affeda", lambda: schwefel.build(5), {"max_evals": 90_000, "polish": False, "patience": 9}),
    "control": ("pham", van_der_pol.build, {"max_evals": 4000, "stages": 6, "chains": 2}),
    "adaptive control": ("lares", van_der_pol.build, {"max_evals": 2500, "stages": 2, "profile": "adaptive"}),
    "on/off controls": ("acp", heated_rooms, {"max_evals": 1500, "stages": 5, "chains": 2}),
    "discretised": ("iga", discretised, {"max_evals": 3000}),
    "black box": ("iga", boxed, {"max_evals": 200}),
    "black box in chains": ("lares", boxed, {"max_evals": 120, "chains": 4}),
    "evolution strategy": ("acp", boxed, {"max_evals": 150, "chains": 2}),
    "line searches": (
        "acp",
        lambda: boxed(lambda x, y: {"f": abs(x) + math.sin(9 * y)}),
        {"max_evals": 100, "chains": 1},
    ),
    "generations": ("affeda", boxed, {"max_evals": 250, "polish": False}),
    "noise": ("iga", noisy, {"max_evals": 200}),
    "series": ("acp", in_series, {"max_evals": 160, "chains": 2}),
    "bonus": ("bonus", uncertain, {"samples": 30, "check_samples": 40}),
    "tail": ("bonus", uncertain, {"samples": 30, "check_samples": 60, "statistic": "cvar", "level": 0.9}),
    "averages": ("iga", uncertain, {"samples": 5, "check_samples": 20, "max_evals": 300}),
}
