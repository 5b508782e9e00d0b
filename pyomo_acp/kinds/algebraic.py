"""Problems that are algebra alone. They run as machine code, and have exact derivatives."""

import numpy as np

from pyomo_acp.kinds.kind import Kind
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.subsolvers.nlp.solver import NlpSolver

_DIRECT_SEARCH_TRIALS = 20_000
_WORK_PER_NODE, _SMALL_TAPE = 10_000.0, 500  # of a local solve from a poor start; on a small tape it does not count


class Algebraic(Kind):
    name = "algebraic"
    has_kernel = True
    has_bounds = True
    has_second_solver = True
    local: NlpSolver

    def _local_solver(self) -> NlpSolver:
        return self._nlp_solver(self.problem)

    @property
    def ipopt(self) -> NlpSolver:
        return self.local

    @property
    def work_per_solve(self) -> float:
        return _WORK_PER_NODE * max(len(self.problem.tape) - _SMALL_TAPE, 0)

    def evaluate_start(self) -> Candidate:
        """The start point, moved into its bounds unless it is within tolerance of them and that breaks a row."""
        problem, tolerance = self.problem, self.options.feas_tol
        clipped = super().evaluate_start()
        given = np.where(problem.integer | np.isnan(problem.start), self.start, problem.start)
        if clipped.violation > tolerance and (given != self.start).any() and problem.is_near_bounds(given, tolerance):
            unclipped = self.local.evaluate(given)
            return unclipped if unclipped.violation <= tolerance else clipped
        return clipped

    def is_exact(self, best: Candidate) -> bool:
        """On a large problem, Ipopt takes too long to confirm a point that has passed the test of optimality."""
        return best.converged and (self._incumbent.stop is not None or not self.problem.is_small)

    def direct_search_trials(self, n_axes: int) -> int:
        return _DIRECT_SEARCH_TRIALS
