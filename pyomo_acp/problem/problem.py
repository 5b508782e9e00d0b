"""An optimisation problem as arrays and a tape, and a point that was found for it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_acp.problem.tape import Tape


class Scaling(NamedTuple):
    """Factors that the user gave to bring values near 1."""

    objective: float
    variables: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the tape's first output, with the others (the rows) and its inputs within bounds."""

    tape: Tape
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    start: np.ndarray  # NaN where the user gave no value
    series: np.ndarray  # neighbours with the same number are members of one indexed variable
    decisions: np.ndarray  # variables that the user wants searched, never eliminated
    scaling: Scaling | None = None

    @property
    def n_variables(self) -> int:
        return len(self.lower)

    @property
    def n_rows(self) -> int:
        return len(self.row_lower)

    @property
    def has_objective(self) -> bool:
        return not self.tape.n_inputs <= self.tape.outputs[0] < self.tape.first_operation

    def nearest(self, point: np.ndarray) -> np.ndarray:
        """The point moved into the bounds, with whole numbers where they are needed."""
        return np.clip(np.where(self.integer, np.round(point), point), self.lower, self.upper)

    def candidate(self, point: np.ndarray, outputs: np.ndarray) -> "Candidate":
        """Judge a point within the bounds by the tape's outputs there."""
        if not np.isfinite(outputs).all():
            return Candidate(point, math.inf, math.inf, np.zeros(self.n_rows))
        excess = np.maximum(self.row_lower - outputs[1:], outputs[1:] - self.row_upper)
        return Candidate(point, float(outputs[0]), float(excess.max(initial=0.0)), excess)


class Region(NamedTuple):
    """The bounds for one local solve. A row that cannot be violated has none."""

    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray


class Multipliers(NamedTuple):
    """The change in the minimised objective per unit of each active bound."""

    rows: np.ndarray
    variables: np.ndarray


class Outcome(NamedTuple):
    """Where a local solver stopped."""

    point: np.ndarray
    status: str  # in the solver's own words
    multipliers: Multipliers | None = None  # given at a local optimum, and only there

    @property
    def converged(self) -> bool:
        return self.multipliers is not None


@dataclass(frozen=True, eq=False)
class Candidate:
    """An evaluated point. Objective and violation are infinite where the model is undefined."""

    point: np.ndarray
    objective: float
    violation: float  # the largest over the rows
    excess: np.ndarray  # by how much each row is outside its bounds; negative inside them
    converged: bool = False  # a local search stopped here because it could not improve
    multipliers: Multipliers | None = None

    def rank(self, tolerance: float) -> tuple[float, float]:
        """A sort key: feasible points first, then by violation, then by objective."""
        return (0.0 if self.violation <= tolerance else self.violation), self.objective
