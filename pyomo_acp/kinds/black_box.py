"""Problems that call the user's functions. Only those calls count, and a trust region models them."""

import functools

import numpy as np

from pyomo_acp.kinds.kind import LONGEST_WAIT, SHORTEST_WAIT
from pyomo_acp.kinds.with_calls import WithCalls
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.runtime.dispatch import WORK_PER_CALL
from pyomo_acp.subsolvers.caller import Caller
from pyomo_acp.subsolvers.libraries import LibrarySolver
from pyomo_acp.subsolvers.nlp.solver import NlpSolver
from pyomo_acp.subsolvers.trust_region.solver import TrustRegionSolver

_CALLS_WAITED_PER_AXIS = 200
_FIRST_BATCH = 16  # where the polish waits for its turn, a generation is cut into growing batches
_CALLS_PER_GROWTH = 100  # of a batch beside a descent
_CALLS_ALONE, _LEAST_CHAINS = 20, 4  # an easy problem is solved before other chains join the first descent
_CALLS_PER_FIRST_STEP = 10


class BlackBoxed(WithCalls):
    name = "black_box"
    final_evaluations = 0
    chains_per_worker = 1
    solves_per_chain = 4
    has_costly_points = True
    local: TrustRegionSolver

    @property
    def _callers(self) -> list[Caller]:
        return [callee for callee in self.callees if isinstance(callee, Caller)]

    def _local_solver(self) -> TrustRegionSolver:
        solving = self.budget, self.options.feas_tol, self._nlp_solver
        return TrustRegionSolver(self.problem, self.composite, self._callers, *solving, self._level_ranges, self._offer)

    def _nlp_solver(self, problem: Problem) -> NlpSolver:
        """One whose solves do not overlap, since every chain rewrites the models that they are on."""
        return NlpSolver(problem, self.budget, self.options.feas_tol, self._ipopt_options)

    def _level_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        rows, root = self.problem.tape.outputs[1:], self.propagator.root
        return root.lower[rows], root.upper[rows]

    def _offer(self, candidate: Candidate) -> bool:
        """Offer a point that the trust region has paid for. Returns whether the run is over."""
        self._incumbent.offer(candidate, "trust region")
        return self._incumbent.stop is not None

    @functools.cached_property
    def ipopt(self) -> LibrarySolver | None:
        if not all(caller.source.is_library for caller in self._callers):
            return None
        return LibrarySolver(self.problem, self._callers, self.budget, self.options.feas_tol, self._ipopt_options)

    @property
    def can_relax(self) -> bool:
        return False

    @property
    def work_per_solve(self) -> float:
        """Counted only where a heuristic takes up the first descent, so that it goes before the restarts."""
        return _CALLS_PER_FIRST_STEP * WORK_PER_CALL if self.local.hands_over else 0.0

    @property
    def least_chains(self) -> int:
        return _LEAST_CHAINS if self.options.polish and self.budget.evaluations >= _CALLS_ALONE else 1

    def waits(self, n_axes: int) -> tuple[float, float]:
        return SHORTEST_WAIT, min(_CALLS_WAITED_PER_AXIS * (2 + n_axes) * WORK_PER_CALL, LONGEST_WAIT)

    def spans_between_rests(self, chains: int) -> int:
        """More with more chains, since workers idle while the last descents before a rest end."""
        return 2 * chains

    def batch_size(self, wanted: int, trials: int) -> int:
        """Few where chains were added beside a descent, since that gets one call for each batch."""
        if self.local.under_way and self.options.chains is None:
            return 1 + self.budget.evaluations // _CALLS_PER_GROWTH
        return max(_FIRST_BATCH, trials) if self.options.polish else 2**31

    def has_a_start(self, integers: np.ndarray) -> bool:
        return True

    def is_exact(self, best: Candidate) -> bool:
        return best.converged or self._incumbent.stop is not None

    def final_check(self) -> None:
        """Raise the error of a black box that has never worked."""
        for caller in self._callers:
            caller.require_a_success()
