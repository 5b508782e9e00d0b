"""True values for the two uncertain reference models, written apart from the solvers and from Pyomo."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import stats

Z = 3.0902


def taguchi_rate(feed: np.ndarray, flow: np.ndarray, temperature: np.ndarray, volume: float) -> np.ndarray:
    k_a, k_b = 8.4e5 * np.exp(-36400 / (8.314 * temperature)), 7.6e4 * np.exp(-34600 / (8.314 * temperature))
    a = feed / (1 + k_a * volume / flow)
    b = (328 + k_a * volume / flow * a) / (1 + k_b * volume / flow)
    return np.asarray(volume * (k_a * a - k_b * b))


def taguchi_rates(design: Sequence[float], normals: np.ndarray) -> np.ndarray:
    """``normals`` has one row of standard normal numbers for each of the feed, the flow and the temperature."""
    feed, flow, volume = design
    noise = 1 + normals * np.array([[0.1], [0.1], [0.3]]) / Z
    return taguchi_rate(feed * noise[0], flow * noise[1], 314 * noise[2], volume)


def taguchi_variance(*design: float) -> float:
    """By Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    rates = taguchi_rates(design, np.reshape(np.meshgrid(nodes, nodes, nodes), (3, -1)))
    shares = np.prod(np.meshgrid(weights, weights, weights), axis=0).ravel() / weights.sum() ** 3
    return float(shares @ (rates - shares @ rates) ** 2)


def capacity_costs(design: Sequence[float], normals: np.ndarray) -> np.ndarray:
    """``design`` is the added capacities and then the outputs, each by technology and period."""
    low, high = np.array([(400, 500), (0.75, 1.5), (0.95, 1.12), (0.17, 0.37), (0.17, 0.5)]).T[:, :, None]
    demand, growth, inflation, first_price, second_price = (low + high) / 2 + normals * (high - low) / (2 * Z)
    added, produced = np.maximum(design, 0.0).reshape(2, 2, 2)
    cost = 1.25 * (added[0] ** 0.7472).sum() + 0.95 * (added[1] ** 0.7856).sum()
    periods = [(demand, 0.25, first_price), (demand * growth, 0.25 * inflation, second_price)]
    for (needed, first, second), made in zip(periods, produced.T, strict=True):
        shortfall = np.maximum(needed - made.sum(), 0.0)
        cost = cost + first * made[0] + second * made[1] + np.maximum(first, second) * shortfall**1.75
    return np.asarray(cost)


@functools.cache
def _many_normals() -> np.ndarray:
    return np.asarray(stats.norm.ppf(stats.qmc.Sobol(5, seed=0).random_base2(17)).T)


def capacity_cost(design: Sequence[float]) -> float:
    """By 131,072 Sobol points."""
    return float(capacity_costs(design, _many_normals()).mean())
