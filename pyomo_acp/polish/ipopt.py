"""Local solves with the Ipopt that comes in the CasADi wheel."""

import dataclasses
import math
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_acp.polish.derivatives import Derivatives
from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.feasibility import Scaling
from pyomo_acp.problem.problem import Multipliers, Outcome, Problem, Region

_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
# Ipopt also ends so at an optimum whose rows are too large for its absolute tolerances.
STUCK = ("Search_Direction_Becomes_Too_Small", "Restoration_Failed", "Error_In_Step_Computation")
_FUNCTIONS = ("nlp_f", "nlp_g", "nlp_grad_f", "nlp_jac_g", "nlp_hess_l")
DEFAULTS = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, "option_file_name": ""}
STOPPED = "User_Requested_Stop"
_EVALUATION_MARGIN = 4  # for the derivatives at the start, and for judging the last point
MOST_EVALUATIONS = 200_000  # that one solve could use
# Nanoseconds.
_WORK_PER_CALL = 3e6
_WORK_PER_ITERATION = 250_000.0
_WORK_PER_NODE = 300.0

one_at_a_time = threading.Lock()  # its linear solver is not thread-safe


def _evaluations(statistics: Mapping[str, Any]) -> int:
    """Values at one point count once, and so do the derivatives there."""
    calls = [statistics.get(f"n_call_{name}", 0) for name in _FUNCTIONS]
    return int(max(calls[:2]) + max(calls[2:]))


class _Watchdog(ca.Callback):
    """Ipopt calls this after every iteration outside its restoration phase, and stops when it returns 1."""

    def __init__(self, budget: Budget) -> None:
        super().__init__()
        self._budget = budget
        self.construct("watchdog", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: list[Any]) -> list[int]:
        return [int(self._budget.exhausted() is not None)]


class _Gate(ca.Callback):
    """Stands in front of the model, since a line search cannot be stopped. Gives NaN after so many points."""

    def __init__(self, most_points: int) -> None:
        super().__init__()
        self.points, self._most_points, self._last = 0, most_points, math.nan
        self.is_shut = False
        self.construct("gate", {})

    def eval(self, arguments: list[Any]) -> list[float]:
        if float(arguments[0]) != self._last:
            self._last, self.is_shut = float(arguments[0]), self.points >= self._most_points
            self.points += not self.is_shut
        return [math.nan if self.is_shut else 0.0]

    def around(self, model: ca.Function) -> ca.Function:
        x, p = (ca.MX.sym(name, model.sparsity_in(name)) for name in ("x", "p"))
        shift = self(ca.dot(x, np.linspace(1, 2, x.numel())))
        return ca.Function("nlp", [x, p], [output + shift for output in model(x + shift, p)], ["x", "p"], ["f", "g"])


class _Functions(NamedTuple):
    """What ``nlpsol`` calls."""

    model: ca.Function
    grad_f: ca.Function
    jac_g: ca.Function
    hess_lag: ca.Function | None

    @classmethod
    def of(cls, graph: Derivatives) -> "_Functions":
        x, p, outputs, weights = graph.inputs, graph.parameters, graph.outputs, graph.weights
        rows, gradient = outputs[1:, 0], ca.densify(graph.jacobian[0, :].T)
        weighted = [x, p, weights[0], weights[1:, 0]]
        return cls(
            ca.Function("nlp", [x, p], [outputs[0], rows], ["x", "p"], ["f", "g"]),
            ca.Function("nlp_grad_f", [x, p], [outputs[0], gradient]),
            ca.Function("nlp_jac_g", [x, p], [rows, graph.jacobian[1:, :]]),
            None if graph.hessian is None else ca.Function("nlp_hess_l", weighted, [graph.hessian]),
        )

    def scaled(self, scaling: Scaling) -> "_Functions":
        """CasADi has no way to hand scaling factors to Ipopt, so they are wrapped around the functions."""
        x, p = (ca.MX.sym(name, self.model.sparsity_in(name)) for name in ("x", "p"))
        objective, units, rows = scaling.objective, 1 / scaling.variables, ca.DM(scaling.rows)
        inner = x * units

        def rescaled(matrix: ca.MX, row_factors: np.ndarray) -> ca.MX:
            i, j = (np.array(places, dtype=int) for places in matrix.sparsity().get_triplet())
            return matrix * ca.DM(matrix.sparsity(), ca.DM(row_factors[i] * units[j]))

        (f, g), (level, gradient), (levels, jacobian) = (function(inner, p) for function in self[:3])
        hessian = None
        if self.hess_lag is not None:
            sigma, prices = ca.MX.sym("sigma"), ca.MX.sym("y", len(scaling.rows))
            matrix = rescaled(self.hess_lag(inner, p, sigma * objective, prices * rows), units)
            hessian = ca.Function("nlp_hess_l", [x, p, sigma, prices], [matrix])
        # Ipopt reads these as full vectors, and CasADi would drop the entries that are always 0.
        f, g, level, gradient, levels = map(
            ca.densify, (f * objective, g * rows, level * objective, gradient * (objective * units), levels * rows)
        )
        return _Functions(
            ca.Function("nlp", [x, p], [f, g], ["x", "p"], ["f", "g"]),
            ca.Function("nlp_grad_f", [x, p], [level, gradient]),
            ca.Function("nlp_jac_g", [x, p], [levels, rescaled(jacobian, scaling.rows)]),
            hessian,
        )


class Ipopt:
    def __init__(self, problem: Problem, derivatives: Derivatives, budget: Budget) -> None:
        self._budget, self._parameters = budget, problem.parameters
        self._work_per_iteration = _WORK_PER_ITERATION + _WORK_PER_NODE * len(problem.tape)
        self._neutral = Scaling(1.0, np.ones(problem.n_variables), np.ones(problem.n_rows))
        # The optimality of a user's model is tested afterwards, so there a doubtful ending may be passed on.
        self._hopeful = _CONVERGED if problem.tolerances is None else _CONVERGED + STUCK
        self._functions = _Functions.of(derivatives)
        budget.require()
        self._watchdog = _Watchdog(budget)

    def solve(
        self,
        start: np.ndarray,
        region: Region,
        options: Mapping[str, Any],
        scaling: Scaling | None = None,
        guess: Multipliers | None = None,
    ) -> Outcome:
        """Ipopt sees the problem multiplied by ``scaling``. A ``guess`` of the multipliers warm-starts it."""
        budget = self._budget
        if budget.exhausted() or budget.runs_left() < 2 * _EVALUATION_MARGIN:
            return Outcome(start, STOPPED)
        objective_factor, factors, row_factors = scaling = scaling or self._neutral
        functions = self._functions if scaling.is_neutral else self._functions.scaled(scaling)
        options = {**DEFAULTS, **options, "max_wall_time": min(max(budget.seconds_left(), 1e-3), 1e20)}
        inputs = {"x0": start * factors, "p": self._parameters}
        inputs |= {"lbx": region.lower * factors, "ubx": region.upper * factors}
        inputs |= {"lbg": region.row_lower * row_factors, "ubg": region.row_upper * row_factors}
        if guess is not None:
            options["warm_start_init_point"] = "yes"
            inputs["lam_g0"] = -guess.rows * objective_factor / row_factors
            inputs["lam_x0"] = -guess.variables * objective_factor / factors
        # Each point may cost a second evaluation, for its derivatives.
        gate = _Gate((budget.runs_left() - _EVALUATION_MARGIN) // 2)
        model = gate.around(functions.model) if budget.runs_left() < MOST_EVALUATIONS else functions.model
        with one_at_a_time:
            solver = ca.nlpsol("polish", "ipopt", model, self._settings(functions, options))
            result = solver(**inputs)
        statistics = solver.stats()
        status, iterations = statistics["return_status"], max(statistics.get("iter_count", 0), 0)
        used = _evaluations(statistics)
        if gate.points:
            status, used = STOPPED if gate.is_shut else status, min(used, 2 * gate.points + 2)
        budget.spend(_WORK_PER_CALL + (iterations + 3) * self._work_per_iteration, used)
        point, rows, variables = (result[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
        if not np.isfinite(point).all():
            return Outcome(start, status)
        if status not in self._hopeful or not (np.abs(np.append(rows, variables)) < 1e100).all():
            return Outcome(point / factors, status)
        multipliers = Multipliers(-rows * row_factors / objective_factor, -variables * factors / objective_factor)
        return Outcome(point / factors, status, multipliers)

    def _settings(self, functions: _Functions, options: Mapping[str, Any]) -> dict[str, Any]:
        settings = {
            "grad_f": functions.grad_f,
            "jac_g": functions.jac_g,
            "iteration_callback": self._watchdog,
            "print_time": False,
            "record_time": True,
            "show_eval_warnings": False,
            "inputs_check": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        if functions.hess_lag is None or options.get("hessian_approximation") == "limited-memory":
            return settings | {"ipopt": {**options, "hessian_approximation": "limited-memory"}}
        return settings | {"hess_lag": functions.hess_lag, "ipopt": options}


class Done(NamedTuple):
    outcome: Outcome
    work: float
    evaluations: int


_building = threading.Lock()  # a worker may run several calls at once, on one copy of a PortableIpopt


class PortableIpopt:
    """Is sent to a worker once, and builds its derivatives there."""

    def __init__(self, problem: Problem) -> None:
        self._problem = dataclasses.replace(problem, calls=())
        self._built: tuple[Ipopt, Budget] | None = None

    def __call__(self, start: np.ndarray, region: Region, options: Mapping[str, Any], seconds: float) -> Done:
        with _building:
            if self._built is None:
                budget = Budget()
                self._built = Ipopt(self._problem, Derivatives(self._problem, budget), budget), budget
            ipopt, budget = self._built
            budget.time_limit, budget.work, budget.evaluations = budget.elapsed() + seconds, 0.0, 0
            return Done(ipopt.solve(start, region, options), budget.work, budget.evaluations)
