"""Problems with a differential-algebraic system, which is simulated for the search and collocated for the polish."""

from pyomo_acp.kinds.with_calls import WithCalls
from pyomo_acp.subsolvers.collocation import CollocationSolver
from pyomo_acp.subsolvers.local_solver import STAY
from pyomo_acp.subsolvers.simulation.simulator import Simulator

_NEARLY_ACTIVE = 1e-4  # the slack of a row on which two integrators might disagree
_MOST_ITERATIONS = 100
# Of the usual wait, with adaptive profiles. Their optima differ in where the segments lie, which is searched
# systematically, while most random trials only reach a known optimum with other elements.
_ADAPTIVE_WAIT = 0.3
_LEAST_ADAPTIVE_WAIT = 3e9  # nanoseconds of work


class Simulated(WithCalls):
    name = "simulated"
    final_seconds = 0.3
    has_rough_trials = True

    @property
    def _simulators(self) -> list[Simulator]:
        return [callee for callee in self.callees if isinstance(callee, Simulator)]

    def _local_solver(self) -> CollocationSolver:
        tolerance = self.options.feas_tol
        return CollocationSolver(
            self.problem, self.composite, self._simulators, self.budget, tolerance, self._nlp_solver
        )

    def waits(self, n_axes: int) -> tuple[float, float]:
        shortest, longest = super().waits(n_axes)
        if self.problem.partitions and self.options.polish:
            return _ADAPTIVE_WAIT * shortest, max(_ADAPTIVE_WAIT * longest, _LEAST_ADAPTIVE_WAIT)
        return shortest, longest

    def final_check(self) -> None:
        """Judge the best point by Sundials. Where the two integrators disagree on a row, polish against that one."""
        incumbent, best = self._incumbent, self._incumbent.best
        if best is None or not incumbent.is_feasible:
            return
        if not (best.excess[~self.composite.is_algebraic] > -_NEARLY_ACTIVE).any():
            return
        for simulator in self._simulators:
            simulator.is_checking = True
        if self.local.evaluate(best.point).violation > incumbent.tolerance and self.options.polish:
            polished = self.local.settle(best.point, self.region_at(best.point), STAY, _MOST_ITERATIONS)
            if polished.violation <= incumbent.tolerance:
                incumbent.take(polished, "polish")
