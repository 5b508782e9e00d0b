"""The results and the solution loader of ``pyomo.contrib.solver``."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoOptimalSolutionError, NoReducedCostsError, NoSolutionError
from pyomo.opt import TerminationCondition as Legacy

from pyomo_acp.errors import InputError
from pyomo_acp.interface.pipeline import Answer
from pyomo_acp.interface.report import attach
from pyomo_acp.interface.verdict import Ending
from pyomo_acp.interface.verify import Verified
from pyomo_acp.plugin.results import MULTIPLIERS, multipliers_of
from pyomo_acp.plugin.running import Solved

_OPTIMAL = (Legacy.optimal, Legacy.locallyOptimal, Legacy.globallyOptimal)
# This interface says apart how good the point is, so a search that ends by itself has met its criteria.
_CONDITIONS = {
    **dict.fromkeys((*_OPTIMAL, Legacy.feasible), TerminationCondition.convergenceCriteriaSatisfied),
    **dict.fromkeys((Legacy.maxEvaluations, Legacy.maxIterations), TerminationCondition.iterationLimit),
    **dict.fromkeys((Legacy.infeasible, Legacy.noSolution), TerminationCondition.locallyInfeasible),
    Legacy.maxTimeLimit: TerminationCondition.maxTimeLimit,
    Legacy.minFunctionValue: TerminationCondition.objectiveLimit,
    Legacy.unbounded: TerminationCondition.unbounded,
    Legacy.infeasibleOrUnbounded: TerminationCondition.infeasibleOrUnbounded,
    Legacy.userInterrupt: TerminationCondition.interrupted,
    Legacy.error: TerminationCondition.error,
}


def _members(components: Iterable[Any]) -> Iterator[Any]:
    for component in components:
        yield from component.values() if component.is_indexed() else [component]


class PoolLoader(SolutionLoader):
    """Gives the verified optima, best first. Without a feasible point it gives the least violated one."""

    def __init__(self, model: Any, answer: Answer) -> None:
        self._pyomo_model, self._reading, self._message = model, answer.reading, answer.verdict.message
        has_no_point = answer.verdict.ending in (Ending.PROVED_INFEASIBLE, Ending.ERROR)
        self._points: Sequence[Verified] = () if has_no_point else answer.points
        self._solution_id: int | None = None

    def get_number_of_solutions(self) -> int:
        return len(self._points)

    def get_solution_ids(self) -> list[Any]:
        return [None] if len(self._points) == 1 else list(range(len(self._points)))

    def _set_solution_id(self, solution_id: int | None) -> int | None:
        if solution_id is not None and solution_id not in range(len(self._points)):
            raise InputError(f"There is no solution {solution_id!r}. The ids are: {self.get_solution_ids()}.")
        previous, self._solution_id = self._solution_id, solution_id
        return previous

    def _point(self, error: Any) -> Verified:
        if not self._points:
            raise error(f"{error.default_message} {self._message}")
        return self._points[int(self._solution_id or 0)]

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        values = ComponentMap(self._point(NoSolutionError).assignment)
        if vars_to_load is None:
            return values
        # A variable that is fixed or unused has kept its value.
        return ComponentMap((variable, values.get(variable, variable.value)) for variable in _members(vars_to_load))

    def _multipliers(self, point: Verified, suffix: str) -> Any:
        assert self._reading is not None
        entries = multipliers_of(self._reading, point, {suffix}).values()
        return ComponentMap((component, value) for component, values in entries for value in values.values())

    def _chosen_multipliers(self, suffix: str, components: Sequence[Any] | None, error: Any, lacking: str) -> Any:
        point = self._point(error)
        if point.candidate.multipliers is None:
            raise error(f"{error.default_message} No local solve has left multipliers at this point.")
        values, chosen = self._multipliers(point, suffix), ComponentMap()
        if components is None:
            return values
        for component in _members(components):
            if component not in values:
                raise error(f"'{component.name}' has no {lacking}.")
            chosen[component] = values[component]
        return chosen

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        lacking = "dual, since it was not an active Constraint of the model that was solved"
        return dict(self._chosen_multipliers("dual", cons_to_load, NoDualsError, lacking).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        lacking = "reduced cost, since it was integer, fixed or unused"
        return self._chosen_multipliers("rc", vars_to_load, NoReducedCostsError, lacking)

    def load_import_suffixes(self) -> None:
        """Fill in the suffixes that the first interface does. They stay empty at a point without multipliers."""
        for name, suffix in self._collect_and_clear_import_suffixes().items():
            if name in MULTIPLIERS and self._points:
                suffix.update(self._multipliers(self._point(NoSolutionError), name))


def _solution_status(answer: Answer, loader: PoolLoader) -> Any:
    if not loader.get_number_of_solutions():
        return SolutionStatus.noSolution
    if answer.verdict.ending in (Ending.OPTIMAL, Ending.PROVED_OPTIMAL):
        return SolutionStatus.optimal
    return SolutionStatus.feasible if answer.report.feasible else SolutionStatus.infeasible


def make_results(model: Any, solved: Solved) -> Any:
    """Pyomo's results, as far as the answer gives them."""
    answer, results = solved.answer, Results()
    run_report, reading = answer.report, answer.reading
    is_proved = answer.verdict.ending is Ending.PROVED_INFEASIBLE
    condition = TerminationCondition.provenInfeasible if is_proved else _CONDITIONS[solved.statuses.condition]
    results.termination_condition = condition
    results.solution_loader = loader = PoolLoader(model, answer)
    results.solution_status = _solution_status(answer, loader)
    if reading is not None and (reading.objective is not None or reading.costs):
        results.incumbent_objective = run_report.objective if run_report.feasible else None
        results.objective_bound = run_report.bound
    results.timing_info.wall_time = run_report.seconds
    results.timing_info.update({f"{stage}_time": seconds for stage, seconds in solved.seconds.items()})
    results.extra_info.solver_message = answer.verdict.message
    results.extra_info.seed, results.extra_info.evaluations = run_report.seed, run_report.evaluations
    attach(results, run_report)
    return results


def conclude(results: Any, config: Any) -> None:
    """Raise an error or load the solution, as the config asks."""
    if config.raise_exception_on_nonoptimal_result and results.solution_status is not SolutionStatus.optimal:
        raise NoOptimalSolutionError(f"{results.extra_info.solver_message} {NoOptimalSolutionError.default_message}")
    if config.load_solutions:
        results.solution_loader.load_solution()
