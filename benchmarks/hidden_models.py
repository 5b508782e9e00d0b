"""Models whose costly part is a callback, each as a Pyomo model and in the form that suits a plain search."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from models import batch_plant, cstr_train, pump_network
from pyomo_acp import BlackBox

Simulate = Callable[..., dict[Any, float]]


class Hidden(NamedTuple):
    """Minimise over a box. Rows are scaled to about 1, and hold at or below 0."""

    name: str
    best: float
    bounds: Sequence[tuple[float, float]]
    n_integers: int  # they come first
    simulate: Simulate
    outputs: Sequence[Any]
    judge: Callable[[Any, Any], tuple[Any, list[Any]]]  # the objective and the rows, from a point and its outputs
    algebra: Callable[[Any], list[Any]] = lambda x: []  # rows that need no call
    own_model: Callable[[], Any] | None = None  # where Pyomo's natural form differs, by its equalities

    def build(self) -> Any:
        if self.own_model is not None:
            return self.own_model()
        m = pyo.ConcreteModel()
        m.x = pyo.Var(
            range(len(self.bounds)),
            bounds=lambda m, j: self.bounds[j],
            domain=lambda m, j: pyo.Integers if j < self.n_integers else pyo.Reals,
        )
        x = list(m.x.values())
        m.box = BlackBox(self.simulate, inputs=x, outputs=self.outputs)
        objective, rows = self.judge(x, m.box)
        m.objective = pyo.Objective(expr=objective)
        m.rows = pyo.ConstraintList(rule=[row <= 0 for row in [*rows, *self.algebra(x)]])
        return m


_PLANT = batch_plant.PLANTS[6]
_SIZE, _TIME = np.array(_PLANT.size_factor), np.array(_PLANT.processing_time)


def _plant_cost(units: Sequence[Any], volumes: Sequence[Any]) -> Any:
    return sum(factor * n * v**0.6 for factor, n, v in zip(_PLANT.cost_factor, units, volumes, strict=True))


def _plant_hours(units: Sequence[float], volumes: Sequence[float]) -> float:
    return float(_PLANT.demand @ ((_TIME / units).max(axis=1) / (volumes / _SIZE).min(axis=1)))


def _plant_model() -> Any:
    def run(units: Any, volume: Any, batch: Any, cycle: Any) -> dict[str, float]:
        hours = sum(demand * cycle[i] / batch[i] for i, demand in enumerate(_PLANT.demand))
        return {"cost": _plant_cost(list(units.values()), list(volume.values())), "hours": hours}

    m = batch_plant.build(6)
    m.box = BlackBox(run, inputs=[m.units, m.volume, m.batch, m.cycle], outputs=["cost", "hours"])
    m.cost.set_value(m.box["cost"])
    m.horizon.set_value(m.box["hours"] <= batch_plant.HORIZON)
    return m


PLANT = Hidden(
    "Batch plant 6x5, cost and hours hidden",
    285506.508,
    [(1, 4)] * 6 + [(300, 3000)] * 6,
    6,
    lambda *x: {"hours": _plant_hours(x[:6], x[6:])},
    ["hours"],
    lambda x, out: (_plant_cost(x[:6], x[6:]), [out["hours"] / batch_plant.HORIZON - 1]),
    own_model=_plant_model,
)
KINKED_PLANT = PLANT._replace(name="Batch plant 6x5, schedule hidden (kinks)", own_model=None)

_LEVELS = (1, 2, 3)
_PUMP_OUTPUTS = [f"{name}{i}" for name in ("power", "rise") for i in _LEVELS]


def _pump_curves(speed: Any, flow: Any) -> dict[str, float]:
    curves = {}
    for i in _LEVELS:
        r, v = speed[i] / pump_network.TOP_SPEED, flow[i]
        (alpha, beta, gamma), (a, b, c) = pump_network.POWER_CURVE[i], pump_network.HEAD_CURVE[i]
        curves[f"power{i}"] = alpha * r**3 + beta * r**2 * v - gamma * r * v**2
        curves[f"rise{i}"] = a * r**2 + b * r * v - c * v**2
    return curves


def _pump_model() -> Any:
    m = pump_network.build()
    m.box = BlackBox(_pump_curves, inputs=[m.speed, m.flow], outputs=_PUMP_OUTPUTS)
    m.pump_curves.clear()
    for i in _LEVELS:
        m.pump_curves.add(m.power[i] == m.box[f"power{i}"])
        m.pump_curves.add(m.rise[i] == m.box[f"rise{i}"])
    return m


def _pumps(*x: float) -> dict[str, float]:
    """From the numbers in parallel (0 for an unused level) and in series, the speeds and the split."""
    weights = {i: (x[8 + i] + 1e-9) * (x[i - 1] > 0) for i in _LEVELS}
    flow = {i: pump_network.FLOW * weights[i] / sum(weights.values()) / max(x[i - 1], 1) for i in _LEVELS}
    return _pump_curves({i: x[5 + i] for i in _LEVELS}, flow)


def _judge_pumps(x: Any, out: Any) -> tuple[float, list[float]]:
    """The pressure rise need only be reached, which spares a search the equalities and keeps the optimum."""
    cost = 0.0
    rows: list[float] = []
    for i in _LEVELS:
        parallel, series, power = x[i - 1], x[2 + i], out[f"power{i}"]
        cost += (pump_network.PUMP_PRICE[i] + pump_network.POWER_PRICE * power) * parallel * series
        own = [1 - out[f"rise{i}"] * series / pump_network.PRESSURE_RISE, power / pump_network.TOP_POWER[i] - 1]
        rows += own if parallel else [-1.0, -1.0]
    return cost, rows


PUMPS = Hidden(
    "Pump network, curves hidden",
    128893.741,
    [(0, 3)] * 3 + [(1, 3)] * 3 + [(0, pump_network.TOP_SPEED)] * 3 + [(0, 1)] * 3,
    6,
    _pumps,
    _PUMP_OUTPUTS,
    _judge_pumps,
    lambda x: [1 - sum(x[:3])],
    _pump_model,
)


def _tanks(*x: float) -> dict[str, float]:
    feed, intermediate, product = 1.0, 0.0, 0.0
    for a, b in zip(x[: len(x) // 2], x[len(x) // 2 :], strict=True):
        feed /= 1 + b * (1 + a)
        intermediate = (intermediate + b * feed) / (1 + 0.01 * b * (1 + a) / a)
        product += 0.01 * b * intermediate
    return {"yield": product}


TANKS = Hidden(
    "Three CSTRs, reactors hidden",
    -0.548971,
    [(1e-6, cstr_train.HOTTEST)] * 3 + [(0, 2100)] * 3,
    0,
    _tanks,
    ["yield"],
    lambda x, out: (-out["yield"], []),
)


def _beam(weld: float, length: float, height: float, width: float) -> dict[str, float]:
    load, span, young, shear_modulus = 6000, 14, 30e6, 12e6
    direct, arm = load / (math.sqrt(2) * weld * length), math.hypot(length, weld + height) / 2
    inertia = 2 * math.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    torsion = load * (span + length / 2) * arm / inertia
    taper = 1 - height / (2 * span) * math.sqrt(young / (4 * shear_modulus))
    return {
        "shear": math.sqrt(direct**2 + direct * torsion * length / arm + torsion**2),
        "bending": 6 * load * span / (width * height**2),
        "sag": 4 * load * span**3 / (young * height**3 * width),
        "buckling": 4.013 * young * height * width**3 / 6 / span**2 * taper,
    }


BEAM = Hidden(
    "Welded beam, stresses hidden",
    1.724852,
    [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)],
    0,
    _beam,
    ["shear", "bending", "sag", "buckling"],
    lambda x, out: (
        1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1]),
        [out["shear"] / 13600 - 1, out["bending"] / 30000 - 1, out["sag"] / 0.25 - 1, 1 - out["buckling"] / 6000],
    ),
    lambda x: [x[0] - x[3]],
)


def _gearbox(z: int, b: float, m: float, l1: float, l2: float, d1: float, d2: float) -> dict[Any, float]:
    gears = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934) - 1.508 * b * (d1**2 + d2**2)
    return {
        "weight": gears + 7.4777 * (d1**3 + d2**3) + 0.7854 * (l1 * d1**2 + l2 * d2**2),
        0: 27 / (b * m**2 * z),
        1: 397.5 / (b * m**2 * z**2),
        2: 1.93 * l1**3 / (m * z * d1**4),
        3: 1.93 * l2**3 / (m * z * d2**4),
        4: math.sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) / (110 * d1**3),
        5: math.sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) / (85 * d2**3),
    }


GEARBOX = Hidden(
    "Speed reducer, weight and stresses hidden",
    2994.471,
    [(17, 28), (2.6, 3.6), (0.7, 0.8), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5.0, 5.5)],
    1,
    _gearbox,
    ["weight", *range(6)],
    lambda x, out: (out["weight"], [out[k] - 1 for k in range(6)]),
    lambda x: [5 * x[2] / x[1] - 1, (1.5 * x[5] + 1.9) / x[3] - 1, (1.1 * x[6] + 1.9) / x[4] - 1],
)


def _spring(wire: float, coil: float, turns: float) -> dict[str, float]:
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2)
    return {"travel": coil**3 * turns / (71785 * wire**4), "stress": stress, "surge": 140.45 * wire / (coil**2 * turns)}


SPRING = Hidden(
    "Coil spring, mechanics hidden",
    0.0126652,
    [(0.05, 2), (0.25, 1.3), (2, 15)],
    0,
    _spring,
    ["travel", "stress", "surge"],
    lambda x, out: ((x[2] + 2) * x[1] * x[0] ** 2, [1 - out["travel"], out["stress"] - 1, 1 - out["surge"]]),
    lambda x: [(x[0] + x[1]) / 1.5 - 1, 1.01 * x[0] - x[1]],
)

MODELS = (PLANT, KINKED_PLANT, PUMPS, TANKS, BEAM, GEARBOX, SPRING)
