"""Sum-up rounding (Sager, 2009) of discrete controls: relax them, and round so that their integrals keep up.

Rounding knows nothing of path constraints. So the stages are then fixed one by one in order of time, depth first, and
the rest is relaxed and rounded again each time.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.problem.problem import Problem
from pyomo_acp.subsolvers.local_solver import AFTER_BRANCHING, CAUTIOUS

_WHOLE = 1e-3
_ROUGH_VIOLATION = 1e-3  # a relaxation that misses its rows by more is infeasible
_NODES_PER_STAGE = 4  # after which a feasible point is left to the other heuristics


class _Stage(NamedTuple):
    """One stage of a discrete control."""

    start: float
    length: float
    control: int
    variable: int


def _stages(problem: Problem) -> list[_Stage]:
    """The stages of all discrete controls whose breakpoints are fixed, in order of time."""
    stages = list[_Stage]()
    for call in problem.calls:
        if not isinstance(dynamics := call.source, Dynamics):
            continue
        times = dynamics.values(np.full(dynamics.n_arguments, math.nan))
        for profile in dynamics.profiles:
            edges = times[[dynamics.stops[0], *profile.breakpoints, dynamics.stops[-1]]]
            if len(profile.table) < 2 or np.isnan(edges).any() or (profile.table >= dynamics.n_arguments).any():
                continue
            nodes = problem.tape.outputs[1 + call.arguments[profile.table[:, 0]]]
            if (nodes < problem.n_variables).all() and problem.integer[nodes].all():
                columns = zip(edges.tolist(), np.diff(edges).tolist(), nodes.tolist(), strict=False)
                stages += [_Stage(start, length, int(nodes[0]), node) for start, length, node in columns]
    return sorted(stages)


class SumUpRounding(Heuristic):
    SAVED = ("_open", "_nodes")
    name = found_by = "sum-up rounding"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._stages = _stages(context.problem)
        self._open = [(context.propagator.variables, context.kind.start)]  # a stack of ranges, each with a start
        self._nodes = 0

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.options.polish and context.kind.can_relax and bool(_stages(context.problem))

    @property
    def is_idle(self) -> bool:
        is_spent = self._nodes >= _NODES_PER_STAGE * len(self._stages) and self.context.incumbent.is_feasible
        return is_spent or not self._open

    def step(self) -> None:
        context, (wanted, start) = self.context, self._open.pop()
        self._nodes += 1
        if (ranges := context.propagator.narrow(*wanted)) is None:
            return
        relaxed = context.relaxation.solve(start, ranges, AFTER_BRANCHING if self._nodes > 1 else CAUTIOUS)
        if self._nodes > 1 and (relaxed.violation > _ROUGH_VIOLATION or relaxed.objective >= context.incumbent.cutoff):
            return
        rounded, arrears = self._rounded(relaxed.point, ranges)
        context.subnlp.solve(rounded, self.found_by, arrears, AFTER_BRANCHING)
        self._branch(ranges, relaxed.point, rounded)

    def _rounded(self, relaxed: np.ndarray, ranges: Ranges) -> tuple[np.ndarray, np.ndarray]:
        """The point with whole controls, and what each stage was owed: of modes that exclude each other, most wins."""
        rounded, arrears = relaxed.copy(), np.zeros(len(relaxed))
        deficits = {stage.control: 0.0 for stage in self._stages}  # of the rounded control's integral
        for _, length, control, j in self._stages:
            arrears[j] = relaxed[j] + deficits[control] / length
            rounded[j] = np.clip(np.round(arrears[j]), ranges.lower[j], ranges.upper[j])
            deficits[control] += (relaxed[j] - rounded[j]) * length
        return rounded, arrears

    def _branch(self, ranges: Ranges, relaxed: np.ndarray, rounded: np.ndarray) -> None:
        """Fix the stages up to the first fractional one. Their other values wait on the stack."""
        lower, upper = (bounds.copy() for bounds in ranges)
        for j in (stage.variable for stage in self._stages if lower[stage.variable] < upper[stage.variable]):
            for low, high in ((lower[j], rounded[j] - 1), (rounded[j] + 1, upper[j])):
                if low <= high:
                    other = Ranges(lower.copy(), upper.copy())
                    other.lower[j], other.upper[j] = low, high
                    self._open.append((other, relaxed))
            lower[j] = upper[j] = rounded[j]
            if abs(relaxed[j] - rounded[j]) > _WHOLE:
                self._open.append((Ranges(lower, upper), relaxed))
                return
