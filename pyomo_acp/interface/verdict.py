"""Decide how a solve ended, and say so in a sentence. A front end puts that into its own statuses."""

import enum
import math
from typing import NamedTuple

from pyomo_acp.interface.verify import Verified
from pyomo_acp.problem.gap import USUAL_GAP, gap_between, wanted_gap
from pyomo_acp.problem.options import Options
from pyomo_acp.problem.outcome import Outcome
from pyomo_acp.runtime.budget import Stop


class Ending(enum.Enum):
    PROVED_OPTIMAL = enum.auto()  # within the gap
    OPTIMAL = enum.auto()  # locally
    FEASIBLE = enum.auto()
    FEASIBLE_AT_THE_TIME_LIMIT = enum.auto()
    TIME_LIMIT = enum.auto()  # this and the next with no feasible point
    EVALUATION_LIMIT = enum.auto()
    ITERATION_LIMIT = enum.auto()
    NOTHING_FOUND = enum.auto()
    PROVED_INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    INTERRUPTED = enum.auto()
    ERROR = enum.auto()


class Verdict(NamedTuple):
    ending: Ending
    message: str


_LIMITS = {Stop.TIME: Ending.TIME_LIMIT, Stop.EVALUATIONS: Ending.EVALUATION_LIMIT}
_IPOPT_LIMITS = {"Maximum_Iterations_Exceeded": Ending.ITERATION_LIMIT, "Maximum_CpuTime_Exceeded": Ending.TIME_LIMIT}
# Any other ending is an error. The first three are what Ipopt says when its tolerances are looser than ours.
_IPOPT_ENDINGS = (
    *("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found", "Infeasible_Problem_Detected", ""),
)


def proved_infeasible(reason: str) -> Verdict:
    return Verdict(Ending.PROVED_INFEASIBLE, f"The model is infeasible. {reason}")


def without_a_point(stop: Stop) -> Verdict:
    ending = Ending.INTERRUPTED if stop is Stop.INTERRUPTED else _LIMITS[stop]
    return Verdict(ending, f"Stopped before any point was evaluated, because {stop.value}.")


def _fault(name: str, amount: float, is_noise: bool) -> str:
    if is_noise:
        return f"'{name}' rests on rounding noise, as 0/0 does"
    return f"'{name}' is undefined" if amount == math.inf else f"'{name}' by {amount:.3g}"


def _worst_rows(best: Verified) -> str:
    return f"Most violated: {', '.join(_fault(name, amount, name in best.noise) for name, amount in best.worst)}."


def with_checked_bound(outcome: Outcome, best: Verified, sign: float, options: Options) -> Outcome:
    """The outcome with its bound and its proof held against the verified answer, which may not be the search's."""
    objective = sign * best.objective if best.violation <= options.feas_tol else math.inf
    is_refuted = objective < outcome.bound and gap_between(objective, outcome.bound) > USUAL_GAP
    bound = -math.inf if is_refuted else min(outcome.bound, objective)
    is_closed = bound == math.inf or gap_between(objective, bound) <= wanted_gap(options.gap)
    stop = Stop.FINISHED if outcome.stop is Stop.PROVED and not is_closed else outcome.stop
    return outcome._replace(stop=stop, bound=bound)


def _proved(outcome: Outcome, best: Verified, sign: float) -> Verdict:
    if outcome.bound == math.inf:
        return proved_infeasible(f"Even a relaxation of it has no solution. {_worst_rows(best)}")
    gap = gap_between(sign * best.objective, outcome.bound)
    return Verdict(Ending.PROVED_OPTIMAL, f"Found a verified feasible point, proved optimal to a gap of {gap:.2g}.")


def judge(outcome: Outcome, best: Verified, sign: float, feas_tol: float) -> Verdict:
    stop, status = outcome.stop, outcome.local_status
    if stop is Stop.PROVED:
        return _proved(outcome, best, sign)
    reason = f"Ipopt ended with {status}." if status else f"Stopped because {stop.value}."
    if best.violation > feas_tol:
        ending = _LIMITS.get(stop, Ending.NOTHING_FOUND if status in _IPOPT_ENDINGS else Ending.ERROR)
        found = f"No feasible point was found, which by itself does not prove that there is none. {_worst_rows(best)}"
    elif best.candidate.converged:
        ending = Ending.OPTIMAL
        found = "Found a verified feasible point that is locally optimal. Global optimality is not proven."
    else:
        ending = Ending.FEASIBLE
        found = "Found a verified feasible point, where no local search converged. Optimality is not proven."
    if best.violation <= feas_tol and math.isfinite(outcome.bound):
        found += f" The gap to the proved bound is {gap_between(sign * best.objective, outcome.bound):.2g}."
    if stop is Stop.INTERRUPTED:
        ending = Ending.INTERRUPTED
    elif stop is Stop.DIVERGED:
        advice = "Bound its variables, and keep its denominators and the arguments of its logarithms away from 0."
        return Verdict(
            Ending.UNBOUNDED, f"The model looks unbounded. The objective reached {best.objective:.3g}. {advice}"
        )
    elif status in _IPOPT_LIMITS:
        ending = _IPOPT_LIMITS[status]
    elif ending is Ending.ERROR:
        return Verdict(ending, f"{reason} {_worst_rows(best)} Give a better start point, or use 'acp'.")
    elif stop is Stop.TIME and best.violation <= feas_tol:
        ending = Ending.FEASIBLE_AT_THE_TIME_LIMIT
    return Verdict(ending, f"{found} {reason}")
