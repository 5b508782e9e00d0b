"""Solve the continuous relaxation of a problem locally. On a nonconvex problem its value is no bound."""

import dataclasses

import numpy as np

from pyomo_acp.presolve.big_m import with_big_m
from pyomo_acp.presolve.fbbt import Propagator, Ranges
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.local_solver import LocalSolver, Tuning
from pyomo_acp.subsolvers.nlp.solver import NlpSolver

_WORK_PER_SOLVE = 80_000.0


class Relaxation(Resumable):
    """A problem with Disjuncts gets big-M rows, and a solver for those. Any other has its own ``local`` solver."""

    SAVED = ("_solver",)

    def __init__(
        self, problem: Problem, propagator: Propagator, local: LocalSolver, dispatcher: Dispatcher, feas_tol: float
    ) -> None:
        self._propagator, self._solver, self._budget = propagator, local, dispatcher.budget
        if (relaxed := with_big_m(problem, propagator.root)) is not None:
            relaxed = dataclasses.replace(relaxed, tolerances=None)  # it has more rows, and only guides the search
            self._solver = NlpSolver(relaxed, self._budget, feas_tol, {}, dispatcher)
            self._propagator = Propagator(relaxed, self._budget, use_rows=False)

    def solve(self, start: np.ndarray, ranges: Ranges, tuning: Tuning) -> Candidate:
        """A local solve in which the integers whose range is open can take any value in it."""
        self._budget.spend(_WORK_PER_SOLVE)
        return self._solver.screen(start, self._propagator.region(*ranges), tuning)
