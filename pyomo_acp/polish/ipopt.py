"""Local solves with the Ipopt that comes in the CasADi wheel."""

import contextlib
import dataclasses
import functools
import io
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_acp.polish.derivatives import Derivatives
from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.operations import Op
from pyomo_acp.problem.problem import Multipliers, Outcome, Problem, Region, Scaling
from pyomo_acp.problem.tape import TapeBuilder
from pyomo_acp.workers.shared import redirected

_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
_FUNCTIONS = ("nlp_f", "nlp_g", "nlp_grad_f", "nlp_jac_g", "nlp_hess_l")
_QUIET = {"print_level": 0, "sb": "yes", "honor_original_bounds": "yes", "bound_relax_factor": 0.0}
STOPPED = "User_Requested_Stop"
_EVALUATION_MARGIN = 4  # for the derivatives at the start, and for judging the last point
MOST_EVALUATIONS = 200_000  # that one solve could use
# Nanoseconds.
_WORK_PER_CALL = 3e6
_WORK_PER_ITERATION = 250_000.0
_WORK_PER_NODE = 300.0

_one_at_a_time = threading.Lock()  # its linear solver is not thread-safe


def _refusal(name: str, value: Any) -> str:
    """CasADi's complaint about an option, if it has one."""
    x = ca.SX.sym("x")
    try:
        with _one_at_a_time, redirected("stdout", io.StringIO()):
            ca.nlpsol("check", "ipopt", {"x": x, "f": x}, {"ipopt": _QUIET | {name: value}})
    except (RuntimeError, NotImplementedError) as error:
        return str(error)
    return ""


@functools.cache
def is_option(name: str) -> bool:
    return "No such IPOPT option" not in _refusal(name, [0.0, 0.0])  # no option takes a list, so none takes effect


def checked_option(name: str, value: Any) -> Any:
    """The value in a form that Ipopt takes. Text may stand for a number, as on a command line."""
    forms = [value.item() if isinstance(value, np.generic) else value]
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            forms.append(float(value))
    for form in forms:
        if not _refusal(name, form):
            return form
    raise ValueError(f"Ipopt does not accept {value!r} for option '{name}'. See the Ipopt manual for its values.")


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


def _scaled(problem: Problem, scaling: Scaling) -> Problem:
    """CasADi has no way to hand scaling factors to Ipopt, so they are put into the model."""
    build = TapeBuilder()
    inputs = [build.input() for _ in range(problem.n_variables)]
    variables = [
        build.apply(Op.DIV, x, build.constant(k)) for x, k in zip(inputs, scaling.variables.tolist(), strict=True)
    ]
    factors = map(build.constant, [scaling.objective, *scaling.rows.tolist()])
    outputs = [build.apply(Op.MUL, *pair) for pair in zip(build.call(problem.tape, variables), factors, strict=True)]
    return dataclasses.replace(problem, tape=build.finish(inputs, outputs))


class Ipopt:
    def __init__(self, problem: Problem, derivatives: Callable[[], Derivatives], budget: Budget) -> None:
        self._budget, self._parameters = budget, problem.parameters
        self._work_per_iteration = _WORK_PER_ITERATION + _WORK_PER_NODE * len(problem.tape)
        self._scaling = problem.scaling or Scaling(1.0, np.ones(problem.n_variables), np.ones(problem.n_rows))
        graph = Derivatives(_scaled(problem, problem.scaling), budget) if problem.scaling else derivatives()
        x, p, outputs, weights = graph.inputs, graph.parameters, graph.outputs, graph.weights
        rows, gradient = outputs[1:, 0], ca.densify(graph.jacobian[0, :].T)
        budget.require()
        self._model = ca.Function("nlp", [x, p], [outputs[0], rows], ["x", "p"], ["f", "g"])
        self._watchdog = _Watchdog(budget)
        self._options: dict[str, Any] = dict(_QUIET)
        self._settings = {
            "grad_f": ca.Function("nlp_grad_f", [x, p], [outputs[0], gradient]),
            "jac_g": ca.Function("nlp_jac_g", [x, p], [rows, graph.jacobian[1:, :]]),
            "iteration_callback": self._watchdog,
            "print_time": False,
            "record_time": True,
            "show_eval_warnings": False,
            "inputs_check": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        if graph.hessian is None:
            self._options["hessian_approximation"] = "limited-memory"
        else:
            inputs = [x, p, weights[0], weights[1:, 0]]
            self._settings["hess_lag"] = ca.Function("nlp_hess_l", inputs, [graph.hessian])
        if problem.scaling is not None:
            self._options["nlp_scaling_method"] = "none"

    def solve(self, start: np.ndarray, region: Region, options: Mapping[str, Any]) -> Outcome:
        budget, (objective_factor, factors, row_factors) = self._budget, self._scaling
        if budget.exhausted() or budget.runs_left() < 2 * _EVALUATION_MARGIN:
            return Outcome(start, STOPPED)
        options = {**self._options, **options, "max_wall_time": min(max(budget.seconds_left(), 1e-3), 1e20)}
        if options.get("nlp_scaling_method") == "user-scaling":
            options["nlp_scaling_method"] = "none"
        for name in ("constr_viol_tol", "acceptable_constr_viol_tol"):
            options[name] *= row_factors.min(initial=1.0)
        if options.get("hessian_approximation") == "limited-memory":
            self._settings.pop("hess_lag", None)
        # Each point may cost a second evaluation, for its derivatives.
        gate = _Gate((budget.runs_left() - _EVALUATION_MARGIN) // 2)
        model = gate.around(self._model) if budget.runs_left() < MOST_EVALUATIONS else self._model
        bounds = {"lbx": region.lower * factors, "ubx": region.upper * factors}
        bounds |= {"lbg": region.row_lower * row_factors, "ubg": region.row_upper * row_factors}
        with _one_at_a_time:
            solver = ca.nlpsol("polish", "ipopt", model, self._settings | {"ipopt": options})
            result = solver(x0=start * factors, p=self._parameters, **bounds)
        statistics = solver.stats()
        status, iterations = statistics["return_status"], max(statistics.get("iter_count", 0), 0)
        budget.interrupted |= status == "NonIpopt_Exception_Thrown"  # how a Ctrl-C comes back
        used = _evaluations(statistics)
        if gate.points:
            status, used = STOPPED if gate.is_shut else status, min(used, 2 * gate.points + 2)
        budget.spend(_WORK_PER_CALL + (iterations + 3) * self._work_per_iteration, used)
        point, rows, variables = (result[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
        multipliers = Multipliers(-rows * row_factors / objective_factor, -variables * factors / objective_factor)
        return Outcome(
            point / factors if np.isfinite(point).all() else start,
            status,
            multipliers if status in _CONVERGED else None,
        )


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
                self._built = Ipopt(self._problem, lambda: Derivatives(self._problem, budget), budget), budget
            ipopt, budget = self._built
            budget.time_limit, budget.work, budget.evaluations = budget.elapsed() + seconds, 0.0, 0
            return Done(ipopt.solve(start, region, options), budget.work, budget.evaluations)
