"""A Gaussian process that predicts a generation from the nearest calls, in the strategy's own metric."""

import importlib
import math
from typing import NamedTuple

import numpy as np

# A shape is the logarithms of the correlation length, of the roughness and of the weight of a quadratic trend.
FIRST_SHAPE = np.array([0.5, -12.0, 0.0])
_LEAST_SHAPE, _MOST_SHAPE = np.array([-2.5, -28.0, -8.0]), np.array([3.5, 1.0, 12.0])
_SHAPE_STEPS = np.array([0.4, 2.5, 2.0])
_FRESH = 0.3  # the share of rivals that are drawn around the first shape, in case the present one is a trap
_POWERS = np.array([1.0, 0.5, 0.2])  # of the objective; the likeliest is modelled, so that steep walls do not dominate
_FLOOR = 0.02  # of the median, by which the least objective is lifted before that
_JITTER = 1e-13


class _Pairs(NamedTuple):
    """What the kernel needs of two sets of points, whatever its shape."""

    distances: np.ndarray
    trend: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray) -> "_Pairs":
        products = first @ second.T
        squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * products
        return cls(np.sqrt(np.abs(squares)), (1 + products) ** 2)

    def kernel(self, shape: np.ndarray) -> np.ndarray:
        """Matern's of order 5/2, plus a quadratic."""
        lengths = self.distances * math.exp(-shape[0])
        return np.asarray((1 + lengths * (1 + lengths / 3)) * np.exp(-lengths) + math.exp(shape[2]) * self.trend)


class _Fit(NamedTuple):
    cost: float  # the negative log-likelihood
    shape: np.ndarray
    factor: np.ndarray
    power: int


class Forecast:
    """Predicts the objective and the rows at ``trials``. A table has a column for the objective, then the rows'.

    The objective is predicted on a scale of its own that keeps the order.
    """

    def __init__(self, points: np.ndarray, table: np.ndarray, trials: np.ndarray, shapes: list[np.ndarray]) -> None:
        """Fit with the likeliest of the ``shapes``."""
        self._lapack = importlib.import_module("scipy.linalg.lapack")  # slow to load
        size = 2 * math.sqrt((points**2).sum(axis=1).mean()) + 1e-300
        points, trials, objectives = points / size, trials / size, table[:, 0]
        self._least = objectives.min()
        self._unit = (np.median(objectives) - self._least) or (objectives.max() - self._least) or 1.0
        lifted = self._lifted(objectives)
        powers = lifted[:, None] ** _POWERS
        stretches = len(points) * np.log(_POWERS) + (_POWERS - 1) * np.log(lifted).sum()
        pairs = _Pairs.of(points, points)
        fits = (self._fit(pairs, shape, powers - powers.mean(axis=0), stretches) for shape in shapes)
        _, self.shape, factor, power = min(fits, key=lambda fit: fit.cost)
        self._power, table = _POWERS[power], np.column_stack([powers[:, power], table[:, 1:]])
        weights = self._solved(factor, table - table.mean(axis=0))
        links = self._solved(factor, _Pairs.of(points, trials).kernel(self.shape))
        self.means = table.mean(axis=0) + links.T @ weights
        self._covariance = _Pairs.of(trials, trials).kernel(self.shape) - links.T @ links
        self._variance = float((weights[:, 0] ** 2).mean())

    def _lifted(self, objectives: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip((objectives - self._least) / self._unit + _FLOOR, -1e30, 1e30))

    def _solved(self, factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.asarray(self._lapack.dtrtrs(factor, columns, lower=1)[0])

    def _fit(self, pairs: _Pairs, shape: np.ndarray, columns: np.ndarray, stretches: np.ndarray) -> _Fit:
        kernel = pairs.kernel(shape)
        kernel.flat[:: len(kernel) + 1] += math.exp(shape[1]) + _JITTER * kernel.diagonal()
        factor, has_failed = self._lapack.dpotrf(kernel.T, lower=1, overwrite_a=1, clean=0)
        if has_failed:
            return self._fit(pairs, shape + _SHAPE_STEPS * [0, 1, 0], columns, stretches)
        spreads = (self._solved(factor, columns) ** 2).sum(axis=0) + 1e-300
        costs = 0.5 * len(columns) * np.log(spreads) + np.log(factor.diagonal()).sum() - stretches
        return _Fit(float(costs.min()), shape, factor, int(costs.argmin()))

    @property
    def errors(self) -> np.ndarray:
        """The standard deviations of the objective at the trials."""
        return np.asarray(np.sqrt(np.maximum(self._covariance.diagonal(), 0.0) * self._variance))

    def expect(self, trial: int) -> np.ndarray:
        """Lessen the errors as a call at the trial will. Returns the gains with which to ``correct`` afterwards."""
        links = self._covariance[trial]
        gains = links / (max(links[trial], 0.0) + math.exp(self.shape[1]) + 1e-12)
        self._covariance = self._covariance - np.outer(gains, links)
        return np.asarray(gains)

    def correct(self, trial: int, gains: np.ndarray, row: np.ndarray) -> None:
        lifted = self._lifted(row[:1])
        seen = np.concatenate([np.sign(lifted) * np.abs(lifted) ** self._power, row[1:]])
        self.means = self.means + np.outer(gains, seen - self.means[trial])


def shapes_near(shape: np.ndarray, count: int, generator: np.random.Generator) -> list[np.ndarray]:
    """The shape and so many rivals. A rival now and then is enough to follow a landscape that changes slowly."""
    is_fresh = generator.random((count, 1)) < _FRESH
    rivals = np.where(is_fresh, FIRST_SHAPE, shape) + _SHAPE_STEPS * generator.standard_normal((count, len(shape)))
    return [shape, *np.clip(rivals, _LEAST_SHAPE, _MOST_SHAPE)]
