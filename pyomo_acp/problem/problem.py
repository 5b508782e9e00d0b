"""An optimisation problem as arrays and a tape, and a point that was found for it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.tape import Tape
from pyomo_acp.problem.calls import Call
from pyomo_acp.problem.feasibility import Bounds, Feasibility, Scaling, Tolerances
from pyomo_acp.problem.structure import Structure
from pyomo_acp.runtime.black_box import Opaque

_SMALL_TAPE = 1500  # nodes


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
    scaling: Scaling | None = None  # from the suffix
    calls: tuple[Call, ...] = ()
    partitions: tuple[np.ndarray, ...] = ()  # variables that are the breakpoints of one profile
    # Further inputs of the tape, which may be changed in place between local solves.
    parameters: np.ndarray = field(default_factory=lambda: np.zeros(0))
    # Where given, it sets the parameters for a point, and is told whether second derivatives are wanted there.
    renew: Callable[[np.ndarray, bool], None] | None = None
    tolerances: Tolerances | None = None  # set by scaling
    result_factors: np.ndarray | float = 1.0  # likewise: by variable, what would bring a tiny result near 1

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
    def is_square(self) -> bool:
        """Whether it has as many equalities as free variables, all real, and so no degree of freedom."""
        is_free = self.lower < self.upper
        equalities = np.count_nonzero(self.row_lower == self.row_upper)
        return bool(equalities == np.count_nonzero(is_free) and not self.integer[is_free].any())

    @property
    def is_small(self) -> bool:
        """Whether a solve by Ipopt or HiGHS costs about what calling it does, and dozens of our local solves."""
        return len(self.tape) <= _SMALL_TAPE

    @functools.cached_property
    def structure(self) -> Structure:
        return Structure(self.tape)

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

    def is_near_bounds(self, point: np.ndarray, tolerance: float) -> bool:
        """Whether the point is within ``tolerance`` of the bounds, both here and in the user's units."""
        factors = 1.0 if self.tolerances is None else np.minimum(self.tolerances.applied.variables, 1.0)
        return bool((np.maximum(self.lower - point, point - self.upper) <= tolerance * factors).all())

    @functools.cached_property
    def feasibility(self) -> Feasibility:
        variables, rows = Bounds(self.lower, self.upper), Bounds(self.row_lower, self.row_upper)
        return Feasibility(self.tape, variables, self.integer, rows, self.tolerances, self.scaling)

    def inputs(self, point: np.ndarray) -> np.ndarray:
        """The tape's inputs: the point, then the parameters."""
        if self.renew is not None:
            self.renew(point, False)
        return np.concatenate([point, self.parameters])

    def candidate(self, point: np.ndarray, outputs: np.ndarray) -> "Candidate":
        """Judge a point within the bounds by the tape's outputs there."""
        levels = outputs[1:]
        if not np.isfinite(outputs).all():
            return Candidate(point, math.inf, math.inf, levels, np.zeros(self.n_rows), np.ones(self.n_rows))
        excess, units, violation, noise = self.feasibility.measure(self.inputs(point), levels)
        return Candidate(point, float(outputs[0]), violation, levels, excess, units, objective_noise=noise)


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


class LocalResult(NamedTuple):
    """Where a local solver stopped."""

    point: np.ndarray
    status: str  # in the solver's own words
    multipliers: Multipliers | None = None  # given where the solver may have reached a local optimum

    @property
    def converged(self) -> bool:
        return self.multipliers is not None


@dataclass(frozen=True, eq=False)
class Candidate:
    """An evaluated point. Objective and violation are infinite where the model is undefined."""

    point: np.ndarray
    objective: float
    violation: float  # the largest over the rows, each in its unit
    levels: np.ndarray  # of the rows
    excess: np.ndarray  # by how much each row is outside its bounds; negative inside them
    units: np.ndarray  # of the rows' violations at this point; 1 for a row of ordinary size
    converged: bool = False  # a local search stopped here because it could not improve
    multipliers: Multipliers | None = None
    is_ruled_out: bool = False  # by the algebraic rows, so that no black box was called
    estimate: Estimate | None = None  # where a black box is noisy
    objective_noise: float = 0.0  # the share of the objective that may be rounding error, where that matters

    def rank(self, tolerance: float) -> tuple[float, float]:
        """A sort key: feasible points first, then by violation, then by objective."""
        return (0.0 if self.violation <= tolerance else self.handicap * self.violation), self.objective

    def leaning(self, multipliers: Multipliers | None) -> float:
        """What the objective gains by the violations that the tolerance lets pass."""
        return 0.0 if multipliers is None else float(np.abs(multipliers.rows) @ np.maximum(self.excess, 0.0))

    @property
    def handicap(self) -> float:
        """The factor on its violation. A point that was ruled out may break other rows by any amount, so it is last."""
        return 1e30 if self.is_ruled_out else 1.0
