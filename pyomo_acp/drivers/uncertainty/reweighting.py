"""BONUS (Sahin and Diwekar, 2004): estimates at any decisions from runs that were made at others."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pyomo_acp.problem.uncertainty import Law, Uncertainty

SPREAD = 0.05  # of its range: the noise that an exact decision is given, so that it can move the weights
TAIL = 3.09  # standard deviations of that noise which the base sample covers: all but 0.1%


class BaseBox(NamedTuple):
    """Where one round drew its runs uniformly."""

    columns: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    n_runs: int


def kernel_log_density(points: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The log of a Gaussian kernel density estimate at the points, with Silverman's bandwidth."""
    width = max(1.06 * float(sample.std(ddof=1)) * len(sample) ** -0.2, 1e-300)
    exponents = -0.5 * np.minimum(np.abs(points[:, None] - sample) / width, 1e100) ** 2
    return np.asarray(special.logsumexp(exponents, axis=1) - math.log(len(sample) * width * math.sqrt(2 * math.pi)))


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, from their logs. NaN where no run has any weight."""
    log_weights = np.nan_to_num(log_weights, nan=-math.inf, neginf=-math.inf)
    if log_weights.max() == -math.inf:
        return np.full(len(log_weights), math.nan)
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(np.nan_to_num(1 / (weights @ weights)))


class Reweighting:
    """Importance weights of the stored runs at any decisions. Only the uniformly drawn columns need a weight."""

    def __init__(
        self,
        uncertainty: Uncertainty,
        points: np.ndarray,
        boxes: list[BaseBox],
        spreads: np.ndarray,
        units: np.ndarray,
        by_kernels: bool,
    ) -> None:
        """``spreads`` are those of the exact decisions, by variable. ``units`` are reused at every decision."""
        self._uncertainty, self._points, self._spreads, self._units = uncertainty, points, spreads, units
        self._columns, self._by_kernels = boxes[0].columns.tolist(), by_kernels
        self._laws: dict[int, Law] = {column: law for law in uncertainty.laws for column in law.columns.tolist()}
        base = points[:, self._columns]
        if by_kernels and len(boxes) == 1:
            self._log_weights = -sum((kernel_log_density(values, values) for values in base.T), np.zeros(len(points)))
        else:  # every run might have come from any box that holds it
            densities = [
                ((box.lower <= base) & (base <= box.upper)).all(axis=1) * box.n_runs / np.prod(box.upper - box.lower)
                for box in boxes
            ]
            self._log_weights = -np.log(np.sum(densities, axis=0))
        for column in [column for column in self._columns if uncertainty.is_parameter[column]]:
            self._log_weights += self._log_density(column, points[0])
            self._columns.remove(column)

    def _log_density(self, column: int, point: np.ndarray) -> np.ndarray:
        law, values = self._laws.get(column), self._points[:, column]
        if law is None:
            return np.asarray(-0.5 * ((values - point[column]) / self._spreads[column]) ** 2)
        if law.log_density is not None and not self._by_kernels:
            return law.log_density(values, float(point[column]))
        return kernel_log_density(values, self._uncertainty.draw(self._units, point, [law])[:, column])

    def weights(self, point: np.ndarray) -> np.ndarray:
        return normalised(sum((self._log_density(column, point) for column in self._columns), self._log_weights))
