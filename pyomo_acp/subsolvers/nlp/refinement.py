"""Judge where a local solver stopped, and refine that point with Ipopt until the model accepts it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.problem.feasibility import Scaling
from pyomo_acp.problem.problem import Candidate, LocalResult, Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.nlp.derivatives import Derivatives
from pyomo_acp.subsolvers.nlp.ipopt import STUCK, Ipopt
from pyomo_acp.subsolvers.nlp.optimality import ACCURACY, is_stationary

MOST_REFINEMENTS = 3
_SYMBOLIC_WORK = 15_000.0  # nanoseconds per node to build the derivatives
_SOLVER_SHARE = 0.1  # of the tolerance, which a solver is asked to meet
_EXACT = 1e-2  # times the accuracy that counts as converged
_SAME_OBJECTIVE = 1e-6  # a relative difference that does not count
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
_REFINING = {"max_iter": 100, "mu_init": 1e-9, "warm_start_mult_bound_push": 1e-12} | {
    prefix + name: 1e-11 for name in _PUSHES for prefix in ("", "warm_start_")
}


def is_as_good(exact: Candidate, rough: Candidate) -> bool:
    """Whether ``exact`` is no worse than ``rough``, but for what that gains by its violations."""
    accuracy = _SAME_OBJECTIVE * max(abs(rough.objective), 1.0)
    return exact.objective <= rough.objective + accuracy + 2 * rough.leaning(exact.multipliers)


class Refiner:
    """Holds a problem's evaluator, derivatives and Ipopt, and tests the solvers' results against the problem."""

    def __init__(self, problem: Problem, budget: Budget, tolerance: float, ipopt_options: Mapping[str, Any]) -> None:
        self.problem, self.budget, self.tolerance = problem, budget, tolerance
        self.solver_tolerance = _SOLVER_SHARE * tolerance
        self.is_strict = problem.tolerances is not None  # a user's model, and not an approximation of ours
        self.users_options = dict(ipopt_options)
        self.follows_suffix = ipopt_options.get("nlp_scaling_method") == "user-scaling"
        if self.follows_suffix:
            del self.users_options["nlp_scaling_method"]
        self.values = Evaluator(problem.tape, budget)
        self._accuracy = max(ACCURACY, 10 * ipopt_options.get("tol", 0.0))

    @functools.cached_property
    def derivatives(self) -> Derivatives:
        self.budget.spend(_SYMBOLIC_WORK * len(self.problem.tape))
        return Derivatives(self.problem, self.budget)

    @functools.cached_property
    def ipopt(self) -> Ipopt:
        return Ipopt(self.problem, self.derivatives, self.budget)

    def options(self, own: Mapping[str, Any]) -> dict[str, Any]:
        """Ipopt's options for one solve: our tolerance, then ``own``, then the user's."""
        tolerances = dict.fromkeys(("constr_viol_tol", "acceptable_constr_viol_tol"), self.solver_tolerance)
        return {**tolerances, **own, **self.users_options}

    def evaluate(self, point: np.ndarray) -> Candidate:
        if self.budget.runs_left() < 1:
            self.budget.require()
        return self.problem.candidate(point, self.values(self.problem.inputs(point)))

    def judge(self, outcome: LocalResult, region: Region, is_clipped: bool = True) -> Candidate:
        """Evaluate the solver's last point, which counts as converged only if the model agrees."""
        point = np.minimum(np.maximum(outcome.point, region.lower), region.upper) if is_clipped else outcome.point
        candidate = self.evaluate(point)
        multipliers = outcome.multipliers
        if multipliers is None or candidate.violation > self.tolerance:
            return candidate
        is_tested = self.is_strict and self.problem.has_objective
        if is_tested and not is_stationary(self.problem, candidate, multipliers, region, self._accuracy):
            return candidate
        return dataclasses.replace(candidate, converged=True, multipliers=multipliers)

    def refined(self, found: Candidate, outcome: LocalResult, region: Region) -> Candidate:
        """Solve again, in the units of the point itself, for as long as a solver is content and the model is not.

        Where no point within the bounds meets the rows, one that is within tolerance of them will do.
        """
        best, first = found, outcome
        for _ in range(MOST_REFINEMENTS):
            if outcome.multipliers is None or found.violation == np.inf or self.budget.exhausted():
                break
            outcome = self._solve_again(found, outcome, region)
            found = self.judge(outcome, region)
            if found.violation > self.tolerance and best.violation > self.tolerance:
                found = self._unclipped(outcome, region) or found
            if best.converged and not (found.converged and is_as_good(found, best)):
                return best
            best = found if found.converged else min(best, found, key=lambda each: each.rank(self.tolerance))
            if self.is_exact(best, region):
                break
        return (best.violation > self.tolerance and self._unclipped(first, region)) or best

    def _solve_again(self, found: Candidate, outcome: LocalResult, region: Region) -> LocalResult:
        objective = 1 / max(abs(found.objective), 1.0) if outcome.status in STUCK else 1.0
        _, sizes = self.problem.feasibility.sizes(self.problem.inputs(found.point))
        scaling = Scaling(objective, 1 / sizes, 1 / found.units)
        options = self.options({}) | _REFINING | {"print_level": 0}
        # Multipliers that have failed the test of optimality would only mislead.
        guess = outcome.multipliers if found.converged or found.violation > self.tolerance else None
        return self.ipopt.solve(found.point, region, options, scaling, guess)

    def _unclipped(self, outcome: LocalResult, region: Region) -> Candidate | None:
        """The solver's point as it is, if that is a hair outside its bounds and meets the rows."""
        is_outside = (outcome.point < region.lower).any() or (outcome.point > region.upper).any()
        if not (is_outside and self.problem.is_near_bounds(outcome.point, self.tolerance)):
            return None
        found = self.judge(outcome, region, is_clipped=False)
        return found if found.violation <= self.tolerance else None

    def is_exact(self, found: Candidate, region: Region) -> bool:
        """Whether the point passes a tighter test of optimality, which Ipopt's own scaling can make it miss."""
        if found.multipliers is None or not self.problem.has_objective:
            return found.multipliers is not None
        return is_stationary(self.problem, found, found.multipliers, region, _EXACT * self._accuracy)
