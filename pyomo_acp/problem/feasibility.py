"""The unit in which each row's violation is measured, so that one tolerance suits rows of every size."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.slopes import Linearisation, linearise
from pyomo_acp.expression.tape import Tape
from pyomo_acp.expression.terms import HELD, Terms, mark_held, measure_terms
from pyomo_acp.runtime.jit import helper, small_kernel

ORDINARY = 1e-2  # a row with smaller terms is judged relative to them
_LARGE = 1e7  # and so is one with larger terms
_LEAST_SIZE = 1e-100  # below this, terms count as 0
_ROUNDING = 4e-15  # of the largest term; no tolerance is tighter
_NOISE = 1e-6  # of the largest term; a larger rounding error makes a value meaningless
_LEAST_OBJECTIVE = 1e-3
_NOT_NOISE = 1e-3  # a variable this large is not what a solver has left of a zero
MERELY_POSITIVE = 1e-7  # a bound this near to 0 only keeps a logarithm or a quotient defined
_MOST_TIGHTENING = 1e-3  # by a scaling factor, so that a stale one cannot make a row impossible to meet


def unit_of_a_limit(limit: float) -> float:
    """The unit of a violation where only the limit shows how large the quantity is."""
    return abs(limit) / ORDINARY if 0 < abs(limit) < ORDINARY else 1.0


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
    violation: float  # the largest excess in its unit, or the objective's noise
    objective_noise: float  # as a share of its terms, or 0 if it is harmless


class Bounds(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


class _Rules(NamedTuple):
    """How rows are measured. An infinite ``feas_tol`` stands for rows that only get room for rounding."""

    feas_tol: float
    lower: np.ndarray
    upper: np.ndarray
    ordinary: np.ndarray  # the unit of a row whose size is ordinary in the user's units
    stated: np.ndarray  # the unit that the suffix gives, or NaN
    not_noise: np.ndarray  # by variable, the size above which it is held away from zero
    bounds: np.ndarray  # work space
    is_held: np.ndarray


@helper
def _unit(rules: _Rules, row: int, largest: float, is_held: bool) -> float:
    largest = min(largest, 1e300) if largest > 0.0 else 0.0
    room = largest * max(1.0 / _LARGE, _ROUNDING / rules.feas_tol)
    if rules.feas_tol == math.inf:
        return max(room, 1.0)
    size = abs(rules.bounds[row]) if abs(rules.bounds[row]) > largest else largest
    if not (is_held and size > _LEAST_SIZE):
        size = max(size, 1.0)  # scaling has brought the coefficients near 1, and a row that could vanish goes by those
    unit = min(rules.ordinary[row], size / ORDINARY)
    if rules.stated[row] > 0.0:
        unit = min(max(rules.stated[row], _MOST_TIGHTENING * unit), max(unit, largest))
    return max(unit, room)


@small_kernel
def _measure(
    at: Linearisation, terms: Terms, rules: _Rules, levels: np.ndarray, excess: np.ndarray, units: np.ndarray
) -> tuple[float, float]:
    """Returns the violation and the objective's noise."""
    measure_terms(at, terms)
    for j in range(len(rules.is_held)):
        rules.is_held[j] = abs(at.values[j]) > rules.not_noise[j]
    for row in range(len(levels)):
        below, above = rules.lower[row] - levels[row], levels[row] - rules.upper[row]
        excess[row], bound = (below, rules.lower[row]) if below > above else (above, rules.upper[row])
        rules.bounds[row] = bound if abs(bound) < math.inf else math.nan
    harmless = max(_NOISE, rules.feas_tol)
    if harmless < math.inf:
        mark_held(at, terms, rules.is_held, rules.bounds)
    noise = terms.error[at.outputs[0]] / max(terms.largest[at.outputs[0]], _LEAST_OBJECTIVE)
    violation = noise = noise if noise > harmless else 0.0
    for row in range(len(levels)):
        node = at.outputs[row + 1]
        largest, error = terms.largest[node], min(terms.error[node], 1.0 / _LEAST_SIZE)
        units[row] = _unit(rules, row, largest, terms.marks[node] & HELD > 0 or abs(rules.bounds[row]) > 0.0)
        if error > harmless * largest and error > rules.feas_tol * units[row] and error > abs(excess[row]):
            excess[row] = error
        violation = max(violation, excess[row] / units[row])
    return violation, noise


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
        self.linearisation, self._terms = Linearisation.of(tape), Terms.of(tape, ~integer)
        n_rows = len(rows.lower)
        resolution = np.ones(len(integer)) if suffix is None else np.fmin(1 / suffix.variables, 1.0)
        is_away_from_zero = np.maximum(variables.lower, -variables.upper) > MERELY_POSITIVE * resolution
        self._rules = _Rules(
            math.inf if tolerances is None else float(tolerances.feas_tol),
            lower=np.array(rows.lower, dtype=float),
            upper=np.array(rows.upper, dtype=float),
            ordinary=np.ones(n_rows) if tolerances is None else tolerances.applied.rows.copy(),
            stated=np.full(n_rows, math.nan) if suffix is None else 1 / suffix.rows,
            not_noise=np.where(integer | is_away_from_zero, 0.0, _NOT_NOISE * resolution),
            bounds=np.zeros(n_rows),
            is_held=np.zeros(len(integer), dtype=bool),
        )

    def measure(self, inputs: np.ndarray, levels: np.ndarray) -> RowMeasures:
        """At the tape's ``inputs``, where the rows have these ``levels``."""
        excess, units = np.empty(len(levels)), np.empty(len(levels))
        linearise(self.linearisation, inputs)
        found = _measure(self.linearisation, self._terms, self._rules, np.ascontiguousarray(levels), excess, units)
        return RowMeasures(excess, units, *found)

    def sizes(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest term of each output; and the size of each variable that is a trace, with 1 for the others."""
        at, count = self.linearisation, len(self._rules.is_held)
        linearise(at, inputs)
        self.measure(inputs, at.values[at.outputs[1:]])
        sizes = np.abs(inputs[:count])
        is_trace = (self._terms.marks[:count] & HELD > 0) & (sizes > _LEAST_SIZE) & (sizes < ORDINARY)
        return self._terms.largest[at.outputs], np.where(is_trace, sizes, 1.0)
