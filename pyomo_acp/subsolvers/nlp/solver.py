"""Local solves of an algebraic problem, each by the solver that suits it."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_acp.problem.problem import Candidate, LocalResult, Multipliers, Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.subsolvers.local_solver import FROM_A_RELAXATION, NEARBY, LocalSolver, Tuning
from pyomo_acp.subsolvers.nlp import continuation, executable
from pyomo_acp.subsolvers.nlp.interior import GAVE_UP, InteriorPoint, TooLarge
from pyomo_acp.subsolvers.nlp.ipopt import MOST_EVALUATIONS, SHORT_SOLVE, PortableIpopt
from pyomo_acp.subsolvers.nlp.refinement import MOST_REFINEMENTS, Refiner

_AS_IPOPT = Tuning(barrier=0.1, penalty=1e3, margin=1e-2)
_FAIR_TRIAL = 8  # solves, before our method can count as failing
_LEAST_SUCCESS = 0.05  # the share of them that must converge
_IPOPT_SHARE = 0.25  # of the work, while our method keeps failing
_PROVEN_IPOPT_SHARE = 0.8  # and where Ipopt has converged


def starting_options(tuning: Tuning) -> dict[str, float]:
    """Translate a tuning into Ipopt's options."""
    return {"mu_init": tuning.barrier, "bound_push": tuning.margin, "bound_frac": tuning.margin}


class NlpSolver(LocalSolver):
    """Screens with the compiled interior-point method, or with Ipopt where that is too weak or slow."""

    SAVED = (*LocalSolver.SAVED, "_successes", "_ipopt_work", "_has_ipopt_converged")

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        tolerance: float,
        ipopt_options: Mapping[str, Any],
        dispatcher: Dispatcher | None = None,
    ) -> None:
        """Solves of several chains overlap if there is a ``dispatcher``. Then the parameters must not change."""
        self._problem, self._budget, self._tolerance = problem, budget, tolerance
        self._refiner, self._dispatcher = Refiner(problem, budget, tolerance, ipopt_options), dispatcher
        self._portable_ipopt = PortableIpopt(problem)
        self._successes = 0
        self._ipopt_work = 0.0
        self._has_ipopt_converged = False

    @functools.cached_property
    def _interior(self) -> InteriorPoint | None:
        try:
            return InteriorPoint(self._refiner.values, self._refiner.derivatives, self._budget, self._dispatcher)
        except TooLarge:
            return None

    def state(self) -> dict[str, Any]:
        """The state, with which parts are built, since building them counts as work."""
        interior = {"interior": self._interior and self._interior.state()} if "_interior" in vars(self) else {}
        return super().state() | interior | {"has_derivatives": "derivatives" in vars(self._refiner)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if state["has_derivatives"] and self._refiner.derivatives and "interior" in state and self._interior:
            self._interior.restore(state["interior"])

    def evaluate(self, point: np.ndarray) -> Candidate:
        return self._refiner.evaluate(point)

    def screen(self, start: np.ndarray, region: Region, tuning: Tuning) -> Candidate:
        if (region.lower == region.upper).all():
            return self.evaluate(region.lower)
        interior = self._interior
        before = self._budget.own_work
        if interior is None or self._is_ipopts_turn():
            outcome = self._screen_by_ipopt(start, region, tuning, is_long=interior is None)
            self._ipopt_work += self._budget.own_work - before
            self._has_ipopt_converged |= outcome.converged and self._refiner.is_strict
            found = self._refiner.judge(outcome, region)
            if found.violation > self._tolerance and self._refiner.is_strict:
                found = self._refiner.refined(found, outcome, region)
        else:
            found = self._screen_by(interior, start, region, tuning)
        self.solves += 1
        self.work += self._budget.own_work - before
        return found

    def _screen_by(self, interior: InteriorPoint, start: np.ndarray, region: Region, tuning: Tuning) -> Candidate:
        """Solve by our method. Where it converges but trace rows are violated, solve again in their units."""
        problem, tolerance = self._problem, self._refiner.solver_tolerance
        outcome = interior.solve(start, region, tuning, tolerance, problem.parameters)
        self._successes += outcome.converged
        if tuning is FROM_A_RELAXATION and self._has_given_up(outcome):
            # Such a start is worth a second try.
            outcome = self._screen_by_ipopt(start, region, _AS_IPOPT, is_long=True)
        best = found = self._refiner.judge(outcome, region)
        for _ in range(MOST_REFINEMENTS if self._refiner.is_strict else 0):
            if not (outcome.converged and self._tolerance < found.violation < np.inf) or self._budget.exhausted():
                break
            sizes = np.append(problem.feasibility.sizes(found.point)[1], np.minimum(found.units, 1.0))
            if (sizes == 1).all():
                break
            outcome = interior.solve(found.point, region, NEARBY, tolerance, problem.parameters, sizes)
            found = self._refiner.judge(outcome, region)
            best = min(found, best, key=lambda each: each.rank(self._tolerance))
        return best

    def _has_given_up(self, outcome: LocalResult) -> bool:
        """Whether our method has never converged here, and its word on this start cannot be taken."""
        return not self._successes and (outcome.status == GAVE_UP or self.solves >= _FAIR_TRIAL)

    def _is_ipopts_turn(self) -> bool:
        if self._has_ipopt_converged and self.solves and not self._successes:
            return self._ipopt_work < _PROVEN_IPOPT_SHARE * self.work
        is_failing = self.solves >= _FAIR_TRIAL and self._successes < _LEAST_SUCCESS * self.solves
        return is_failing and self._ipopt_work < _IPOPT_SHARE * self.work

    def _screen_by_ipopt(self, start: np.ndarray, region: Region, tuning: Tuning, is_long: bool) -> LocalResult:
        """Solve by Ipopt. It is not thread-safe, so only long solves overlap, in other processes."""
        options = self._refiner.options(starting_options(tuning) | {"max_iter": SHORT_SOLVE})
        dispatcher = self._dispatcher
        if is_long and dispatcher is not None and dispatcher.can_overlap(MOST_EVALUATIONS):
            arguments = start, region, options, self._budget.seconds_left()
            done = dispatcher.run_apart(self._portable_ipopt, arguments, MOST_EVALUATIONS)
            if done is not None:
                self._budget.spend(done.work, done.evaluations)
                return done.outcome
        return self._refiner.ipopt.solve(start, region, options)

    def settle(self, start: np.ndarray, region: Region, tuning: Tuning | None, most_iterations: int) -> Candidate:
        options = self._refiner.options((starting_options(tuning) if tuning else {}) | {"max_iter": most_iterations})
        outcome = self._refiner.ipopt.solve(start, region, options)
        found = self._refiner.judge(outcome, region)
        if not self._refiner.is_strict or self._refiner.is_exact(found, region):
            return found
        return self._refiner.refined(found, outcome, region)

    def prepare(self) -> None:
        """Build what Ipopt needs, which on a large model takes longer than its solve."""
        _ = self._refiner.ipopt

    def continue_from(
        self, start: np.ndarray, guess: Multipliers, region: Region, options: Mapping[str, Any]
    ) -> tuple[Candidate, str] | None:
        """Solve from the optimum of a nearby problem. Gives the point and Ipopt's status, or None on a failure."""
        return continuation.solve(self._refiner, start, guess, region, options)

    def solve_as_ipopt(self, start: np.ndarray, region: Region, options: Mapping[str, Any]) -> tuple[Candidate, str]:
        """Solve as the Ipopt executable would. Also gives Ipopt's status."""
        found, status = executable.solve(self._refiner, start, region, options)
        self._has_ipopt_converged |= found.converged
        return found, status
