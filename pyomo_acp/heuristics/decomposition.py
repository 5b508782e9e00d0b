"""Find a first feasible point of a model that is mostly equations, such as a flowsheet that nobody has initialised.

The equations are solved in their block-triangular order (Duff and Reid, 1978). A block that Newton's method does not
solve is torn (Westerberg, Hutchison, Motard and Winter, 1979), restarted, or followed by continuation.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.problem.problem import Problem
from pyomo_acp.subsolvers.local_solver import NEARBY

if TYPE_CHECKING:
    from pyomo_acp.subsolvers.equations.sequence import Sequence

_MOSTLY, _NEARLY_SQUARE = 0.8, 0.95  # equalities for each variable
_MOST_ITERATIONS = 300


def _squareness(problem: Problem) -> float:
    is_free = problem.lower < problem.upper
    if problem.calls or problem.integer[is_free].any() or not is_free.any():
        return 0.0
    return np.count_nonzero(problem.row_lower == problem.row_upper) / np.count_nonzero(is_free)


class Decomposition(Heuristic):
    """A step is one pass through the blocks."""

    SAVED = ("_passes", "_is_unsuited")
    name = found_by = "decomposition"
    _passes = 0
    _is_unsuited = False

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.options.polish and _squareness(context.problem) >= _MOSTLY

    @classmethod
    def is_promising(cls, context: Context) -> bool:
        """Whether it is a better hope than a local solve that has gone on for long."""
        return cls.applies(context) and _squareness(context.problem) >= _NEARLY_SQUARE

    @property
    def is_idle(self) -> bool:
        return self._is_unsuited or self.context.incumbent.is_feasible

    @functools.cached_property
    def _sequence(self) -> "Sequence | None":
        from pyomo_acp.subsolvers.equations.sequence import sequence_of  # which loads SciPy's sparse solvers

        return sequence_of(self.context.problem, self.context.budget, self.context.random)

    def step(self) -> None:
        context, problem, incumbent = self.context, self.context.problem, self.context.incumbent
        if self._sequence is None:
            self._is_unsuited = True
            return
        self._passes += 1
        point, has_solved_all = self._sequence.solve(is_first=self._passes == 1)
        found = context.kind.local.evaluate(problem.nearest(point))
        if found.violation > incumbent.tolerance and problem.is_near_bounds(point, incumbent.tolerance):
            unclipped = context.kind.local.evaluate(point)  # clipping a trace may break its row
            found = unclipped if unclipped.violation <= incumbent.tolerance else found
        is_answer = found.violation <= incumbent.tolerance and not problem.has_objective
        incumbent.offer(dataclasses.replace(found, converged=is_answer), self.found_by)
        has_choices = _squareness(problem) < 1
        if incumbent.stop is None and found.violation < np.inf and (has_solved_all or has_choices):
            region = context.kind.region_at(found.point)
            incumbent.offer(context.kind.local.settle(found.point, region, NEARBY, _MOST_ITERATIONS), self.found_by)
