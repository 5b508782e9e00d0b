"""Local solves by single shooting: SciPy's SLSQP on the simulation itself, with central differences.

This is for a course that a collocation cannot follow, such as one that comes to rest under a square root.
"""

import dataclasses
import math

import numpy as np

from pyomo_acp.problem.incumbent import is_clear_gain
from pyomo_acp.problem.problem import Candidate, Problem, Region
from pyomo_acp.runtime.budget import OutOfBudget
from pyomo_acp.subsolvers.composite import Composite

_STEP = 1e-5  # of a variable's size; about the square root of the simulation's error
_ACCURACY = 1e-11  # of the objective at the start
_SLACK = 0.3  # of the tolerance, so that a state that rests on its bound does not seem to press on it
_MOST_ITERATIONS = 100
_MOST_ROUNDS = 5  # SLSQP can stop early on poor curvature, so it is restarted until that gains nothing
_UNDEFINED = 1e10  # a failed simulation's value, from which the line search backs away


class _Shots:
    """The objective, then the rows and the results, as functions of the free variables over their sizes."""

    def __init__(
        self, problem: Problem, composite: Composite, start: Candidate, region: Region, tolerance: float
    ) -> None:
        self._composite, self._start, self._tolerance, self._is_result = composite, start, tolerance, problem.is_result
        self._free = np.flatnonzero((region.lower < region.upper) & ~problem.is_result)
        lower, upper = region.lower[self._free], region.upper[self._free]
        self._sizes = np.minimum(upper - lower, np.maximum(np.abs(start.point[self._free]), 1.0))
        self.first, self.lower, self.upper = (each / self._sizes for each in (start.point[self._free], lower, upper))
        self.best = start
        self._last: tuple[bytes, np.ndarray] = b"", np.zeros(0)
        self._last_slopes = self._last

    def _point(self, x: np.ndarray) -> np.ndarray:
        point = self._start.point.copy()
        point[self._free] = np.clip(x, self.lower, self.upper) * self._sizes
        return point

    def _outputs(self, candidate: Candidate) -> np.ndarray:
        objective = candidate.objective / (abs(self._start.objective) + 1e-6)
        return np.concatenate([[objective], candidate.levels, candidate.point[self._is_result]])

    def values(self, x: np.ndarray) -> np.ndarray:
        if x.tobytes() != self._last[0]:
            candidate = self._composite(self._point(x))
            self.best = min(self.best, candidate, key=lambda each: each.rank(self._tolerance))
            outputs = np.nan_to_num(self._outputs(candidate), nan=_UNDEFINED, posinf=_UNDEFINED, neginf=_UNDEFINED)
            self._last = x.tobytes(), outputs
        return self._last[1]

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """By output and variable. Beside a bound or a failed simulation, the difference is one-sided."""
        if x.tobytes() != self._last_slopes[0]:
            steps = _STEP * np.eye(len(x))
            moved = np.clip(np.vstack([x + steps, x - steps]), self.lower, self.upper)
            outputs = np.array([*map(self._outputs, self._composite.each([*map(self._point, moved)]))])
            has_failed = ~np.isfinite(outputs[:, 0])
            moved[has_failed], outputs[has_failed] = x, self.values(x)
            widths = np.diag(np.subtract(*np.split(moved, 2)))
            slopes = np.subtract(*np.split(outputs, 2)).T / np.where(widths > 0, widths, math.inf)
            self._last_slopes = x.tobytes(), np.nan_to_num(slopes)
        return self._last_slopes[1]


def _minimise(shots: _Shots, lower: np.ndarray, upper: np.ndarray, slack: float) -> bool:
    """Keep the outputs within their bounds. Returns whether SLSQP has converged."""
    from scipy import optimize  # it is slow to import, and seldom needed

    def constraint(kind: str, is_chosen: np.ndarray, sign: float, bounds: np.ndarray) -> list[dict[str, object]]:
        def room(x: np.ndarray) -> np.ndarray:
            return sign * (shots.values(x) - bounds)[is_chosen]

        return [{"type": kind, "fun": room, "jac": lambda x: sign * shots.slopes(x)[is_chosen]}] * bool(is_chosen.any())

    is_used = shots.slopes(shots.first).any(axis=1)  # an equality that nothing moves would be singular
    constraints = [
        *constraint("eq", (lower == upper) & is_used, 1.0, lower),
        *constraint("ineq", (lower < upper) & (lower > -math.inf), 1.0, lower - slack),
        *constraint("ineq", (lower < upper) & (upper < math.inf), -1.0, upper + slack),
    ]
    result = optimize.minimize(
        lambda x: shots.values(x)[0],
        shots.first,
        jac=lambda x: shots.slopes(x)[0].copy(),
        bounds=optimize.Bounds(shots.lower, shots.upper),
        constraints=constraints,
        method="SLSQP",
        options={"ftol": _ACCURACY, "maxiter": _MOST_ITERATIONS},
    )
    return bool(result.success)


def shoot(problem: Problem, composite: Composite, start: Candidate, region: Region, tolerance: float) -> Candidate:
    """The best point on the way from ``start`` to a local optimum."""
    lower = np.concatenate([[-math.inf], problem.row_lower, problem.lower[problem.is_result]])
    upper = np.concatenate([[math.inf], problem.row_upper, problem.upper[problem.is_result]])
    for _ in range(_MOST_ROUNDS):
        shots = _Shots(problem, composite, start, region, tolerance)
        try:
            has_converged = _minimise(shots, lower, upper, _SLACK * tolerance)
        except OutOfBudget:
            return shots.best
        if not is_clear_gain(shots.best.rank(tolerance), start.rank(tolerance)):
            return dataclasses.replace(shots.best, converged=has_converged and shots.best.violation <= tolerance)
        start = shots.best
    return start
