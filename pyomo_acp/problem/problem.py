"""An optimisation problem as arrays and a tape, and a point that was found for it."""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_acp.problem.calls import Call, Opaque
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
    calls: tuple[Call, ...] = ()
    partitions: tuple[np.ndarray, ...] = ()  # variables that are the breakpoints of one profile
    # Further inputs of the tape, which may be changed in place between local solves.
    parameters: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def n_variables(self) -> int:
        return len(self.lower)

    @property
    def n_rows(self) -> int:
        return len(self.row_lower)

    @property
    def has_objective(self) -> bool:
        return not self.tape.n_inputs <= self.tape.outputs[0] < self.tape.first_operation

    @property
    def has_black_boxes(self) -> bool:
        return any(isinstance(call.source, Opaque) for call in self.calls)

    @functools.cached_property
    def is_result(self) -> np.ndarray:
        """Which variables a call determines."""
        is_result = np.zeros(self.n_variables, dtype=bool)
        for call in self.calls:
            is_result[call.results] = True
        return is_result

    def sources(self, call: Call) -> np.ndarray:
        """The variables in a call's arguments."""
        return self.tape.sources(self.tape.outputs[1 + call.arguments])

    def nearest(self, point: np.ndarray) -> np.ndarray:
        """The point moved into the bounds, with whole numbers where they are needed."""
        return np.clip(np.where(self.integer, np.round(point), point), self.lower, self.upper)

    def candidate(self, point: np.ndarray, outputs: np.ndarray) -> "Candidate":
        """Judge a point within the bounds by the tape's outputs there."""
        levels = outputs[1:]
        if not np.isfinite(outputs).all():
            return Candidate(point, math.inf, math.inf, levels, np.zeros(self.n_rows))
        excess = np.maximum(self.row_lower - levels, levels - self.row_upper)
        return Candidate(point, float(outputs[0]), float(excess.max(initial=0.0)), levels, excess)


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


class Estimate(NamedTuple):
    """Standard errors of a point's means over fresh seeds."""

    replicates: int
    objective_error: float
    row_errors: np.ndarray
    variable_errors: np.ndarray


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
    levels: np.ndarray  # of the rows
    excess: np.ndarray  # by how much each row is outside its bounds; negative inside them
    converged: bool = False  # a local search stopped here because it could not improve
    multipliers: Multipliers | None = None
    is_ruled_out: bool = False  # by the algebraic rows, so that no black box was called
    estimate: Estimate | None = None  # where a black box is noisy

    def rank(self, tolerance: float) -> tuple[float, float]:
        """A sort key: feasible points first, then by violation, then by objective."""
        return (0.0 if self.violation <= tolerance else self.handicap * self.violation), self.objective

    @property
    def handicap(self) -> float:
        """A point that was ruled out may violate the other rows by any amount, so it ranks after the rest."""
        return 1e30 if self.is_ruled_out else 1.0
