"""A linear problem goes to HiGHS as it is, with no search of ours."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.kinds.kind import LONGEST_WAIT
from pyomo_acp.problem.gap import closing_bound, wanted_gap
from pyomo_acp.problem.linear import LinearProgram, Rows
from pyomo_acp.problem.problem import Candidate, Multipliers, Problem
from pyomo_acp.runtime.budget import Stop
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.highs import LinearSolve, Status

FOUND_BY = "HiGHS"
_LEAST_COEFFICIENT, _LARGEST_NUMBER = 1e-12, 1e15  # that HiGHS takes as they are
_SHARE_OF_THE_GAP = 0.9
_SLICE, _LEAST_SLICE = 200e6, 20e6  # of work, and up to a new solution


def program_of(problem: Problem) -> LinearProgram | None:
    """The problem as a program whose last column carries the objective's constant. None unless HiGHS can take it."""
    structure, n = problem.structure, problem.n_variables
    if len(structure.nonlinear_nodes):
        return None
    (outputs, variables, values), constants = structure.linear, structure.constants
    in_rows, cost = outputs > 0, np.append(np.zeros(n), constants[0])
    cost[variables[~in_rows]] = values[~in_rows]
    is_usable = (np.abs(values[in_rows]) > _LEAST_COEFFICIENT).all()
    is_usable &= (np.abs(np.append(values, constants)) < _LARGEST_NUMBER).all()
    lengths = np.bincount(outputs[in_rows] - 1, minlength=problem.n_rows)
    rows = Rows(
        lengths,
        variables[in_rows],
        values[in_rows],
        problem.row_lower - constants[1:],
        problem.row_upper - constants[1:],
    )
    lower, upper = np.append(problem.lower, 1.0), np.append(problem.upper, 1.0)
    return LinearProgram(cost, lower, upper, np.append(problem.integer, False), rows) if is_usable else None


class LinearSearch(Resumable):
    """Solves the LP or the MILP, and checks what HiGHS says."""

    def __init__(self, context: Context, program: LinearProgram) -> None:
        self._context, self._program = context, program
        self._solve: LinearSolve | None = None

    def state(self) -> dict[str, Any]:
        return {"solve": self._solve and self._solve.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._solve = state["solve"] and self._context.highs.restored(state["solve"])

    def _begin(self, program: LinearProgram, start: np.ndarray | None = None) -> LinearSolve:
        gap = _SHARE_OF_THE_GAP * wanted_gap(self._context.options.gap)
        options = {
            "small_matrix_value": _LEAST_COEFFICIENT,
            "mip_rel_gap": gap,
            "mip_abs_gap": -closing_bound(0.0, gap),
        }
        return self._context.highs.begin(program, options, start)

    def _solved(self, program: LinearProgram) -> LinearSolve:
        solve = self._begin(program)
        solve.advance()
        return solve

    def _candidate(self, values: np.ndarray) -> Candidate:
        return self._context.kind.local.evaluate(self._context.problem.nearest(values[:-1]))

    def run(self, rest: Callable[[], None]) -> Stop | None:
        """Returns why it ended, or None if HiGHS has not given an answer that holds."""
        context, incumbent, budget = self._context, self._context.incumbent, self._context.budget
        best = incumbent.best if incumbent.is_feasible else None
        start = None if best is None else np.append(best.point, 1.0)
        solve = self._solve = self._solve or self._begin(self._program, start)
        stop = None
        with budget.holding_back(*context.kind.reserves()):
            while solve.status is Status.PAUSED and not (stop := self._stop(solve)):
                values = solve.advance(_SLICE, _LEAST_SLICE)
                if values is not None and self._program.has_integers:
                    incumbent.offer(self._candidate(values), FOUND_BY, is_optimum=True)
                if solve.bound < math.inf:  # infeasibility is checked below
                    incumbent.prove(solve.bound)
                if solve.status is Status.PAUSED:
                    rest()
            stop = stop or (budget.exhausted() if solve.status is Status.FAILED else None)
        solve.close()
        if solve.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return self._without_an_optimum(solve.status)
        if solve.values is not None and not budget.exhausted():
            self._finish(solve if solve.multipliers else self._solved(self._program.fixed_at(solve.values)))
        if solve.status is Status.OPTIMAL and incumbent.best and incumbent.best.converged:
            stop = Stop.PROVED if incumbent.is_proved else stop or Stop.FINISHED
        return incumbent.stop or stop

    def _stop(self, solve: LinearSolve) -> Stop | None:
        context, options = self._context, self._context.options
        is_patient = options.gap is not None or options.target is not None or not solve.solutions
        is_stalled = not is_patient and solve.work - solve.work_at_solution > options.patience * LONGEST_WAIT
        is_over = context.incumbent.stop if solve.work else None  # a start that meets the target gets its duals
        return is_over or context.budget.exhausted() or (Stop.STALLED if is_stalled else None)

    def _finish(self, lp: LinearSolve) -> None:
        """Take the solution of an LP with its duals, unless an earlier point is clearly better."""
        incumbent = self._context.incumbent
        if lp.values is not None and lp.multipliers is not None:
            found = self._candidate(lp.values)
            multipliers = Multipliers(lp.multipliers.rows, lp.multipliers.variables[:-1])
            if found.violation <= incumbent.tolerance and incumbent.is_matched_by(found):
                found = dataclasses.replace(found, converged=True, multipliers=multipliers)
                incumbent.take(found, FOUND_BY)
            incumbent.offer(found, FOUND_BY)

    def _without_an_optimum(self, status: Status) -> Stop | None:
        """Tell an infeasible problem from an unbounded one, and find a point to show for either."""
        context, incumbent, program = self._context, self._context.incumbent, self._program
        costless = program._replace(cost=np.zeros(len(program.cost)))
        any_point = self._solved(costless).values if status is Status.UNBOUNDED else None
        if any_point is not None:
            incumbent.offer(self._candidate(any_point), FOUND_BY)
            return Stop.DIVERGED if incumbent.is_feasible else None
        if incumbent.is_feasible or self._solved(costless.widened(incumbent.tolerance)).status is not Status.INFEASIBLE:
            return None
        nearest = self._solved(program.elastic()).values
        if nearest is not None and not context.budget.exhausted():
            incumbent.take(self._candidate(nearest[: len(program.cost)]), FOUND_BY)
        if not incumbent.is_feasible:
            incumbent.prove(math.inf)
        return incumbent.stop
