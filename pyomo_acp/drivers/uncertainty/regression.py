"""A regression on the stored runs, for where their weights are too thin: a quadratic plus a Gaussian process."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from pyomo_acp.drivers.uncertainty.warp import choose_warp

_MOST_FOR_TUNING = 220  # runs on which the hyperparameters are tuned
_MOST_RUNS = 1500  # in a fit, whose cost is cubic in them
_TUNING_STEPS = 30  # evaluations of the likelihood
_LOOSENESS = 0.02  # a run far above the usual level need be fitted only to this share of its distance
_LATE_BIAS = 0.7  # below 1, tuning takes more of the later runs
_FIRST_VARIANCES = (0.3, 0.3, 1e-5, 1e-4)  # smooth, quadratic, noise, loose
_VARIANCE_RANGES = ((1e-8, 1e2), (1e-6, 1e2), (1e-10, 1), (1e-10, _LOOSENESS))
_INVERSE_LENGTH_RANGE = (1e-2, 30)


def _gaussian(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
    return np.asarray(np.exp(-0.5 * np.maximum(squares, 0.0)))


def _loss(logs: np.ndarray, x: np.ndarray, z: np.ndarray, slack: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the log likelihood, and its gradient, for the logs of: the inverse lengths, and four variances."""
    scaled, (smooth, quadratic, noise, loose) = x * np.exp(logs[:-4]), np.exp(logs[-4:])
    parts = smooth * _gaussian(scaled, scaled), quadratic * (1 + x @ x.T) ** 2
    factor, failed = linalg.lapack.dpotrf(parts[0] + parts[1] + np.diag(noise + loose * slack), lower=True)
    if failed:
        return 1e10, np.zeros(len(logs))
    inverse = linalg.lapack.dpotri(factor, lower=True)[0]
    inverse += np.tril(inverse, -1).T
    weights = inverse @ z
    slope = 0.5 * (inverse - np.outer(weights, weights))
    product = slope * parts[0]
    lengths = 2 * ((product @ scaled) * scaled).sum(axis=0) - 2 * product.sum(axis=1) @ scaled**2
    variances = [product.sum(), (slope * parts[1]).sum(), noise * np.trace(slope), loose * np.diag(slope) @ slack]
    return float(0.5 * z @ weights + np.log(np.diag(factor)).sum()), np.append(lengths, variances)


def _tuned(x: np.ndarray, z: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    chosen = np.unique(np.round((len(z) - 1) * np.linspace(0, 1, _MOST_FOR_TUNING) ** _LATE_BIAS).astype(int))
    given = x[chosen], z[chosen], z[chosen] ** 2
    fresh = np.append(np.zeros(x.shape[1]), np.log(_FIRST_VARIANCES))
    start = fresh if earlier is None else min(fresh, earlier, key=lambda logs: _loss(logs, *given)[0])
    bounds = np.log([_INVERSE_LENGTH_RANGE] * x.shape[1] + list(_VARIANCE_RANGES))
    options = {"maxfun": _TUNING_STEPS}
    found = optimize.minimize(_loss, start, given, "L-BFGS-B", True, bounds=bounds, options=options)
    return np.asarray(found.x)


class Regression:
    """A surrogate for one output. Of too many runs it keeps the later ones, which are nearer the answer."""

    _lengths: np.ndarray
    _weights: np.ndarray

    def __init__(self, inputs: np.ndarray, values: np.ndarray, earlier_logs: np.ndarray | None) -> None:
        """Fit the runs. ``earlier_logs`` are the ``logs`` of a fit to fewer runs."""
        inputs, values = inputs[-_MOST_RUNS:], values[-_MOST_RUNS:]
        self._middle, self._width = inputs.mean(axis=0), 3 * inputs.std(axis=0) + 1e-300
        x = (inputs - self._middle) / self._width
        self._warp = choose_warp(x, values)
        warped, is_used = self._warp.apply(values), ~self._warp.is_on_floor(values)
        self._level = float(np.median(warped[-len(values) // 4 :]))
        self._size = float(warped[is_used].std()) + 1e-300
        z = (warped - self._level) / self._size
        self.logs: np.ndarray = _tuned(x[is_used], z[is_used], earlier_logs)
        for _ in range(3):  # a run on the floor says something only where the fit would be above it
            self._fit(x[is_used], z[is_used])
            smooth_part = _gaussian(x * self._lengths, self._x * self._lengths) @ self._weights
            is_missed = ~is_used & (self._predict(x, smooth_part) > z)
            if not is_missed.any():
                break
            is_used |= is_missed

    def _fit(self, x: np.ndarray, z: np.ndarray) -> None:
        self._x, self._lengths = x, np.exp(self.logs[:-4])
        smooth, quadratic, noise, loose = np.exp(self.logs[-4:])
        covariance = smooth * _gaussian(x * self._lengths, x * self._lengths) + quadratic * (1 + x @ x.T) ** 2
        weights = np.linalg.solve(covariance + np.diag(noise + loose * z**2), z)
        extended = np.column_stack([np.ones(len(z)), x])
        self._weights, self._quadratic = smooth * weights, quadratic * (extended.T * weights) @ extended

    def _predict(self, x: np.ndarray, smooth_part: np.ndarray) -> np.ndarray:
        extended = np.column_stack([np.ones(len(x)), x])
        return np.asarray(smooth_part + np.einsum("ij,ij->i", extended @ self._quadratic, extended))

    def over(
        self, draws: np.ndarray, is_fixed: np.ndarray, is_common: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """A quick predictor, for inputs whose fixed columns are those of ``draws`` and common ones constant."""
        scaled, is_varying = self._x * self._lengths, ~(is_fixed | is_common)
        fixed_part = _gaussian(((draws - self._middle) / self._width * self._lengths)[:, is_fixed], scaled[:, is_fixed])

        def predict(inputs: np.ndarray) -> np.ndarray:
            x = (inputs - self._middle) / self._width
            weights = self._weights * _gaussian((x[:1] * self._lengths)[:, is_common], scaled[:, is_common])[0]
            part = fixed_part
            if is_varying.any():
                part = fixed_part * _gaussian((x * self._lengths)[:, is_varying], scaled[:, is_varying])
            return self._warp.undo(self._level + self._size * self._predict(x, part @ weights))

        return predict
