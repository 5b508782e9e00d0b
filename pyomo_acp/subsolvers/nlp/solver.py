"""Local solves of an algebraic problem, each by the solver that suits it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.problem.feasibility import Scaling
from pyomo_acp.problem.problem import Candidate, LocalResult, Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.subsolvers.local_solver import NEARBY, LocalSolver
from pyomo_acp.subsolvers.nlp.derivatives import Derivatives
from pyomo_acp.subsolvers.nlp.interior import InteriorPoint, TooLarge, Tuning
from pyomo_acp.subsolvers.nlp.ipopt import MOST_EVALUATIONS, STUCK, Ipopt, PortableIpopt
from pyomo_acp.subsolvers.nlp.optimality import ACCURACY, is_stationary

_SCREENING_ITERATIONS = 300
_SYMBOLIC_WORK = 15_000.0  # nanoseconds per node to build the derivatives
_FAIR_TRIAL = 8  # solves
_LEAST_SUCCESS = 0.05
_IPOPT_SHARE = 0.25  # of the work, while our method keeps failing
_PROVEN_IPOPT_SHARE = 0.8  # and where Ipopt has converged
_IPOPT_VIOLATION = 1e-4  # Ipopt's own default
_IPOPT_RELAXATION = 1e-8  # of the bounds, likewise
_LOST = ("Infeasible_Problem_Detected", *STUCK)
_MOST_REFINEMENTS = 3
_EXACT = 1e-2  # times the accuracy that counts as converged
_SAME_OBJECTIVE = 1e-6
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
_REFINING = {"max_iter": 100, "mu_init": 1e-9, "warm_start_mult_bound_push": 1e-12} | {
    prefix + name: 1e-11 for name in _PUSHES for prefix in ("", "warm_start_")
}


def starting_options(tuning: Tuning) -> dict[str, float]:
    """The same start in Ipopt's words."""
    return {"mu_init": tuning.barrier, "bound_push": tuning.margin, "bound_frac": tuning.margin}


def _is_as_good(exact: Candidate, rough: Candidate) -> bool:
    accuracy = _SAME_OBJECTIVE * max(abs(rough.objective), 1.0)
    return exact.objective <= rough.objective + accuracy + 2 * rough.leaning(exact.multipliers)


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
        """With a ``dispatcher``, the solves of several chains overlap, so the parameters must stay as they are."""
        self._problem, self._budget, self._tolerance = problem, budget, tolerance
        self._ipopt_options, self._dispatcher = dict(ipopt_options), dispatcher
        self._follows_suffix = ipopt_options.get("nlp_scaling_method") == "user-scaling"
        if self._follows_suffix:
            del self._ipopt_options["nlp_scaling_method"]
        self._values = Evaluator(problem.tape, budget)
        self._successes = 0
        self._ipopt_work = 0.0
        self._has_ipopt_converged = False
        self._accuracy = max(ACCURACY, 10 * ipopt_options.get("tol", 0.0))

    @functools.cached_property
    def _derivatives(self) -> Derivatives:
        self._budget.spend(_SYMBOLIC_WORK * len(self._problem.tape))
        return Derivatives(self._problem, self._budget)

    @functools.cached_property
    def _interior(self) -> InteriorPoint | None:
        try:
            return InteriorPoint(self._values, self._derivatives, self._budget, self._dispatcher)
        except TooLarge:
            return None

    @functools.cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self._problem, self._derivatives, self._budget)

    @functools.cached_property
    def _portable_ipopt(self) -> PortableIpopt:
        return PortableIpopt(self._problem)

    def state(self) -> dict[str, Any]:
        """Building the derivatives counts as work, so it matters whether they exist."""
        interior = {"interior": self._interior and self._interior.state()} if "_interior" in vars(self) else {}
        return super().state() | interior | {"has_derivatives": "_derivatives" in vars(self)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if state["has_derivatives"] and self._derivatives and "interior" in state and self._interior:
            self._interior.restore(state["interior"])

    def evaluate(self, point: np.ndarray) -> Candidate:
        if self._budget.runs_left() < 1:
            self._budget.require()
        return self._problem.candidate(point, self._values(self._problem.inputs(point)))

    def _judge(self, outcome: LocalResult, region: Region, is_clipped: bool = True) -> Candidate:
        """The solver's last point, which counts as converged only if the model agrees."""
        point = np.minimum(np.maximum(outcome.point, region.lower), region.upper) if is_clipped else outcome.point
        candidate, multipliers = self.evaluate(point), outcome.multipliers
        if multipliers is None or candidate.violation > self._tolerance:
            return candidate
        is_tested = self._problem.tolerances is not None and self._problem.has_objective
        if is_tested and not is_stationary(self._problem, candidate, multipliers, region, self._accuracy):
            return candidate
        return dataclasses.replace(candidate, converged=True, multipliers=multipliers)

    def _refined(self, found: Candidate, outcome: LocalResult, region: Region) -> Candidate:
        """Solve again, in the units of the point itself, for as long as a solver is content and the model is not.

        Where no point within the bounds meets the rows, one that is within tolerance of them will do.
        """
        best, first = found, outcome
        for _ in range(_MOST_REFINEMENTS):
            if outcome.multipliers is None or found.violation == np.inf or self._budget.exhausted():
                break
            outcome = self._solve_again(found, outcome, region)
            found = self._judge(outcome, region)
            if found.violation > self._tolerance and best.violation > self._tolerance:
                found = self._unclipped(outcome, region) or found
            if best.converged and not (found.converged and _is_as_good(found, best)):
                return best
            best = found if found.converged else min(best, found, key=lambda each: each.rank(self._tolerance))
            if self._is_exact(best, region):
                break
        return (best.violation > self._tolerance and self._unclipped(first, region)) or best

    def _solve_again(self, found: Candidate, outcome: LocalResult, region: Region) -> LocalResult:
        objective = 1 / max(abs(found.objective), 1.0) if outcome.status in STUCK else 1.0
        _, sizes = self._problem.feasibility.sizes(self._problem.inputs(found.point))
        scaling = Scaling(objective, 1 / sizes, 1 / found.units)
        options = self._settings(None, {}) | _REFINING | {"print_level": 0}
        # Multipliers that have failed the test of optimality would only mislead.
        guess = outcome.multipliers if found.converged or found.violation > self._tolerance else None
        return self._ipopt.solve(found.point, region, options, scaling, guess)

    def _unclipped(self, outcome: LocalResult, region: Region) -> Candidate | None:
        """The solver's point as it is, if that is a hair outside its bounds and meets the rows."""
        is_outside = (outcome.point < region.lower).any() or (outcome.point > region.upper).any()
        if not (is_outside and self._problem.is_near_bounds(outcome.point, self._tolerance)):
            return None
        found = self._judge(outcome, region, is_clipped=False)
        return found if found.violation <= self._tolerance else None

    def _is_exact(self, found: Candidate, region: Region) -> bool:
        """Ipopt's own scaling can leave a point that passes as optimal, and that another solve still improves."""
        if found.multipliers is None:
            return False
        accuracy = _EXACT * self._accuracy
        return not self._problem.has_objective or is_stationary(
            self._problem, found, found.multipliers, region, accuracy
        )

    def screen(self, start: np.ndarray, region: Region, tuning: Tuning) -> Candidate:
        if (region.lower == region.upper).all():
            return self.evaluate(region.lower)
        interior, before = self._interior, self._budget.own_work
        if interior is None or self._is_ipopts_turn():
            outcome = self._screen_by_ipopt(start, region, tuning, is_long=interior is None)
            self._ipopt_work += self._budget.own_work - before
            self._has_ipopt_converged |= outcome.converged and self._problem.tolerances is not None
            found = self._judge(outcome, region)
            if found.violation > self._tolerance and self._problem.tolerances is not None:
                found = self._refined(found, outcome, region)
        else:
            found = self._screen_by(interior, start, region, tuning)
        self.solves += 1
        self.work += self._budget.own_work - before
        return found

    def _screen_by(self, interior: InteriorPoint, start: np.ndarray, region: Region, tuning: Tuning) -> Candidate:
        """Where the method is content and the model is not, it has met traces, and goes on in their units."""
        problem, tolerance = self._problem, 0.1 * self._tolerance
        outcome = interior.solve(start, region, tuning, tolerance, problem.parameters)
        self._successes += outcome.converged
        best = found = self._judge(outcome, region)
        for _ in range(_MOST_REFINEMENTS if problem.tolerances is not None else 0):
            if not (outcome.converged and self._tolerance < found.violation < np.inf) or self._budget.exhausted():
                break
            sizes = np.append(problem.feasibility.sizes(found.point)[1], np.minimum(found.units, 1.0))
            if (sizes == 1).all():
                break
            outcome = interior.solve(found.point, region, NEARBY, tolerance, problem.parameters, sizes)
            found = self._judge(outcome, region)
            best = min(found, best, key=lambda each: each.rank(self._tolerance))
        return best

    def _is_ipopts_turn(self) -> bool:
        if self._has_ipopt_converged and self.solves and not self._successes:
            return self._ipopt_work < _PROVEN_IPOPT_SHARE * self.work
        is_failing = self.solves >= _FAIR_TRIAL and self._successes < _LEAST_SUCCESS * self.solves
        return is_failing and self._ipopt_work < _IPOPT_SHARE * self.work

    def _screen_by_ipopt(self, start: np.ndarray, region: Region, tuning: Tuning, is_long: bool) -> LocalResult:
        """Ipopt is not thread-safe, so only long solves are worth overlapping, in other processes."""
        options, dispatcher = self._settings(tuning, {"max_iter": _SCREENING_ITERATIONS}), self._dispatcher
        if is_long and dispatcher is not None and dispatcher.can_overlap(MOST_EVALUATIONS):
            arguments = start, region, options, self._budget.seconds_left()
            done = dispatcher.run_apart(self._portable_ipopt, arguments, MOST_EVALUATIONS)
            if done is not None:
                self._budget.spend(done.work, done.evaluations)
                return done.outcome
        return self._ipopt.solve(start, region, options)

    def settle(self, start: np.ndarray, region: Region, tuning: Tuning | None, most_iterations: int) -> Candidate:
        options = self._settings(tuning, {"max_iter": most_iterations})
        outcome = self._ipopt.solve(start, region, options)
        found = self._judge(outcome, region)
        if self._problem.tolerances is None or self._is_exact(found, region):
            return found
        return self._refined(found, outcome, region)

    def prepare(self) -> None:
        """Build what Ipopt needs, which on a large model takes longer than its solve."""
        _ = self._ipopt

    def solve_as_ipopt(self, start: np.ndarray, region: Region, options: Mapping[str, Any]) -> tuple[Candidate, str]:
        """What the Ipopt executable would do, with its own defaults and in the user's units. Also gives its status.

        It relaxes the bounds a little. Its point is then moved inside them, unless no point there meets the rows.
        Where it gets lost, it has a second try with the model scaled by its own terms.
        """
        defaults = {"bound_relax_factor": _IPOPT_RELAXATION, "constr_viol_tol": max(_IPOPT_VIOLATION, self._tolerance)}
        options = {**defaults, **options, **self._ipopt_options}
        if self._follows_suffix:
            options["nlp_scaling_method"] = "none"
        found, status = self._solve_relaxed(start, region, options, self._users_scaling())
        if not found.converged and status in _LOST:
            retry = {"max_iter": _SCREENING_ITERATIONS} | options | {"nlp_scaling_method": "none"}
            again, last_status = self._solve_relaxed(start, region, retry, self._scaling_by_terms(start))
            if again.converged and (found.violation > self._tolerance or _is_as_good(again, found)):
                found, status = again, last_status
        self._has_ipopt_converged |= found.converged
        return found, status

    def _solve_relaxed(
        self, start: np.ndarray, region: Region, options: Mapping[str, Any], scaling: Scaling | None
    ) -> tuple[Candidate, str]:
        outcome = self._ipopt.solve(start, region, options, scaling)
        found = self._judge(outcome, region)
        is_inequality = region.row_lower < region.row_upper
        leans = (found.point != outcome.point).any() or (found.excess[is_inequality] > 0).any()
        if leans or not self._is_exact(found, region):
            found = self._refined(found, outcome, region)
        return found, outcome.status

    def _scaling_by_terms(self, point: np.ndarray) -> Scaling:
        """The factors that bring the large variables, and the terms of the large rows, to 1 at this point."""
        largest, _ = self._problem.feasibility.sizes(self._problem.inputs(point))
        outputs, variables = (1 / np.clip(np.nan_to_num(np.abs(each)), 1.0, 1e20) for each in (largest, point))
        return Scaling(float(outputs[0]), variables, outputs[1:])

    def _users_scaling(self) -> Scaling | None:
        """The factors that undo ours, or with ``user-scaling`` those of the suffix."""
        if self._problem.tolerances is None:
            return None
        (objective, variables, rows), suffix = self._problem.tolerances.applied, self._problem.scaling
        undoing = Scaling(1 / objective, 1 / variables, 1 / rows)
        return suffix.completed_by(undoing) if self._follows_suffix and suffix is not None else undoing

    def _settings(self, tuning: Tuning | None, options: Mapping[str, Any]) -> dict[str, Any]:
        settings: dict[str, Any] = dict.fromkeys(
            ("constr_viol_tol", "acceptable_constr_viol_tol"), 0.1 * self._tolerance
        )
        if tuning is not None:
            settings |= starting_options(tuning)
        return {**settings, **options, **self._ipopt_options}
