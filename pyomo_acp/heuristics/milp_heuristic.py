"""What the heuristics on the linear relaxation share: a solve that runs in slices, and the completion of its points."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.problem.gap import USUAL_GAP, gap_between
from pyomo_acp.problem.incumbent import is_clear_gain
from pyomo_acp.problem.linear import LinearProgram, Rows
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.subsolvers.highs import LEANEST, LinearSolve, Status
from pyomo_acp.subsolvers.local_solver import FROM_A_RELAXATION, NEARBY

# Nanoseconds.
_SLICE = 20e6
FIRST_WORK = 40e6  # a small model is often solved by local solves before HiGHS would have a point
_MOST_NO_GOODS = 30
# The promise of a relaxation that is exact, and of one whose gap is so wide that it says little.
_WHEN_CONVEX, _WHEN_LOOSE, _LOOSE_GAP = 2.5, 0.3, 0.7
_WHEN_SMALL = 0.4  # one MILP then costs as much as dozens of local solves


def promise_of(context: Context) -> float:
    """How much the relaxation is worth on this problem."""
    incumbent = context.incumbent
    if context.linear.is_convex:
        return _WHEN_CONVEX
    is_loose = incumbent.is_feasible and gap_between(incumbent.rank[1], incumbent.bound) > _LOOSE_GAP
    return _WHEN_LOOSE if is_loose else _WHEN_SMALL if context.problem.is_small else 1.0


def completed(context: Context, values: np.ndarray, found_by: str) -> Candidate:
    """Turn a solution of the relaxation into a local optimum of the problem, and learn tangents from both."""
    point, tolerance = context.problem.nearest(values[: context.problem.n_variables]), context.incumbent.tolerance
    as_it_is = context.kind.local.evaluate(point)
    found = context.subnlp.solve(point, found_by, tuning=FROM_A_RELAXATION, is_new=not context.linear.is_convex)
    if is_clear_gain(as_it_is.rank(tolerance), found.rank(tolerance)) and as_it_is.violation <= tolerance:
        found = context.subnlp.solve(point, found_by, tuning=NEARBY, is_new=True)
    context.linear.touch(found.point)
    context.linear.cuts.separate(values)
    if tolerance < min(found.violation, as_it_is.violation) and as_it_is.objective < context.incumbent.cutoff:
        context.near_miss = found
    if not is_clear_gain(as_it_is.rank(tolerance), found.rank(tolerance)):
        return found
    context.incumbent.offer(as_it_is, found_by)
    return as_it_is


class MilpHeuristic(Heuristic):
    """Solves one program after another. Each new solution is completed at once."""

    SAVED: ClassVar[tuple[str, ...]] = ("_no_goods",)
    options: ClassVar[Mapping[str, Any]] = LEANEST

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._solve: LinearSolve | None = None
        self._no_goods: list[Rows] = []

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.needs_completion and len(context.subnlp.integers) > 0

    @property
    def first_work(self) -> float:
        return FIRST_WORK

    @property
    def promise(self) -> float:
        return promise_of(self.context)

    def state(self) -> dict[str, Any]:
        return super().state() | {"solve": self._solve and self._solve.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._solve = state["solve"] and self.context.highs.restored(state["solve"])

    @abstractmethod
    def _begin(self) -> LinearSolve | None:
        """Begin the next solve, unless there is none to make in this step."""

    @abstractmethod
    def _is_spent(self, solve: LinearSolve) -> bool:
        """Whether to give up a solve that has not ended."""

    def _complete(self, values: np.ndarray) -> None:
        """Deal with a new solution."""
        completed(self.context, values, self.found_by)

    def _end(self, solve: LinearSolve) -> None:
        """Hear that a solve is over."""

    def _exclude(self, values: np.ndarray) -> None:
        """Add a no-good for these values of the binaries. A loose relaxation would propose them again and again."""
        self._no_goods = [*self._no_goods[1 - _MOST_NO_GOODS :], self.context.no_good(values)]

    def _with_drawn_costs(self, program: LinearProgram) -> LinearProgram:
        """The program with random costs on its integers. Without any, HiGHS would switch off all that it can."""
        return program._replace(cost=program.integer * self.context.random.standard_normal(len(program.cost)))

    def _launch(
        self, program: LinearProgram, cutoff: float = math.inf, gap: float = USUAL_GAP, start: np.ndarray | None = None
    ) -> LinearSolve:
        options = {"random_seed": int(self.context.random.integers(2**31)), "mip_rel_gap": gap, "mip_abs_gap": 0.0}
        options |= {} if start is None else {"mip_heuristic_run_feasibility_jump": False}
        options = {**self.options, **options, "objective_bound": cutoff} if program.has_integers else {}
        return self.context.highs.begin(program, options, start)

    def step(self) -> None:
        solve = self._solve = self._solve or self._begin()
        if solve is None:
            return
        local = self.context.kind.local
        usual_completion = local.work / max(local.solves, 1)
        values = solve.advance(max(_SLICE, usual_completion), usual_completion)
        if values is not None:
            self._complete(values)
        if solve.status is not Status.PAUSED or self._is_spent(solve):
            self._solve = None
            self._end(solve)
            solve.close()
