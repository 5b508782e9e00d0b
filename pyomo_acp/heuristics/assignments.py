"""The MILP relaxation as a source of integer assignments, as in DICOPT (Viswanathan and Grossmann, 1990).

Where the relaxation is loose, its best assignment may be poor or infeasible. So each is excluded once it is solved.
"""

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.milp_heuristic import MilpHeuristic
from pyomo_acp.subsolvers.highs import LEAN, LinearSolve, Status

_FIRST_ALLOWANCE, _GROWTH = 0.5e9, 1.5  # the work without a solution after which a MILP begins anew
_WITHOUT_AN_OBJECTIVE = 6.0  # its promise, since any assignment that is feasible ends the run
_GAP = 1e-2  # the relaxation's own error is larger


class Assignments(MilpHeuristic):
    SAVED = (*MilpHeuristic.SAVED, "_allowance", "is_idle")
    name, found_by = "MILP assignments", "relaxation"
    options = LEAN
    is_idle = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._allowance = _FIRST_ALLOWANCE

    @property
    def first_work(self) -> float:
        """At first outer approximation solves the same MILP, unless the costs here are drawn."""
        return _FIRST_ALLOWANCE if self.context.problem.has_objective else super().first_work

    @property
    def promise(self) -> float:
        return super().promise * (1.0 if self.context.problem.has_objective else _WITHOUT_AN_OBJECTIVE)

    def _begin(self) -> LinearSolve | None:
        context, linear, cutoff = self.context, self.context.linear, self.context.incumbent.cutoff
        box = None if linear.is_convex else linear.best_box(cutoff)
        self.is_idle = box is None
        if not self._no_goods and context.incumbent.pool:
            self._exclude(context.incumbent.pool[0].point)
        if box is None:
            return None
        program = linear.program(box).with_rows(*self._no_goods)
        if not context.problem.has_objective:
            program = self._with_drawn_costs(program)
        return self._launch(program, cutoff, _GAP)

    def _complete(self, values: np.ndarray) -> None:
        super()._complete(values)
        self._exclude(values)

    def _is_spent(self, solve: LinearSolve) -> bool:
        has_stalled = solve.nodes > 0 and solve.work - solve.work_at_solution > self._allowance
        return solve.solutions > 0 and (has_stalled or not self.context.problem.has_objective)

    def _end(self, solve: LinearSolve) -> None:
        self._allowance *= _GROWTH if solve.status is Status.PAUSED else 1.0
        self.is_idle = solve.solutions == 0
