"""Local solves of an algebraic problem, each by the solver that suits it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_acp.evaluate.evaluator import Evaluator
from pyomo_acp.polish.derivatives import Derivatives
from pyomo_acp.polish.interior import InteriorPoint, TooLarge, Tuning
from pyomo_acp.polish.ipopt import Ipopt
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

    def __init__(self, problem: Problem, budget: Budget, tolerance: float, ipopt_options: Mapping[str, Any]) -> None:
        self._problem, self._budget, self._tolerance = problem, budget, tolerance
        self._ipopt_options = ipopt_options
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
            return InteriorPoint(self._values, self._derivatives, self._budget)
        except TooLarge:
            return None

    @functools.cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self._problem, lambda: self._derivatives, self._budget)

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
        interior, before = self._interior, self._budget.work
        is_failing = self.solves >= _FAIR_TRIAL and self._successes < _LEAST_SUCCESS * self.solves
        if interior is None or (is_failing and self._ipopt_work < _IPOPT_SHARE * self.work):
            outcome = self.ipopt(start, region, tuning, {"max_iter": _SCREENING_ITERATIONS})
            self._ipopt_work += self._budget.work - before
        else:
            outcome = interior.solve(start, region, tuning, 0.1 * self._tolerance, self._problem.parameters)
            self._successes += outcome.converged
        self.solves += 1
        self.work += self._budget.work - before
        return self.judge(outcome, region)

    def settle(self, start: np.ndarray, region: Region, tuning: Tuning | None, most_iterations: int) -> Candidate:
        return self.judge(self.ipopt(start, region, tuning, {"max_iter": most_iterations}), region)

    def ipopt(self, start: np.ndarray, region: Region, tuning: Tuning | None, options: Mapping[str, Any]) -> Outcome:
        """Without ``tuning``, Ipopt starts as it does by default."""
        settings: dict[str, Any] = dict.fromkeys(
            ("constr_viol_tol", "acceptable_constr_viol_tol"), 0.1 * self._tolerance
        )
        if tuning is not None:
            settings |= {"mu_init": tuning.barrier, "bound_push": tuning.margin, "bound_frac": tuning.margin}
        return self._ipopt.solve(start, region, {**settings, **options, **self._ipopt_options})
