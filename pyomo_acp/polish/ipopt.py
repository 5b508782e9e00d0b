"""Local solves with the Ipopt that comes in the CasADi wheel."""

import math
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_acp.polish.derivatives import Derivatives
from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.problem import Multipliers, Problem, Region

_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
_FUNCTIONS = ("nlp_f", "nlp_g", "nlp_grad_f", "nlp_jac_g", "nlp_hess_l")
# Nanoseconds per iteration.
_WORK_FIXED = 250_000.0
_WORK_PER_NODE = 300.0

_one_at_a_time = threading.Lock()  # its linear solver is not thread-safe


class Outcome(NamedTuple):
    point: np.ndarray
    status: str  # Ipopt's own word
    multipliers: Multipliers | None

    @property
    def converged(self) -> bool:
        return self.status in _CONVERGED


class _Watchdog(ca.Callback):
    """Ipopt calls this after every iteration, and stops when it returns 1."""

    def __init__(self, budget: Budget) -> None:
        super().__init__()
        self._budget = budget
        self.iterations = 0
        self.construct("watchdog", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: list[Any]) -> list[int]:
        self.iterations += 1
        return [int(self._budget.exhausted() is not None)]


class Ipopt:
    def __init__(
        self, problem: Problem, derivatives: Derivatives, budget: Budget, options: Mapping[str, Any]
    ) -> None:
        self._budget = budget
        self._work_per_iteration = _WORK_FIXED + _WORK_PER_NODE * len(problem.tape)
        x, outputs, weights = derivatives.inputs, derivatives.outputs, derivatives.weights
        none, rows = ca.SX.sym("p", 0), outputs[1:, 0]
        gradient = ca.densify(derivatives.jacobian[0, :].T)
        budget.require()
        self._watchdog = _Watchdog(budget)
        ipopt = {"print_level": 0, "sb": "yes", "honor_original_bounds": "yes", "bound_relax_factor": 0.0}
        settings = {
            "grad_f": ca.Function("nlp_grad_f", [x, none], [outputs[0], gradient]),
            "jac_g": ca.Function("nlp_jac_g", [x, none], [rows, derivatives.jacobian[1:, :]]),
            "iteration_callback": self._watchdog,
            "print_time": False,
            "record_time": True,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        if derivatives.hessian is None:
            ipopt["hessian_approximation"] = "limited-memory"
        else:
            inputs = [x, none, weights[0], weights[1:, 0]]
            settings["hess_lag"] = ca.Function("nlp_hess_l", inputs, [derivatives.hessian])
        if problem.scaling is not None:
            ipopt |= {"nlp_scaling_method": "user-scaling", "obj_scaling_factor": problem.scaling.objective}
            settings["var_numeric_md"] = {"scaling_factor": problem.scaling.variables.tolist()}
            settings["con_numeric_md"] = {"scaling_factor": problem.scaling.rows.tolist()}
        budget.require()
        settings["ipopt"] = ipopt | dict(options)
        self._solver = ca.nlpsol("polish", "ipopt", {"x": x, "f": outputs[0], "g": rows}, settings)

    def solve(self, start: np.ndarray, region: Region) -> Outcome:
        self._watchdog.iterations = 0
        with _one_at_a_time:
            result = self._solver(
                x0=start, lbx=region.lower, ubx=region.upper, lbg=region.row_lower, ubg=region.row_upper
            )
        statistics = self._solver.stats()
        calls = [statistics.get(f"n_call_{name}", 0) for name in _FUNCTIONS]
        self._budget.spend(
            max(calls[:2]) + max(calls[2:]), (self._watchdog.iterations + 2) * self._work_per_iteration
        )
        status = statistics["return_status"]
        self._budget.interrupted |= status == "NonIpopt_Exception_Thrown"  # how a Ctrl-C comes back
        point, rows, variables = (result[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
        multipliers = Multipliers(-rows, -variables) if status in _CONVERGED else None
        return Outcome(point if math.isfinite(point.sum()) else start, status, multipliers)
