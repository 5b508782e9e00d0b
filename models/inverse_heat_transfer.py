"""Recover the history of the ambient temperature around a cooling sphere from the temperature at its centre.

From Pham (1998), with a radius and a heat capacity of our own: as printed, they give no meaningful
problem. Optimum: 0.032385. The fit is ill-conditioned, so the best history zigzags about the true ramp.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

RADIUS, HEAT_CAPACITY, FILM = 0.05, 4.0e6, 50  # m, J/(m3 K), W/(m2 K); the conductivity is 1 W/(m K)
SHELLS, READINGS, PERIOD = 8, 20, 1000  # the period in s

FACES = np.clip(np.arange(SHELLS + 2) - 0.5, 0, SHELLS) * RADIUS / SHELLS
CAPACITY = HEAT_CAPACITY * np.diff(FACES**3) / 3
CONDUCTANCE = np.append(FACES[1:-1] ** 2 * SHELLS / RADIUS, FILM * RADIUS**2)


def _centre(ambient: list[Any], step: float) -> list[Any]:
    """After each Crank-Nicolson step, from the ambient temperatures at the steps' ends."""
    inner = CONDUCTANCE[:-1]
    losses = np.diag(CONDUCTANCE + np.append(0, inner)) - np.diag(inner, 1) - np.diag(inner, -1)
    inverse = np.linalg.inv(np.diag(CAPACITY / step) + losses / 2)
    carried = inverse @ (np.diag(CAPACITY / step) - losses / 2)
    # The equations are linear, so each node is a weighted sum of the ambient temperatures.
    weights, rows = np.zeros((SHELLS + 1, len(ambient))), []
    for j in range(1, len(ambient)):
        weights = carried @ weights
        weights[:, j - 1 : j + 1] += inverse[:, -1:] * CONDUCTANCE[-1] / 2
        rows.append(weights[0])
    return list(np.array(rows) @ np.array(ambient))


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="inverse heat transfer")
    m.readings = pyo.RangeSet(READINGS)
    ramp = [max(-t / 100, -100) for t in range(0, READINGS * PERIOD + 1, 20)]
    data = _centre(ramp, 20)
    m.measured = pyo.Param(m.readings, initialize=lambda m, j: float(data[j * PERIOD // 20 - 1]))
    m.ambient = pyo.Var(m.readings, bounds=(-100, 0))
    centre = _centre([0.0, *m.ambient.values()], PERIOD)
    m.misfit = pyo.Objective(expr=sum((centre[j - 1] - m.measured[j]) ** 2 for j in m.readings))
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
