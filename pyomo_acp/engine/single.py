"""One local solve with Ipopt, and no search."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from pyomo_acp.engine.finish import check_calls
from pyomo_acp.heuristics.context import Run
from pyomo_acp.problem.incumbent import Outcome, is_clear_gain
from pyomo_acp.problem.problem import Candidate, Region
from pyomo_acp.runtime.budget import OutOfBudget, Stop
from pyomo_acp.subsolvers.local_solver import STAY
from pyomo_acp.subsolvers.nlp.interior import Tuning
from pyomo_acp.subsolvers.nlp.ipopt import STOPPED
from pyomo_acp.subsolvers.nlp.solver import starting_options

_STOPS = {"Diverging_Iterates": Stop.DIVERGED, "Maximum_WallTime_Exceeded": Stop.TIME}


class SingleSolve:
    """Integers keep their start values. Those without one are rounded from the relaxation."""

    def __init__(self, run: Run, print_level: int) -> None:
        self._run = run
        self._options: dict[str, Any] = {"print_level": print_level, "option_file_name": "ipopt.opt"}
        self._status = STOPPED
        self._solves = 0

    def _solve(self, start: np.ndarray, fixed: np.ndarray, tuning: Tuning | None = None) -> Candidate:
        run, problem = self._run, self._run.problem
        lower, upper = (np.where(fixed, start, bound) for bound in (problem.lower, problem.upper))
        if (lower == upper).all():
            self._status = "Solve_Succeeded"
            return dataclasses.replace(run.local.evaluate(lower), converged=True)
        region = Region(lower, upper, problem.row_lower, problem.row_upper)
        has_switches = (fixed & (problem.lower < problem.upper)).any()  # rows that are switched off are degenerate
        if has_switches or problem.calls:
            region = run.propagator.region(lower, upper)
        self._solves += 1
        if run.ipopt is None:
            self._status = ""
            return run.local.settle(start, region, tuning, 3000)
        options = self._options | ({} if tuning is None else starting_options(tuning))
        found, self._status = run.ipopt.solve_as_ipopt(start, region, options)
        return found

    def _optimum(self, start: Candidate) -> Candidate:
        run, integer, tolerance = self._run, self._run.problem.integer, self._run.record.tolerance
        point, is_unset = start.point, integer & np.isnan(run.problem.start)
        if is_unset.any() and not run.problem.has_black_boxes:
            point = self._solve(point, integer & ~is_unset).point.copy()
            doubt = np.where(is_unset, np.abs(point - np.round(point)), -1.0)
            run.propagator.fix(point, np.flatnonzero(integer)[np.argsort(doubt[integer])])
            point = run.problem.nearest(point)
        found = self._solve(point, integer)
        if start.violation <= tolerance and is_clear_gain(start.rank(tolerance), found.rank(tolerance)):
            return self._solve(start.point, integer, STAY)
        return found

    def result(self) -> Outcome:
        run, record = self._run, self._run.record
        with contextlib.suppress(OutOfBudget):
            start = run.at_start
            record.offer(start, "start")
            found = self._optimum(start)
            if not (record.is_feasible and is_clear_gain(record.rank, found.rank(record.tolerance))):
                record.take(found, "Ipopt")
        check_calls(run)
        stop = _STOPS.get(self._status, Stop.FINISHED)
        is_cut_short = not self._status and run.budget.exhausted() and not (record.best and record.best.converged)
        if self._status == STOPPED or run.budget.interrupted or is_cut_short:
            stop = run.budget.exhausted() or Stop.EVALUATIONS
        return record.result(stop, self._solves, {}, self._status)
