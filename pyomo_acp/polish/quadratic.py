"""A local quadratic model of a black box, from its gradients or from the calls made so far."""

import numpy as np

from pyomo_acp.evaluate.blackbox import Caller

_MOST_SAMPLES = 120
_SLOPE_PRIOR = 30.0  # slopes are allowed to change far more readily than curvatures
_NEAR = 3.0  # radii


class Quadratic:
    """Varies in the ``smooth`` arguments. The others are whole numbers, and only calls that share them are used."""

    def __init__(self, caller: Caller, smooth: np.ndarray, is_diagonal: bool) -> None:
        self.caller, self.smooth, self._is_diagonal = caller, smooth, is_diagonal
        count, size = caller.source.n_results, int(smooth.sum())
        self.centre: np.ndarray | None = None
        self.slopes, self.curvatures = np.zeros((count, size)), np.zeros((count, size, size))

    def _neighbours(self, arguments: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Scaled steps to the other calls, their lengths and their results, nearest first."""
        points, results = self.caller.samples()
        is_alike = (points[:, ~self.smooth] == arguments[~self.smooth]).all(axis=1)
        steps = (points[is_alike] - arguments)[:, self.smooth] / scale
        lengths = np.linalg.norm(steps, axis=1)
        order = np.argsort(lengths, kind="stable")
        order = order[lengths[order] > 1e-11]
        return steps[order], lengths[order], results[is_alike][order]

    def unexplored(self, arguments: np.ndarray, scale: np.ndarray, radius: float) -> np.ndarray:
        """The projection onto the directions along which no near call says anything."""
        size = len(scale)
        if self.caller.answer(arguments).jacobian is not None:
            return np.zeros((size, size))
        projection = np.eye(size)
        steps, lengths, _ = self._neighbours(arguments, scale)
        least = radius * (0.2 if self.caller.source.is_noisy else 1e-3)
        for step in steps[(lengths <= _NEAR * radius) & (lengths >= least)][:_MOST_SAMPLES]:
            projection = explore(projection, step)
        return projection

    def fit(self, arguments: np.ndarray, scale: np.ndarray, radius: float) -> None:
        """Move to a new centre, and change as little as the data allow."""
        answer, centre = self.caller.answer(arguments), arguments[self.smooth]
        shift = np.zeros(len(scale)) if self.centre is None else centre - self.centre
        self.slopes, self.centre = self.slopes + self.curvatures @ shift, centre
        if answer.jacobian is None:
            self._interpolate(arguments, answer.values, scale, radius)
        else:
            self._follow_gradients(answer.jacobian[:, self.smooth], shift, scale)
        if self._is_diagonal:
            self.curvatures = self.curvatures * np.eye(len(scale))

    def _follow_gradients(self, slopes: np.ndarray, shift: np.ndarray, scale: np.ndarray) -> None:
        """The symmetric rank-one update, for each result."""
        surprise = slopes - self.slopes
        along = surprise @ shift
        is_safe = np.abs(along) > 1e-4 * np.linalg.norm(surprise * scale, axis=1) * np.linalg.norm(shift / scale)
        weights = np.divide(1.0, along, out=np.zeros(len(along)), where=is_safe)
        self.slopes, self.curvatures = (
            slopes,
            self.curvatures + np.einsum("k,ki,kj->kij", weights, surprise, surprise),
        )

    def _interpolate(self, arguments: np.ndarray, values: np.ndarray, scale: np.ndarray, radius: float) -> None:
        """A Taylor series with random terms: far calls count for less, since higher terms could explain them."""
        is_noisy, size = self.caller.source.is_noisy, len(scale)
        scale = scale * min(max(10 * radius, 1e-3), 1.0)
        count = _MOST_SAMPLES if is_noisy else min((size + 1) * (size + 2) // 2 + size, 4 * size + 12, _MOST_SAMPLES)
        steps, lengths, results = (part[:count] for part in self._neighbours(arguments, scale))
        if not len(steps):
            return
        moves = steps * scale
        expected = values + moves @ self.slopes.T + 0.5 * np.einsum("pi,kij,pj->pk", moves, self.curvatures, moves)
        products = steps @ steps.T
        kernel = _SLOPE_PRIOR * products + products**2 / 4 + products**3 / 12
        doubt = lengths**8 / 30 + 1e-13 * _SLOPE_PRIOR * lengths**2 + 1e-22
        if is_noisy:  # the centre is no more exact than the rest
            kernel, doubt = kernel + 1e-2, doubt + 1e-3
        norms = np.sqrt(np.diag(kernel) + doubt)
        system = (kernel + np.diag(doubt)) / np.outer(norms, norms)
        weights = (
            np.linalg.solve(system + 1e-14 * np.eye(len(norms)), (results - expected) / norms[:, None]) / norms[:, None]
        )
        self.slopes = self.slopes + _SLOPE_PRIOR * weights.T @ steps / scale
        self.curvatures = self.curvatures + 0.5 * np.einsum("pk,pi,pj->kij", weights, steps / scale, steps / scale)


def explore(projection: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The projection without the direction that ``step`` adds, or the same object if that is too little."""
    new = projection @ step
    size = float(new @ new)
    return projection - np.outer(new, new) / size if size > 0.02 * float(step @ step) else projection
