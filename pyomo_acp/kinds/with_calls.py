"""What problems with a simulation and problems with black boxes have in common."""

import functools

import numpy as np

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.kinds.kind import Kind
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.subsolvers.composite import Callee, Composite, make_callees

_WIDEST_BOX = 1e6  # the middle of a wider range is no sensible start
_DIRECT_SEARCH_TRIALS_PER_AXIS = 40


class WithCalls(Kind):
    notable_gain = 30.0  # its local solves are less exact

    def _start(self) -> np.ndarray:
        """Fill in missing values from the middle of their range, since a call is often undefined on its bounds."""
        problem, start = self.problem, super()._start()
        is_boxed = np.isnan(problem.start) & (problem.upper - problem.lower < _WIDEST_BOX)
        start[is_boxed] = 0.5 * (problem.lower[is_boxed] + problem.upper[is_boxed])
        return problem.nearest(start)

    def _callees(self) -> list[Callee]:
        seed = int(self._generator.integers(2**31))
        return make_callees(self.problem, self.dispatcher, self.options.integrator, seed)

    @functools.cached_property
    def composite(self) -> Composite:
        evaluator, slots = Evaluator(self.problem.tape, self.budget), [call.results for call in self.problem.calls]
        return Composite(self.problem, evaluator, slots, self.callees, self.options.feas_tol)

    @property
    def eliminates(self) -> bool:
        """Always with a simulation, whose initial conditions are equalities."""
        return self.options.reduce or any(isinstance(call.source, Dynamics) for call in self.problem.calls)

    def is_exact(self, best: Candidate) -> bool:
        return best.converged

    def direct_search_trials(self, n_axes: int) -> int:
        return _DIRECT_SEARCH_TRIALS_PER_AXIS * (n_axes + 2)
