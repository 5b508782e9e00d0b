"""Local solves with the Ipopt that comes in the CasADi wheel."""

import contextlib
import functools
import io
import math
import threading
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from pyomo_acp.polish.derivatives import Derivatives
from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.problem import Multipliers, Outcome, Problem, Region

_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
_FUNCTIONS = ("nlp_f", "nlp_g", "nlp_grad_f", "nlp_jac_g", "nlp_hess_l")
_QUIET = {"print_level": 0, "sb": "yes", "honor_original_bounds": "yes", "bound_relax_factor": 0.0}
# Ipopt can be stopped only between iterations, and a long line search takes about this many evaluations.
EVALUATION_MARGIN = 40
# Nanoseconds.
_WORK_PER_CALL = 3e6
_WORK_PER_ITERATION = 250_000.0
_WORK_PER_NODE = 300.0

_one_at_a_time = threading.Lock()  # its linear solver is not thread-safe


def _refusal(name: str, value: Any) -> str:
    """CasADi's complaint about an option, if it has one."""
    x = ca.SX.sym("x")
    try:
        with _one_at_a_time, contextlib.redirect_stdout(io.StringIO()):
            ca.nlpsol("check", "ipopt", {"x": x, "f": x}, {"ipopt": _QUIET | {name: value}})
    except (RuntimeError, NotImplementedError) as error:
        return str(error)
    return ""


@functools.cache
def is_option(name: str) -> bool:
    return "No such IPOPT option" not in _refusal(
        name, [0.0, 0.0]
    )  # no option takes a list, so none takes effect


def checked_option(name: str, value: Any) -> Any:
    """The value in a form that Ipopt takes. Text may stand for a number, as on a command line."""
    forms = [value.item() if isinstance(value, np.generic) else value]
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            forms.append(float(value))
    for form in forms:
        if not _refusal(name, form):
            return form
    raise ValueError(
        f"Ipopt does not accept {value!r} for option '{name}'. See the Ipopt manual for its values."
    )


def _evaluations(statistics: Mapping[str, Any]) -> int:
    """Values at one point count once, and so do the derivatives there."""
    calls = [statistics.get(f"n_call_{name}", 0) for name in _FUNCTIONS]
    return int(max(calls[:2]) + max(calls[2:]))


class _Watchdog(ca.Callback):
    """Ipopt calls this after every iteration outside its restoration phase, and stops when it returns 1."""

    def __init__(self, budget: Budget) -> None:
        super().__init__()
        self._budget = budget
        self.solver: Any = None
        self.construct("watchdog", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: list[Any]) -> list[int]:
        budget = self._budget
        used = _evaluations(self.solver.stats()) if budget.max_evals < math.inf else 0
        return [int(budget.exhausted() is not None or used + EVALUATION_MARGIN > budget.evaluations_left())]


class Ipopt:
    def __init__(self, problem: Problem, derivatives: Derivatives, budget: Budget) -> None:
        self._budget = budget
        self._work_per_iteration = _WORK_PER_ITERATION + _WORK_PER_NODE * len(problem.tape)
        x, outputs, weights = derivatives.inputs, derivatives.outputs, derivatives.weights
        none, rows = ca.SX.sym("p", 0), outputs[1:, 0]
        gradient = ca.densify(derivatives.jacobian[0, :].T)
        budget.require()
        self._model = ca.Function("nlp", [x, none], [outputs[0], rows], ["x", "p"], ["f", "g"])
        self._watchdog = _Watchdog(budget)
        self._options: dict[str, Any] = dict(_QUIET)
        self._settings = {
            "grad_f": ca.Function("nlp_grad_f", [x, none], [outputs[0], gradient]),
            "jac_g": ca.Function("nlp_jac_g", [x, none], [rows, derivatives.jacobian[1:, :]]),
            "iteration_callback": self._watchdog,
            "print_time": False,
            "record_time": True,
            "show_eval_warnings": False,
            "inputs_check": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        if derivatives.hessian is None:
            self._options["hessian_approximation"] = "limited-memory"
        else:
            inputs = [x, none, weights[0], weights[1:, 0]]
            self._settings["hess_lag"] = ca.Function("nlp_hess_l", inputs, [derivatives.hessian])
        if problem.scaling is not None:
            self._options |= {
                "nlp_scaling_method": "user-scaling",
                "obj_scaling_factor": problem.scaling.objective,
            }
            self._settings["var_numeric_md"] = {"scaling_factor": problem.scaling.variables.tolist()}
            self._settings["con_numeric_md"] = {"scaling_factor": problem.scaling.rows.tolist()}

    def solve(self, start: np.ndarray, region: Region, options: Mapping[str, Any]) -> Outcome:
        budget = self._budget
        if budget.exhausted() or budget.evaluations_left() < EVALUATION_MARGIN:
            return Outcome(start, "User_Requested_Stop")
        options = self._options | dict(options)
        # The watchdog is not called during restoration, so Ipopt must know the limits itself.
        options["max_wall_time"] = min(max(budget.seconds_left(), 1e-3), 1e20)
        options["max_iter"] = min(int(options.get("max_iter", 3000)), budget.evaluations_left() // 6)
        if options.get("hessian_approximation") == "limited-memory":
            self._settings.pop("hess_lag", None)
        with _one_at_a_time:
            solver = self._watchdog.solver = ca.nlpsol(
                "polish", "ipopt", self._model, self._settings | {"ipopt": options}
            )
            try:
                result = solver(
                    x0=start, lbx=region.lower, ubx=region.upper, lbg=region.row_lower, ubg=region.row_upper
                )
            finally:
                self._watchdog.solver = None
        statistics = solver.stats()
        status, iterations = statistics["return_status"], max(statistics.get("iter_count", 0), 0)
        budget.spend(_evaluations(statistics), _WORK_PER_CALL + (iterations + 3) * self._work_per_iteration)
        budget.interrupted |= status == "NonIpopt_Exception_Thrown"  # how a Ctrl-C comes back
        point, rows, variables = (result[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
        multipliers = Multipliers(-rows, -variables) if status in _CONVERGED else None
        return Outcome(point if np.isfinite(point).all() else start, status, multipliers)
