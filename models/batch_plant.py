"""Design of a multiproduct batch plant: how many units at each stage, and how large.

The model is that of Kocis and Grossmann (1988), in the three sizes of Young et al. (2007). The data of
the two larger plants are from MINLPLib's batch and batch0812. The largest has the paper's volume
limits, and a cost factor of 700 for stage 7, which reproduces the paper's designs.

Optima: 38499.465 (3 stages), 285506.508 (6 stages) and 1902734.13 (12 stages).
"""

from typing import NamedTuple

import pyomo.environ as pyo

HORIZON = 6000  # h


class Plant(NamedTuple):
    most_units: int
    volume_limits: tuple[float, float]  # L
    cost_factor: list[float]  # by stage
    demand: list[float]  # kg, by product
    size_factor: list[list[float]]  # L/kg, by product and stage
    processing_time: list[list[float]]  # h, by product and stage


PLANTS = {
    3: Plant(
        most_units=3,
        volume_limits=(250, 2500),
        cost_factor=[250] * 3,
        demand=[40000, 20000],
        size_factor=[[2, 3, 4], [4, 6, 3]],
        processing_time=[[8, 20, 8], [16, 4, 4]],
    ),
    6: Plant(
        most_units=4,
        volume_limits=(300, 3000),
        cost_factor=[250] * 6,
        demand=[250000, 150000, 180000, 160000, 120000],
        size_factor=[
            [7.9, 2.0, 5.2, 4.9, 6.1, 4.2],
            [0.7, 0.8, 0.9, 3.4, 2.1, 2.5],
            [0.7, 2.6, 1.6, 3.6, 3.2, 2.9],
            [4.7, 2.3, 1.6, 2.7, 1.2, 2.5],
            [1.2, 3.6, 2.4, 4.5, 1.6, 2.1],
        ],
        processing_time=[
            [6.4, 4.7, 8.3, 3.9, 2.1, 1.2],
            [6.8, 6.4, 6.5, 4.4, 2.3, 3.2],
            [1.0, 6.3, 5.4, 11.9, 5.7, 6.2],
            [3.2, 3.0, 3.5, 3.3, 2.8, 3.4],
            [2.1, 2.5, 4.2, 3.6, 3.7, 2.2],
        ],
    ),
    12: Plant(
        most_units=5,
        volume_limits=(1000, 10000),
        cost_factor=[250, 550, 250, 1000, 300, 800, 700, 1200, 250, 250, 450, 700],
        demand=[485000, 297000, 320000, 283000, 363000, 265000, 288000, 145000],
        size_factor=[
            [7.9, 2.0, 5.2, 4.9, 6.1, 4.2, 2.8, 3.3, 4.1, 3.8, 2.8, 3.9],
            [0.7, 0.8, 0.9, 3.4, 2.1, 2.5, 3.3, 3.0, 2.7, 2.4, 2.2, 3.1],
            [0.7, 2.6, 1.6, 3.6, 3.2, 2.9, 2.6, 2.2, 4.6, 4.3, 4.2, 4.6],
            [4.7, 2.3, 1.6, 2.7, 1.2, 2.5, 1.5, 1.5, 1.3, 1.7, 1.5, 1.8],
            [1.2, 3.6, 2.4, 4.5, 1.6, 2.1, 2.4, 2.7, 2.8, 3.5, 3.5, 4.3],
            [0.7, 2.4, 3.1, 2.2, 3.7, 4.8, 4.5, 5.2, 6.4, 5.7, 6.4, 6.8],
            [2.3, 4.7, 5.2, 3.5, 2.9, 3.6, 3.3, 3.2, 4.1, 3.7, 3.4, 3.7],
            [0.4, 0.9, 1.1, 1.4, 1.6, 2.2, 2.0, 1.8, 1.8, 1.6, 1.8, 2.0],
        ],
        processing_time=[
            [6.4, 4.7, 8.3, 3.9, 2.1, 1.2, 0.8, 2.2, 1.2, 2.5, 3.4, 3.8],
            [6.8, 6.4, 6.5, 4.4, 2.3, 3.2, 0.4, 0.2, 0.5, 3.3, 0.6, 1.2],
            [1.0, 6.3, 5.4, 11.9, 5.7, 6.2, 1.1, 0.6, 1.2, 4.3, 2.8, 5.2],
            [3.2, 3.0, 3.5, 3.3, 2.8, 3.4, 1.7, 0.9, 2.2, 2.15, 1.8, 2.5],
            [2.1, 2.5, 4.2, 3.6, 5.7, 2.2, 1.2, 0.6, 1.15, 3.1, 4.2, 1.6],
            [1.1, 0.8, 0.4, 1.1, 1.8, 2.5, 0.5, 1.3, 1.4, 4.25, 2.7, 0.9],
            [4.2, 4.0, 2.2, 0.5, 3.4, 2.2, 1.4, 0.9, 2.1, 4.4, 2.2, 3.2],
            [2.7, 4.3, 1.9, 2.0, 1.7, 0.7, 0.3, 0.2, 1.6, 3.5, 3.4, 2.1],
        ],
    ),
}


def build(stages: int = 6) -> pyo.ConcreteModel:
    if stages not in PLANTS:
        raise ValueError(f"stages must be one of {list(PLANTS)}, not {stages!r}")
    plant = PLANTS[stages]
    size, time, demand = plant.size_factor, plant.processing_time, plant.demand

    def cycle_limits(m: pyo.Block, i: int) -> tuple[float, float]:
        return max(time[i]) / plant.most_units, max(time[i])

    def batch_limits(m: pyo.Block, i: int) -> tuple[float, float]:
        smallest = demand[i] * cycle_limits(m, i)[0] / HORIZON
        return smallest, min(demand[i], plant.volume_limits[1] / max(size[i]))

    m = pyo.ConcreteModel(name="batch plant")
    m.stages = pyo.RangeSet(0, stages - 1)
    m.products = pyo.RangeSet(0, len(demand) - 1)
    m.units = pyo.Var(m.stages, domain=pyo.Integers, bounds=(1, plant.most_units))
    m.volume = pyo.Var(m.stages, bounds=plant.volume_limits)
    m.batch = pyo.Var(m.products, bounds=batch_limits)
    m.cycle = pyo.Var(m.products, bounds=cycle_limits)

    m.cost = pyo.Objective(expr=sum(plant.cost_factor[j] * m.units[j] * m.volume[j] ** 0.6 for j in m.stages))
    m.horizon = pyo.Constraint(expr=sum(demand[i] * m.cycle[i] / m.batch[i] for i in m.products) <= HORIZON)
    m.fits = pyo.Constraint(m.products, m.stages, rule=lambda m, i, j: m.volume[j] >= size[i][j] * m.batch[i])
    m.keeps_up = pyo.Constraint(m.products, m.stages, rule=lambda m, i, j: m.units[j] * m.cycle[i] >= time[i][j])
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
