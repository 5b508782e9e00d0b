"""Random 3-SAT: the share of clauses left unsatisfied. A random assignment scores 0.125."""

import random

import pyomo.environ as pyo


def build(variables: int = 100, clauses: int = 200, seed: int = 0) -> pyo.ConcreteModel:
    draw = random.Random(seed)
    m = pyo.ConcreteModel(name="3-SAT")
    m.truth = pyo.Var(range(variables), domain=pyo.Binary)
    unsatisfied = [
        pyo.prod(m.truth[j] if draw.random() < 0.5 else 1 - m.truth[j] for j in draw.sample(range(variables), 3))
        for _ in range(clauses)
    ]
    m.share_unsatisfied = pyo.Objective(expr=sum(unsatisfied) / clauses)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
