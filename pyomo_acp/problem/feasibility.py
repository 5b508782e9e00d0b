"""The unit in which each row's violation is measured, so that one tolerance suits rows of every size."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.problem.tape import Tape
from pyomo_acp.problem.terms import Terms

ORDINARY = 1e-2  # a row with smaller terms is judged relative to them
_LARGE = 1e7  # and so is one with larger terms
_LEAST_SIZE = 1e-100  # below this, terms count as 0
_ROUNDING = 4e-15  # of the largest term; no tolerance is tighter
_NOISE = 1e-6  # of the largest term; a larger rounding error makes a value meaningless
_LEAST_OBJECTIVE = 1e-3
_NOT_NOISE = 1e-3  # a variable this large is not what a solver has left of a zero
_MERELY_POSITIVE = 1e-7  # a bound this near to 0 only keeps a logarithm or a quotient defined
_MOST_TIGHTENING = 1e-3  # by a scaling factor, so that a stale one cannot make a row impossible to meet


class Scaling(NamedTuple):
    """Factors that bring values near 1. Of the user's, those that were not given are NaN."""

    objective: float
    variables: np.ndarray
    rows: np.ndarray

    @property
    def is_neutral(self) -> bool:
        return bool(self.objective == 1 and (self.variables == 1).all() and (self.rows == 1).all())

    def completed_by(self, other: "Scaling") -> "Scaling":
        """With the other's factors where these are NaN."""
        return Scaling(
            other.objective if math.isnan(self.objective) else self.objective,
            np.where(np.isnan(self.variables), other.variables, self.variables),
            np.where(np.isnan(self.rows), other.rows, self.rows),
        )


class Tolerances(NamedTuple):
    """How the rows of a user's model are judged, once it has been scaled by the factors ``applied``."""

    feas_tol: float
    applied: Scaling


class RowMeasures(NamedTuple):
    excess: np.ndarray  # over the bounds, with the rounding error added where that is noise
    units: np.ndarray
    objective_noise: float  # as a share of its terms, or 0 if it is harmless


class Bounds(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


class Feasibility:
    """Measures rows. Without ``tolerances`` they are a solver's approximations, and only get room for rounding."""

    def __init__(
        self,
        tape: Tape,
        variables: Bounds,
        integer: np.ndarray,
        rows: Bounds,
        tolerances: Tolerances | None,
        suffix: Scaling | None,
    ) -> None:
        self.terms = Terms(tape, ~integer)
        self._rows, self._tolerances, self._suffix = rows, tolerances, suffix
        self._feas_tol = math.inf if tolerances is None else tolerances.feas_tol
        self._room = max(1 / _LARGE, _ROUNDING / self._feas_tol)
        resolution = np.ones(len(integer)) if suffix is None else np.fmin(1 / suffix.variables, 1.0)
        self._not_noise = np.where(integer, 0.0, _NOT_NOISE * resolution)
        self._is_held_by_bounds = np.maximum(variables.lower, -variables.upper) > _MERELY_POSITIVE * resolution

    def measure(self, inputs: np.ndarray, levels: np.ndarray) -> RowMeasures:
        """At the tape's ``inputs``, where the rows have these ``levels``."""
        largest, errors = self.terms.measure(inputs)
        below, above = self._rows.lower - levels, levels - self._rows.upper
        excess, room = np.maximum(below, above), self._room * np.minimum(largest[1:], 1e300)
        if self._tolerances is None:
            return RowMeasures(excess, np.fmax(room, 1.0), 0.0)
        bounds = np.where(below > above, self._rows.lower, self._rows.upper)
        bounds[np.isinf(bounds)] = math.nan
        sizes, ordinary = np.fmax(largest[1:], np.abs(bounds)), self._tolerances.applied.rows
        if (sizes < ORDINARY * ordinary).any():
            # Scaling has brought a row's coefficients near 1, and one that could vanish is judged by those.
            sizes = np.where(self._held(inputs, bounds)[1] & (sizes > _LEAST_SIZE), sizes, np.fmax(sizes, 1.0))
        units = np.fmin(ORDINARY * ordinary, sizes) / ORDINARY
        if self._suffix is not None:
            stated = np.clip(1 / self._suffix.rows, _MOST_TIGHTENING * units, np.fmax(units, largest[1:]))
            units = np.where(np.isnan(stated), units, stated)
        units = np.fmax(units, room)
        harmless = max(_NOISE, self._feas_tol)
        is_noise = errors[1:] > np.maximum(harmless * largest[1:], self._feas_tol * units)
        if is_noise.any():
            errors = np.minimum(errors, 1 / _LEAST_SIZE)
            is_equality = self._rows.lower == self._rows.upper
            excess = np.where(is_noise & (is_equality | (excess > -errors[1:])), np.maximum(excess, errors[1:]), excess)
        objective_noise = float(errors[0]) / max(float(largest[0]), _LEAST_OBJECTIVE)
        return RowMeasures(excess, units, objective_noise if objective_noise > harmless else 0.0)

    def _held(self, inputs: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_large = np.abs(inputs[: len(self._not_noise)]) > self._not_noise
        return self.terms.held(is_large | self._is_held_by_bounds, bounds)

    def variable_sizes(self, inputs: np.ndarray) -> np.ndarray:
        """The size of each trace at this point, and 1 for the other variables."""
        self.terms.measure(inputs)
        sizes = np.abs(inputs[: len(self._not_noise)])
        bounds = np.where(np.isfinite(self._rows.lower), self._rows.lower, self._rows.upper)
        is_held = self._held(inputs, np.where(np.isinf(bounds), math.nan, bounds))[0]
        return np.where(is_held & (sizes > _LEAST_SIZE) & (sizes < ORDINARY), sizes, 1.0)
