"""Choose a few evenly spread points of a front, from their normalised objectives."""

import numpy as np

from pyomo_acp.drivers.pareto.rays import distances, farthest_first

_EVENNESS = 0.25  # the price of the squared distance between neighbours, beside the area that they leave undominated
_REPULSION = 6  # the power of the distance in the Riesz energy
_MOST_SWEEPS = 20


def select(front: np.ndarray, count: int) -> list[int]:
    """The places of at most ``count`` rows. The best in each objective is among them."""
    if len(front) <= count:
        return list(range(len(front)))
    return _along_a_curve(front, count) if front.shape[1] == 2 else _over_a_surface(front, count)


def _along_a_curve(front: np.ndarray, count: int) -> list[int]:
    """The shortest path of so many points from end to end. Its price favours corners, and then equal steps."""
    order = np.argsort(front[:, 0])
    first, second = front[order].T
    across, down = first - first[:, None], second[:, None] - second
    prices = across * second[:, None] + _EVENNESS * (across**2 + down**2)
    prices[np.tril_indices(len(order))] = np.inf
    totals, predecessors = prices[0], []
    for _ in range(count - 2):
        through = totals[:, None] + prices
        predecessors.append(through.argmin(axis=0))
        totals = through.min(axis=0)
    path = [len(order) - 1]
    for before in reversed(predecessors):
        path.append(int(before[path[-1]]))
    return order[[0, *reversed(path)]].tolist()


def _over_a_surface(front: np.ndarray, count: int) -> list[int]:
    """Start from the farthest points, and move each to where the others repel it least."""
    ends = list(dict.fromkeys(front.argmin(axis=0).tolist()))[:count]
    chosen = ends + farthest_first(front, front[ends], count - len(ends))[0]
    energies = np.maximum(distances(front, front), 1e-9) ** -_REPULSION
    for _ in range(_MOST_SWEEPS):
        before = chosen.copy()
        for k in range(len(ends), len(chosen)):
            chosen[k] = int(energies[:, chosen[:k] + chosen[k + 1 :]].sum(axis=1).argmin())
        if chosen == before:
            break
    return chosen
