"""Local solves with the Ipopt that comes in the CasADi wheel."""

import dataclasses
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_acp.problem.feasibility import Scaling
from pyomo_acp.problem.problem import LocalResult, Multipliers, Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.nlp.derivatives import Derivatives
from pyomo_acp.subsolvers.nlp.ipopt_callbacks import Gate, Renewal, Watchdog
from pyomo_acp.subsolvers.nlp.ipopt_functions import Functions

_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
# Ipopt also ends so at an optimum whose rows are too large for its absolute tolerances.
STUCK = ("Search_Direction_Becomes_Too_Small", "Restoration_Failed", "Error_In_Step_Computation")
_FUNCTIONS = ("nlp_f", "nlp_g", "nlp_grad_f", "nlp_jac_g", "nlp_hess_l")
DEFAULTS = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, "option_file_name": ""}
STOPPED = "User_Requested_Stop"
_EVALUATION_MARGIN = 4  # for the derivatives at the start, and for judging the last point
SHORT_SOLVE = 300  # iterations, for one solve among many
MOST_EVALUATIONS = 200_000  # that one solve could use
# Nanoseconds.
_WORK_PER_CALL = 3e6
_WORK_PER_ITERATION = 250_000.0
_WORK_PER_NODE = 500.0

one_at_a_time = threading.Lock()  # its linear solver is not thread-safe


def _evaluations(statistics: Mapping[str, Any]) -> int:
    """Count a solve's evaluations. Values at one point count once, and so do the derivatives there."""
    calls = [statistics.get(f"n_call_{name}", 0) for name in _FUNCTIONS]
    return int(max(calls[:2]) + max(calls[2:]))


class Ipopt:
    """Ipopt, set up for one problem and held to the budget."""

    def __init__(self, problem: Problem, derivatives: Derivatives, budget: Budget) -> None:
        self._budget, self._parameters, self._tape = budget, problem.parameters, problem.tape
        self._work_per_iteration = _WORK_PER_ITERATION + _WORK_PER_NODE * len(problem.tape)
        self._neutral = Scaling(1.0, np.ones(problem.n_variables), np.ones(problem.n_rows))
        # The optimality of a user's model is tested afterwards, so there a doubtful ending may be passed on.
        self._hopeful = _CONVERGED if problem.tolerances is None else _CONVERGED + STUCK
        self._functions = problem.tape.cache.get("functions", lambda: Functions.of(derivatives), problem.n_variables)
        self._renewals: list[Renewal] = []
        if problem.renew is not None:
            self._renew_parameters(problem.n_variables, problem.renew)
        budget.require()

    def _renew_parameters(self, size: int, renew: Callable[[np.ndarray, bool], None]) -> None:
        first = Renewal(size, self._parameters, lambda point: renew(point, False))
        second = Renewal(size, self._parameters, lambda point: renew(point, True))
        model, grad_f, jac_g, hessian = self._functions
        hessian = None if hessian is None else second.before(hessian)
        self._functions = Functions(first.before(model), first.before(grad_f), first.before(jac_g), hessian)
        self._renewals = [first, second]

    def solve(
        self,
        start: np.ndarray,
        region: Region,
        options: Mapping[str, Any],
        scaling: Scaling | None = None,
        guess: Multipliers | None = None,
        is_repeated: bool = False,
    ) -> LocalResult:
        """Solve the problem multiplied by ``scaling``. A ``guess`` of the multipliers warm-starts Ipopt.

        With ``is_repeated``, the model's next solve is expected to have the same options.
        """
        budget = self._budget
        if budget.exhausted() or budget.runs_left() < 2 * _EVALUATION_MARGIN:
            return LocalResult(start, STOPPED)
        objective_factor, factors, row_factors = scaling = scaling or self._neutral
        functions = self._functions if scaling.is_neutral else self._functions.scaled(scaling)
        options = {**DEFAULTS, **options, "max_wall_time": min(max(budget.seconds_left(), 1e-3), 1e20)}
        inputs = {"x0": start * factors, "p": np.concatenate([self._parameters, self._tape.varying])}
        inputs |= {"lbx": region.lower * factors, "ubx": region.upper * factors}
        inputs |= {"lbg": region.row_lower * row_factors, "ubg": region.row_upper * row_factors}
        if guess is not None:
            options["warm_start_init_point"] = "yes"
            inputs["lam_g0"] = -guess.rows * objective_factor / row_factors
            inputs["lam_x0"] = -guess.variables * objective_factor / factors
        # Each point may cost a second evaluation, for its derivatives.
        gate = Gate((budget.runs_left() - _EVALUATION_MARGIN) // 2)
        model = gate.around(functions.model) if budget.runs_left() < MOST_EVALUATIONS else functions.model

        def build() -> tuple[ca.Function, Watchdog]:
            watchdog = Watchdog(budget)
            settings = functions.settings(options) | {"iteration_callback": watchdog}
            return ca.nlpsol("polish", "ipopt", model, settings), watchdog

        # A warm start takes so few iterations that building Ipopt would be half of its time.
        is_kept = is_repeated and model is self._functions.model and not self._renewals
        with one_at_a_time:
            solver, watchdog = self._tape.cache.get("ipopt", build, tuple(options.items())) if is_kept else build()
            watchdog.budget = budget
            result = solver(**inputs)
        for renewal in self._renewals:
            if renewal.raised is not None:
                raise renewal.raised
        statistics = solver.stats()
        status = statistics["return_status"]
        iterations = max(statistics.get("iter_count", 0), statistics.get("n_call_nlp_hess_l", 0))
        used = _evaluations(statistics)
        if gate.points:
            status, used = STOPPED if gate.is_shut else status, min(used, 2 * gate.points + 2)
        budget.spend(_WORK_PER_CALL + (iterations + 3) * self._work_per_iteration, used)
        point, rows, variables = (result[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
        if not np.isfinite(point).all():
            return LocalResult(start, status)
        if status not in self._hopeful or not (np.abs(np.append(rows, variables)) < 1e100).all():
            return LocalResult(point / factors, status)
        multipliers = Multipliers(-rows * row_factors / objective_factor, -variables * factors / objective_factor)
        return LocalResult(point / factors, status, multipliers)


class RemoteResult(NamedTuple):
    """The end of a solve in another process, and what it cost."""

    outcome: LocalResult
    work: float
    evaluations: int


_building = threading.Lock()  # a worker may run several calls at once, on one copy of a PortableIpopt


class PortableIpopt:
    """An Ipopt for another process: it is sent there once, and builds its derivatives there."""

    def __init__(self, problem: Problem) -> None:
        self._problem = dataclasses.replace(problem, calls=())
        self._built: tuple[Ipopt, Budget] | None = None

    def __call__(self, start: np.ndarray, region: Region, options: Mapping[str, Any], seconds: float) -> RemoteResult:
        with _building:
            if self._built is None:
                budget = Budget()
                self._built = Ipopt(self._problem, Derivatives(self._problem, budget), budget), budget
            ipopt, budget = self._built
            budget.time_limit = budget.elapsed() + seconds
            budget.work, budget.evaluations = 0.0, 0
            return RemoteResult(ipopt.solve(start, region, options), budget.work, budget.evaluations)
