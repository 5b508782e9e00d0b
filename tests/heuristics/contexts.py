"""Give a heuristic its context with no engine around it."""

import numpy as np
import pyomo.environ as pyo

from pyomo_acp.engine.presets import PRESETS
from pyomo_acp.engine.solve import context_for
from pyomo_acp.presolve.scaling import scale
from pyomo_acp.read.model import read_model
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.dispatch import Dispatcher


def problem_of(model):
    return read_model(model, Budget(), 1e-6).problem


def context_of(model, solver="lares", at=None, **options):
    """With ``at``, the local optimum from that point is the incumbent."""
    preset = PRESETS[solver].with_options(seed=1, **options)
    context = context_for(scale(problem_of(model), 1e-6), preset, Dispatcher(Budget()))
    if at is not None:
        context.subnlp.solve(np.array(at, dtype=float), "given")
    return context


def best_after(heuristic, steps):
    for _ in range(steps):
        if not heuristic.is_idle:
            heuristic.step()
    return heuristic.context.incumbent.best


def wells():
    """Its minima are near the whole numbers. The lowest is 0, at 2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-5, 5), initialize=-4)
    m.cost = pyo.Objective(expr=0.1 * (m.x - 2) ** 2 + 1 - pyo.cos(2 * np.pi * m.x))
    return m


WEIGHTS, WORTHS, CAPACITY = (5, 4, 6, 3, 7, 2), (10, 7, 13, 5, 12, 3), 14


def knapsack():
    """Six items, and a filler that is worth 1 for each unit of weight."""
    m = pyo.ConcreteModel()
    m.take, m.filler = pyo.Var(range(6), domain=pyo.Binary), pyo.Var(bounds=(0, CAPACITY))
    m.cost = pyo.Objective(expr=-sum(worth * m.take[k] for k, worth in enumerate(WORTHS)) - m.filler)
    m.room = pyo.Constraint(expr=sum(weight * m.take[k] for k, weight in enumerate(WEIGHTS)) + m.filler <= CAPACITY)
    return m


CHOICES = np.array(list(np.ndindex(*[2] * 6)))
KNAPSACK = -max(row @ WORTHS + CAPACITY - row @ WEIGHTS for row in CHOICES if row @ WEIGHTS <= CAPACITY)
