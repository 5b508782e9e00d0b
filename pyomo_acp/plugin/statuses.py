"""How a solve ended, in the words that Pyomo uses for Ipopt."""

from typing import Any, NamedTuple

from pyomo.opt import SolutionStatus, SolverStatus
from pyomo.opt import TerminationCondition as Condition

from pyomo_acp.interface.verdict import Ending
from pyomo_acp.runtime.budget import Stop


class Statuses(NamedTuple):
    condition: Any
    solver: Any
    solution: Any


_STATUSES = {
    Ending.PROVED_OPTIMAL: Statuses(Condition.optimal, SolverStatus.ok, SolutionStatus.optimal),
    Ending.OPTIMAL: Statuses(Condition.optimal, SolverStatus.ok, SolutionStatus.optimal),
    Ending.FEASIBLE: Statuses(Condition.feasible, SolverStatus.ok, SolutionStatus.feasible),
    Ending.FEASIBLE_AT_THE_TIME_LIMIT: Statuses(Condition.maxTimeLimit, SolverStatus.ok, SolutionStatus.stoppedByLimit),
    Ending.TIME_LIMIT: Statuses(Condition.maxTimeLimit, SolverStatus.warning, SolutionStatus.stoppedByLimit),
    Ending.EVALUATION_LIMIT: Statuses(Condition.maxEvaluations, SolverStatus.warning, SolutionStatus.stoppedByLimit),
    Ending.ITERATION_LIMIT: Statuses(Condition.maxIterations, SolverStatus.warning, SolutionStatus.stoppedByLimit),
    Ending.NOTHING_FOUND: Statuses(Condition.infeasible, SolverStatus.warning, SolutionStatus.infeasible),
    Ending.PROVED_INFEASIBLE: Statuses(Condition.infeasible, SolverStatus.warning, SolutionStatus.infeasible),
    Ending.UNBOUNDED: Statuses(Condition.unbounded, SolverStatus.warning, SolutionStatus.unbounded),
    Ending.INTERRUPTED: Statuses(Condition.userInterrupt, SolverStatus.aborted, SolutionStatus.bestSoFar),
    Ending.ERROR: Statuses(Condition.error, SolverStatus.error, SolutionStatus.error),
}
_STRICT = {
    Ending.PROVED_OPTIMAL: Condition.globallyOptimal,
    Ending.OPTIMAL: Condition.locallyOptimal,
    Ending.NOTHING_FOUND: Condition.noSolution,
}
_STRICT_LIMITS = {Stop.EVALUATIONS: Condition.maxEvaluations, Stop.TARGET: Condition.minFunctionValue}


def statuses_of(ending: Ending, stop: Stop, is_strict: bool) -> Statuses:
    statuses = _STATUSES[ending]
    if not is_strict:
        return statuses
    condition = _STRICT.get(ending, statuses.condition)
    if ending in (Ending.OPTIMAL, Ending.FEASIBLE):
        condition = _STRICT_LIMITS.get(stop, condition)
    return statuses._replace(condition=condition)
