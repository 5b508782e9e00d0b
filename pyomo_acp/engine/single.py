"""One local solve with Ipopt, and no search. A model that was solved before is continued from that optimum."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.presolve.scaling import Scaled
from pyomo_acp.problem.incumbent import is_clear_gain
from pyomo_acp.problem.problem import Candidate, Region
from pyomo_acp.runtime.budget import OutOfBudget, Stop
from pyomo_acp.subsolvers.local_solver import STAY, Tuning
from pyomo_acp.subsolvers.nlp.ipopt import STOPPED
from pyomo_acp.subsolvers.nlp.solver import NlpSolver, starting_options

_STOPS = {"Diverging_Iterates": Stop.DIVERGED, "Maximum_WallTime_Exceeded": Stop.TIME}
_AS_THE_EXECUTABLE = {"print_level": 5, "option_file_name": "ipopt.opt"}
_MOST_ITERATIONS = 3000


class SingleSolve:
    """Integers keep their start values. Those without one are rounded from the relaxation."""

    def __init__(self, context: Context, scaled: Scaled, earlier: Sequence[Candidate]) -> None:
        """If there is an ``earlier`` optimum, it is the start and has the same rows."""
        self._context = context
        multipliers = earlier[0].multipliers if earlier else None
        self._guess = None if multipliers is None else scaled.presolved_multipliers(multipliers)
        self.status = STOPPED  # in Ipopt's words, or empty where another local solver ran
        self.solves = 0

    def run(self) -> Stop:
        kind, incumbent, budget = self._context.kind, self._context.incumbent, self._context.budget
        with contextlib.suppress(OutOfBudget):
            start = kind.evaluate_start()
            incumbent.offer(start, "start")
            found = self._optimum(start)
            if not (incumbent.is_feasible and is_clear_gain(incumbent.rank, found.rank(incumbent.tolerance))):
                incumbent.take(found, "Ipopt")
        with contextlib.suppress(OutOfBudget):
            kind.final_check()
        is_cut_short = not self.status and budget.exhausted() and not (incumbent.best and incumbent.best.converged)
        if self.status == STOPPED or budget.interrupted or is_cut_short:
            return budget.exhausted() or Stop.EVALUATIONS
        return _STOPS.get(self.status, Stop.FINISHED)

    def _optimum(self, start: Candidate) -> Candidate:
        context, problem, tolerance = self._context, self._context.problem, self._context.incumbent.tolerance
        point, is_unset = start.point, problem.integer & np.isnan(problem.start)
        if is_unset.any() and not context.kind.has_costly_points:
            point = self._solve(point, problem.integer & ~is_unset).point.copy()
            doubt = np.where(is_unset, np.abs(point - np.round(point)), -1.0)
            context.propagator.fix(point, np.flatnonzero(problem.integer)[np.argsort(doubt[problem.integer])])
            point = problem.nearest(point)
        found = self._solve(point, problem.integer)
        if start.violation <= tolerance and is_clear_gain(start.rank(tolerance), found.rank(tolerance)):
            return self._solve(start.point, problem.integer, STAY)
        return found

    def _solve(self, start: np.ndarray, fixed: np.ndarray, tuning: Tuning | None = None) -> Candidate:
        kind, problem = self._context.kind, self._context.problem
        lower, upper = (np.where(fixed, start, bound) for bound in (problem.lower, problem.upper))
        if (lower == upper).all():
            self.status = "Solve_Succeeded"
            return dataclasses.replace(kind.local.evaluate(lower), converged=True)
        region = Region(lower, upper, problem.row_lower, problem.row_upper)
        has_switches = (fixed & (problem.lower < problem.upper)).any()  # rows that are switched off are degenerate
        if has_switches or problem.is_result.any():
            region = kind.propagator.region(lower, upper)
        self.solves += 1
        if kind.ipopt is None:
            self.status = ""
            return kind.local.settle(start, region, tuning, _MOST_ITERATIONS)
        if self._guess is not None and tuning is None and isinstance(kind.ipopt, NlpSolver):
            continued = kind.ipopt.continue_from(start, self._guess, region, _AS_THE_EXECUTABLE)
            if continued is not None:
                found, self.status = continued
                return found
        options = {**_AS_THE_EXECUTABLE, **({} if tuning is None else starting_options(tuning))}
        found, self.status = kind.ipopt.solve_as_ipopt(start, region, options)
        return found
