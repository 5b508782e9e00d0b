"""Local solves of an algebraic problem, each by the solver that suits it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_acp.evaluate.dispatch import Dispatcher
from pyomo_acp.evaluate.evaluator import Evaluator
from pyomo_acp.polish.derivatives import Derivatives
from pyomo_acp.polish.interior import InteriorPoint, TooLarge, Tuning
from pyomo_acp.polish.ipopt import MOST_EVALUATIONS, Ipopt, PortableIpopt
from pyomo_acp.polish.refiner import Refiner
from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.problem import Candidate, Outcome, Problem, Region

_SCREENING_ITERATIONS = 300
_SYMBOLIC_WORK = 15_000.0  # nanoseconds per node to build the derivatives
_FAIR_TRIAL = 8  # solves
_LEAST_SUCCESS = 0.05
_IPOPT_SHARE = 0.25


class LocalSolver(Refiner):
    """Screens with the compiled interior-point method, or with Ipopt where that is too weak or slow."""

    SAVED = (*Refiner.SAVED, "_successes", "_ipopt_work")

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
        self._ipopt_options, self._dispatcher = ipopt_options, dispatcher
        self._values = Evaluator(problem.tape, budget)
        self._successes = 0
        self._ipopt_work = 0.0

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
        return Ipopt(self._problem, lambda: self._derivatives, self._budget)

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
        return self._problem.candidate(point, self._values(np.concatenate([point, self._problem.parameters])))

    def judge(self, outcome: Outcome, region: Region) -> Candidate:
        candidate = self.evaluate(np.minimum(np.maximum(outcome.point, region.lower), region.upper))
        if outcome.converged and candidate.violation <= self._tolerance:
            return dataclasses.replace(candidate, converged=True, multipliers=outcome.multipliers)
        return candidate

    def screen(self, start: np.ndarray, region: Region, tuning: Tuning) -> Candidate:
        if (region.lower == region.upper).all():
            return self.evaluate(region.lower)
        interior, before = self._interior, self._budget.own_work
        is_failing = self.solves >= _FAIR_TRIAL and self._successes < _LEAST_SUCCESS * self.solves
        if interior is None or (is_failing and self._ipopt_work < _IPOPT_SHARE * self.work):
            outcome = self._screen_by_ipopt(start, region, tuning, is_long=interior is None)
            self._ipopt_work += self._budget.own_work - before
        else:
            outcome = interior.solve(start, region, tuning, 0.1 * self._tolerance, self._problem.parameters)
            self._successes += outcome.converged
        self.solves += 1
        self.work += self._budget.own_work - before
        return self.judge(outcome, region)

    def _screen_by_ipopt(self, start: np.ndarray, region: Region, tuning: Tuning, is_long: bool) -> Outcome:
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
        return self.judge(self.ipopt(start, region, tuning, {"max_iter": most_iterations}), region)

    def ipopt(self, start: np.ndarray, region: Region, tuning: Tuning | None, options: Mapping[str, Any]) -> Outcome:
        """Without ``tuning``, Ipopt starts as it does by default."""
        return self._ipopt.solve(start, region, self._settings(tuning, options))

    def _settings(self, tuning: Tuning | None, options: Mapping[str, Any]) -> dict[str, Any]:
        settings: dict[str, Any] = dict.fromkeys(
            ("constr_viol_tol", "acceptable_constr_viol_tol"), 0.1 * self._tolerance
        )
        if tuning is not None:
            settings |= {"mu_init": tuning.barrier, "bound_push": tuning.margin, "bound_frac": tuning.margin}
        return {**settings, **options, **self._ipopt_options}
