"""A seeded batch crystalliser: the cheapest batch whose crystals are large, even and free of dust.

The size distribution comes from a Monte Carlo population balance, so the specification is a noisy black box.
Supersaturation speeds growth, but also nucleation and agglomeration. Stirring parts agglomerates, but chips off
nuclei. The rate constants are illustrative. Units are mm, minutes and mL.
"""

import math

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_acp import BlackBox, pemc

LEAST_D43 = 0.5  # mm
MOST_CV = 0.15  # of the diameter, by volume
MOST_FINES = 0.01  # share of the volume
FINE = 0.25  # mm
SEEDS = pemc.distributed(stats.lognorm(0.2, scale=0.1), 100.0, diameters=True)
NUCLEUS = math.pi / 6 * 0.02**3


def crystallise(supersaturation: float, stirring: float, duration: float, seed: int, particles: int) -> pemc.Run:
    growth = 0.004 * supersaturation  # of the diameter
    mechanisms: list[pemc.Mechanism] = [
        pemc.Growth(lambda volume: math.pi / 2 * (6 / math.pi * volume) ** (2 / 3) * growth),
        pemc.Nucleation(rate=0.5 * supersaturation**2.5 * stirring**2, volume=NUCLEUS),
        pemc.Aggregation(1e-4 * supersaturation**2 / (1 + 4 * stirring**2)),
    ]
    return pemc.simulate(SEEDS, mechanisms, times=[duration], particles=particles, method="tau", seed=seed)


def quality(run: pemc.Run) -> dict[str, float]:
    volumes = run.volumes()
    diameters = np.cbrt(6 / math.pi * volumes)
    d43 = np.average(diameters, weights=volumes)
    spread = math.sqrt(np.average((diameters - d43) ** 2, weights=volumes))
    return {"d43": d43, "cv": spread / d43, "fines": volumes[diameters < FINE].sum() / volumes.sum()}


def build(particles: int = 2000) -> pyo.ConcreteModel:
    def product(supersaturation: float, stirring: float, duration: float, seed: int) -> dict[str, float]:
        return quality(crystallise(supersaturation, stirring, duration, seed, particles))

    m = pyo.ConcreteModel(name="crystalliser")
    m.supersaturation = pyo.Var(bounds=(0.3, 3), initialize=2.5)  # relative to the design value
    m.stirring = pyo.Var(bounds=(0.3, 2), initialize=1.5)  # likewise
    m.duration = pyo.Var(bounds=(20, 240), initialize=40)
    m.product = BlackBox(
        product, inputs=[m.supersaturation, m.stirring, m.duration], outputs=["d43", "cv", "fines"], noisy=True
    )
    m.cost = pyo.Objective(expr=m.duration * (1 + 0.05 * m.stirring**3))
    m.large = pyo.Constraint(expr=m.product["d43"] >= LEAST_D43)
    m.even = pyo.Constraint(expr=m.product["cv"] <= MOST_CV)
    m.dust_free = pyo.Constraint(expr=m.product["fines"] <= MOST_FINES)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
