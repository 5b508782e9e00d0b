"""Spears' multimodal generator: the share of bits that differ from the nearest random peak. Optimum: 0."""

import random

import pyomo.environ as pyo
from pyomo.core.expr import MinExpression


def build(bits: int = 100, peaks: int = 20, seed: int = 0) -> pyo.ConcreteModel:
    draw = random.Random(seed)
    m = pyo.ConcreteModel(name="Spears peaks")
    m.bit = pyo.Var(range(bits), domain=pyo.Binary)
    distances = [sum(1 - bit if draw.random() < 0.5 else bit for bit in m.bit.values()) for _ in range(peaks)]
    m.distance = pyo.Objective(expr=MinExpression(tuple(distances)) / bits)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
