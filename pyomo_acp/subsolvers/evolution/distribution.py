"""The normal distribution of CMA-ES and its active update, with the constants of Hansen's tutorial (2016)."""

import math

import numpy as np

from pyomo_acp.runtime.resumable import Resumable

_MOST_CONDITION = 1e14


class Distribution(Resumable):
    """Draws generations of ``count`` points, and learns a mean, a step size and a metric from their order."""

    SAVED = ("mean", "step", "count", "covariance", "_path", "_step_path", "generations")

    def __init__(self, mean: np.ndarray, step: float, count: int) -> None:
        n = len(mean)
        self.mean, self.step, self.count, self.generations = mean, step, count, 0
        self.covariance, self._path, self._step_path = np.eye(n), np.zeros(n), np.zeros(n)
        weights = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
        good, bad = weights[weights > 0], weights[weights < 0]
        self._mass = mass = good.sum() ** 2 / (good @ good)
        self._path_rate = (4 + mass / n) / (n + 4 + 2 * mass / n)
        self._step_rate = (mass + 2) / (n + mass + 5)
        self._damping = 1 + 2 * max(0.0, math.sqrt((mass - 1) / (n + 1)) - 1) + self._step_rate
        self._rank_one = one = 2 / ((n + 1.3) ** 2 + mass)
        self._rank_many = many = min(1 - one, 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
        bad_mass = bad.sum() ** 2 / (bad @ bad)
        against = min(1 + one / many, 1 + 2 * bad_mass / (mass + 2), (1 - one - many) / (n * many))
        self._weights = np.where(weights > 0, weights / good.sum(), against * weights / -bad.sum())
        self._usual_length = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))

    @property
    def spreads(self) -> np.ndarray:
        return np.asarray(self.step * np.sqrt(self.covariance.diagonal()))

    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        """The map from standard normal draws to moves from the mean, and its inverse."""
        sizes = np.sqrt(self.covariance.diagonal())  # taken out first, so that they may differ by any factor
        variances, axes = np.linalg.eigh(self.covariance / np.outer(sizes, sizes))
        lengths = self.step * np.sqrt(np.maximum(variances, variances[-1] / _MOST_CONDITION))
        return (axes * lengths) @ axes.T * sizes, (axes / lengths) @ axes.T / sizes[:, None]

    def widen(self, least: np.ndarray) -> None:
        """Stretch the axes whose spread is less than this."""
        factors = np.maximum(least / self.spreads, 1.0)
        self.covariance = self.covariance * np.outer(factors, factors)

    def learn(self, draws: np.ndarray, root: np.ndarray) -> None:
        """Update from a generation's standard normal draws, best first."""
        n, weights, moves = len(self.mean), self._weights, draws @ root / self.step
        parents = np.maximum(weights, 0.0)
        self.generations += 1
        self.mean = self.mean + self.step * (parents @ moves)
        rate = self._step_rate
        self._step_path = (1 - rate) * self._step_path + math.sqrt(rate * (2 - rate) * self._mass) * (parents @ draws)
        length = math.sqrt(self._step_path @ self._step_path) / self._usual_length
        is_steady = length / math.sqrt(1 - (1 - rate) ** (2 * self.generations)) < 1.4 + 2 / (n + 1)
        self.step *= math.exp(min(rate / self._damping * (length - 1), 1.0))
        rate = self._path_rate
        self._path = (1 - rate) * self._path + is_steady * math.sqrt(rate * (2 - rate) * self._mass) * (parents @ moves)
        scaled = np.where(weights > 0, weights, weights * n / ((draws**2).sum(axis=1) + 1e-9))
        self.covariance = (
            (1 - self._rank_one - self._rank_many * weights.sum()) * self.covariance
            + self._rank_one * np.outer(self._path, self._path)
            + self._rank_many * (moves.T * scaled) @ moves
        )
