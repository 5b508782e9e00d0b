"""How a run ended, in Pyomo's words and in a sentence."""

import math
from typing import Any, NamedTuple

from pyomo.opt import SolutionStatus, SolverStatus
from pyomo.opt import TerminationCondition as Condition

from pyomo_acp.interface.verify import Verified
from pyomo_acp.problem.incumbent import Outcome
from pyomo_acp.problem.options import Options
from pyomo_acp.runtime.budget import Stop

_STRICT_LIMITS = {Stop.EVALUATIONS: Condition.maxEvaluations, Stop.TARGET: Condition.minFunctionValue}
_LIMITS = {Stop.TIME: Condition.maxTimeLimit, Stop.EVALUATIONS: Condition.maxEvaluations}
_IPOPT_LIMITS = {
    "Maximum_Iterations_Exceeded": Condition.maxIterations,
    "Maximum_CpuTime_Exceeded": Condition.maxTimeLimit,
}
# Any other ending is an error. The first two are what Ipopt says when its tolerances are looser than ours.
_IPOPT_ENDINGS = (
    *("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found", "Infeasible_Problem_Detected", ""),
)


class Verdict(NamedTuple):
    condition: Any
    status: Any
    solution_status: Any
    message: str


def proved_infeasible(reason: str) -> Verdict:
    return Verdict(Condition.infeasible, SolverStatus.warning, None, f"The model is infeasible. {reason}")


def without_a_point(stop: Stop) -> Verdict:
    message = f"Stopped before any point was evaluated, because {stop.value}."
    if stop is Stop.INTERRUPTED:
        return Verdict(Condition.userInterrupt, SolverStatus.aborted, None, message)
    return Verdict(_LIMITS[stop], SolverStatus.warning, None, message)


def _fault(name: str, amount: float, is_noise: bool) -> str:
    if is_noise:
        return f"'{name}' rests on rounding noise, as 0/0 does"
    return f"'{name}' is undefined" if amount == math.inf else f"'{name}' by {amount:.3g}"


def _worst_rows(best: Verified) -> str:
    return f"Most violated: {', '.join(_fault(name, amount, name in best.noise) for name, amount in best.worst)}."


def judge(result: Outcome, best: Verified, options: Options) -> Verdict:
    stop, strict = result.stop, options.strict_status
    reason = f"Ipopt ended with {result.local_status}." if result.local_status else f"Stopped because {stop.value}."
    is_feasible = best.violation <= options.feas_tol
    if not is_feasible:
        found = f"No feasible point was found, which does not prove that there is none. {_worst_rows(best)}"
    elif best.candidate.converged:
        found = "Found a verified feasible point that is locally optimal. Global optimality is not proven."
    else:
        found = "Found a verified feasible point, where no local search converged. Optimality is not proven."
    message = f"{found} {reason}"
    if stop is Stop.INTERRUPTED:
        return Verdict(Condition.userInterrupt, SolverStatus.aborted, SolutionStatus.bestSoFar, message)
    if stop is Stop.DIVERGED:
        message = (
            f"The model looks unbounded: the objective reached {best.objective:.3g}. "
            "Bound its variables, and keep its denominators and the arguments of its logarithms away from 0."
        )
        return Verdict(Condition.unbounded, SolverStatus.warning, SolutionStatus.unbounded, message)
    if result.local_status in _IPOPT_LIMITS:
        return Verdict(_IPOPT_LIMITS[result.local_status], SolverStatus.warning, SolutionStatus.stoppedByLimit, message)
    if not is_feasible and stop in _LIMITS:
        return Verdict(_LIMITS[stop], SolverStatus.warning, SolutionStatus.stoppedByLimit, message)
    if not is_feasible and result.local_status not in _IPOPT_ENDINGS:
        message = f"{reason} {_worst_rows(best)} Give a better start point, or use 'acp'."
        return Verdict(Condition.error, SolverStatus.error, SolutionStatus.error, message)
    if not is_feasible:
        condition = Condition.noSolution if strict else Condition.infeasible
        return Verdict(condition, SolverStatus.warning, SolutionStatus.infeasible, message)
    if stop is Stop.TIME:
        return Verdict(Condition.maxTimeLimit, SolverStatus.ok, SolutionStatus.stoppedByLimit, message)
    condition, solution_status = Condition.feasible, SolutionStatus.feasible
    if best.candidate.converged:
        condition, solution_status = (Condition.locallyOptimal if strict else Condition.optimal, SolutionStatus.optimal)
    return Verdict(
        _STRICT_LIMITS.get(stop, condition) if strict else condition, SolverStatus.ok, solution_status, message
    )
