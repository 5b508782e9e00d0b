"""Outer approximation (Duran and Grossmann, 1986) on the linear relaxation. It gives points, and the bound.

Each solution of the relaxation is completed by a local solve, and tangents at both points tighten the next round.
On a convex problem the bound meets the best point. On another the rounds end when the bound stops rising.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.milp_heuristic import MilpHeuristic
from pyomo_acp.problem.gap import gap_between, wanted_gap
from pyomo_acp.subsolvers.highs import LEAN, LinearSolve, Status
from pyomo_acp.subsolvers.local_solver import CAUTIOUS

_FIRST_WORK, _WHEN_CONVEX = 10e6, 2.0  # its promise then, beside the other MILP heuristics
_FIRST_ALLOWANCE, _GROWTH = 1e9, 1.5  # the work without a solution after which a MILP that is out of date ends
_SHARE_OF_THE_GAP = 0.5  # that the MILP may leave; the tangents leave some too
_LEAST_PROGRESS = 0.1  # of the gap, that makes another round worth its cost
_HOPEFUL_GAP = 0.1  # up to which a better point may let a nonconvex problem be proved


class Round(NamedTuple):
    """How things stood when a MILP began."""

    bound: float = -math.inf
    cutoff: float = math.inf
    tangents: int = 0
    gains: int = 0
    tightenings: int = 0


class OuterApproximation(MilpHeuristic):
    SAVED = ("_rounds", "_allowance", "_is_done", "_is_eased", "_at_start")
    name = found_by = "outer approximation"
    options = LEAN

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._rounds = 0
        self._allowance = _FIRST_ALLOWANCE
        self._is_done = False
        self._is_eased = False
        self._at_start = Round()

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.options.polish

    @property
    def first_work(self) -> float:
        return _FIRST_WORK

    @property
    def promise(self) -> float:
        return super().promise * (_WHEN_CONVEX if self.context.linear.is_convex else 1.0)

    @property
    def is_idle(self) -> bool:
        incumbent = self.context.incumbent
        is_near = gap_between(incumbent.rank[1], incumbent.bound) < _HOPEFUL_GAP or self._at_start.cutoff == math.inf
        if incumbent.is_proved or not self._is_done:
            return incumbent.is_proved
        is_tighter = (
            self.context.linear.tightenings > self._at_start.tightenings + 1 and len(self.context.subnlp.integers) > 0
        )
        return not (incumbent.is_feasible and (is_tighter or (incumbent.gains > self._at_start.gains and is_near)))

    def _begin(self) -> LinearSolve | None:
        """The best point stays inside the program, so that HiGHS is known to be wrong if it finds no solution."""
        context, linear, incumbent = self.context, self.context.linear, self.context.incumbent
        best = incumbent.best if incumbent.is_feasible else None
        cutoff = incumbent.roomy_cutoff
        if best is not None:
            linear.touch(best.point)
        if (
            not self._rounds
            and linear.is_convex
            and linear.cuts.has_terms
            and (best is None or len(context.subnlp.integers))
        ):
            linear.touch(context.relaxation.solve(context.kind.start, context.propagator.variables, CAUTIOUS).point)
        self._rounds += 1
        self._at_start = Round(incumbent.bound, cutoff, linear.cuts.count, incumbent.gains, linear.tightenings)
        box = linear.best_box(cutoff)
        self._is_done = box is None
        if box is None:
            return None
        program = linear.program(box)
        if self._is_eased and best is None:
            program = program.widened(incumbent.tolerance)
        start = None if best is None else np.nan_to_num(linear.lifted(best.point))
        return self._launch(program, gap=_SHARE_OF_THE_GAP * wanted_gap(context.options.gap), start=start)

    def _prove(self, solve: LinearSolve) -> None:
        if solve.bound < math.inf:
            self.context.incumbent.prove(solve.bound)

    def _is_spent(self, solve: LinearSolve) -> bool:
        self._prove(solve)
        is_out_of_date = self.context.linear.cuts.count > self._at_start.tangents or not self.context.linear.is_convex
        return (
            is_out_of_date
            and solve.nodes > 0
            and solve.work - solve.work_at_solution > max(self._allowance, solve.work_at_solution)
        )

    def _end(self, solve: LinearSolve) -> None:
        incumbent, linear = self.context.incumbent, self.context.linear
        bound, tangents = self._at_start.bound, self._at_start.tangents
        self._prove(solve)
        if solve.status is Status.PAUSED:
            self._allowance *= _GROWTH
        if solve.status is Status.INFEASIBLE and not incumbent.is_feasible:
            if self._is_eased:
                incumbent.prove(math.inf)
            self._is_done, self._is_eased = self._is_eased, True
        elif linear.is_convex:
            self._is_done = solve.status is not Status.PAUSED and linear.cuts.count == tangents
        else:
            goal = incumbent.rank[1] if incumbent.is_feasible else math.inf
            has_risen = incumbent.bound > -math.inf and (
                bound == -math.inf or incumbent.bound - bound > _LEAST_PROGRESS * (goal - bound)
            )
            is_near = gap_between(goal, incumbent.bound) < _HOPEFUL_GAP
            self._is_done = not (has_risen and is_near and linear.cuts.count > tangents)
