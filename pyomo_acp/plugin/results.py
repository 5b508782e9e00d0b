"""Fill in Pyomo's results object, and load its solution into the model."""

import logging
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo import core
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolverResults, SolverStatus

from pyomo_acp.errors import OptionError
from pyomo_acp.interface.pipeline import Answer
from pyomo_acp.interface.report import Report, attach
from pyomo_acp.interface.verify import Verified
from pyomo_acp.plugin.statuses import Statuses
from pyomo_acp.read.reading import Reading

logger = logging.getLogger("pyomo.acp")

MULTIPLIERS = ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out")


class _Names(SymbolMap):
    """Left out of a pickle, which would otherwise hold a copy of the model. Pyomo then loads by name."""

    def __init__(self, names: dict[int, str] | None) -> None:
        """``names`` holds, by id, those that earlier solves have worked out. Without it, components are numbered."""
        super().__init__()
        self._names = names

    def add(self, component: Any) -> str:
        if self._names is None:
            name = f"#{len(self.bySymbol)}"
        else:
            name = self._names.get(id(component)) or self._names.setdefault(id(component), component.name)
        while name in self.bySymbol:  # a variable of another model
            name += "'"
        self.bySymbol[name], self.byObject[id(component)] = component, name
        return name

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def wanted_multipliers(model: Any, patterns: Iterable[str]) -> set[str]:
    wanted = {name for name, _ in active_import_suffix_generator(model) if name in MULTIPLIERS}
    for pattern in patterns if isinstance(patterns, Iterable) and not isinstance(patterns, str) else [patterns]:
        try:
            matches = {name for name in MULTIPLIERS if re.match(pattern, name)}
        except (re.error, TypeError):
            raise OptionError(f"suffixes must list names or regular expressions, but holds {pattern!r}.") from None
        if not matches:
            logger.warning(f"No suffix {pattern!r} is returned. There are: {', '.join(MULTIPLIERS)}.")
        wanted |= matches
    return wanted


def _describe_problem(section: Any, reading: Reading, run_report: Report) -> None:
    problem, is_own = reading.problem, np.array([c.variable is not None for c in reading.columns], dtype=bool)
    integer = problem.integer & is_own
    section.sense = core.minimize if reading.sign > 0 else core.maximize
    section.number_of_objectives = int(reading.objective is not None)
    section.number_of_constraints = len(reading.statements)
    section.number_of_variables = int(is_own.sum())
    section.number_of_integer_variables = int(integer.sum())
    section.number_of_binary_variables = int((integer & (problem.lower == 0) & (problem.upper == 1)).sum())
    section.number_of_continuous_variables = int((is_own & ~integer).sum())
    setattr(section, "lower_bound" if reading.sign > 0 else "upper_bound", run_report.bound)
    if run_report.feasible:
        setattr(section, "upper_bound" if reading.sign > 0 else "lower_bound", run_report.objective)


def multipliers_of(reading: Reading, best: Verified, wanted: set[str]) -> dict[int, tuple[Any, dict[str, float]]]:
    """By the id of each of the user's components, the component and its suffix values."""
    multipliers, found = best.candidate.multipliers, {}
    if multipliers is None:
        return {}
    if "dual" in wanted:
        duals = {id(s.component): 0.0 for s in reading.statements}
        for row, dual in zip(reading.rows, multipliers.rows.tolist(), strict=True):
            if row.constraint is not None:
                duals[id(row.constraint)] += reading.sign * dual
        for statement in reading.statements:
            constraint = reading.original(statement.component)
            if constraint is not None and constraint.ctype is core.Constraint:
                found[id(constraint)] = constraint, {"Dual": duals[id(statement.component)]}
    for column, cost in zip(reading.columns, multipliers.variables.tolist(), strict=True):
        variable = None if column.variable is None or column.integer else reading.original(column.variable)
        if variable is not None:
            parts = {"rc": cost, "ipopt_zL_out": max(cost, 0.0), "ipopt_zU_out": min(cost, 0.0)}
            found[id(variable)] = (variable, {key: reading.sign * part for key, part in parts.items() if key in wanted})
    return found


def _solution(reading: Reading, best: Verified, wanted: set[str], symbols: _Names) -> Any:
    solution = Solution()
    solution._cuid = False  # its keys are names
    extras = multipliers_of(reading, best, wanted) if wanted else {}
    variables, constraints = solution.variable, solution.constraint  # each look-up is slow
    for variable, value in best.assignment:
        entry = variables[symbols.add(variable)] = {"Value": value}
        if id(variable) in extras:
            entry.update(extras.pop(id(variable))[1])
    for constraint, values in extras.values():
        constraints[symbols.add(constraint)] = values
    if reading.objective is not None and math.isfinite(best.objective):
        solution.objective[symbols.add(reading.original(reading.objective))] = {"Value": best.objective}
    return solution


def make_results(model: Any, answer: Answer, statuses: Statuses, wanted: set[str], is_named: bool) -> Any:
    """Pyomo's results, with the ``wanted`` multipliers. A solution that is loaded at once needs no names."""
    verdict, _, run_report, reading, best, _ = answer
    results = SolverResults()
    solver = results.solver
    solver.name, solver.status, solver.termination_condition = run_report.solver, statuses.solver, statuses.condition
    solver.message = solver.termination_message = verdict.message
    solver.time = solver.wallclock_time = run_report.seconds
    solver.seed, solver.evaluations = run_report.seed, run_report.evaluations
    results.problem.name = model.name
    results.problem.lower_bound, results.problem.upper_bound = -math.inf, math.inf
    if reading is not None:
        _describe_problem(results.problem, reading, run_report)
        if best is not None:
            results._smap = _Names(reading.cache.get("names", dict) if is_named else None)
            solution = _solution(reading, best, wanted, results._smap)
            solution.status, solution.message = statuses.solution, verdict.message
            results.solution.insert(solution)
    attach(results, run_report)
    return results


def _load_into_block(block: Any, results: Any) -> None:
    """A plain Block has no ``solutions`` to load through."""
    solution, symbols = results.solution(0), results._smap.bySymbol
    suffixes = dict(active_import_suffix_generator(block))
    for suffix in suffixes.values():
        suffix.clear_all_values()
    StaleFlagManager.mark_all_as_stale()
    for symbol, entry in [*solution.variable.items(), *solution.constraint.items()]:
        for key, value in entry.items():
            if key == "Value":
                symbols[symbol].set_value(value, skip_validation=True)
            elif (name := key[0].lower() + key[1:]) in suffixes:
                suffixes[name][symbols[symbol]] = value
    StaleFlagManager.mark_all_as_stale(delayed=True)
    results._smap = None


def load(model: Any, results: Any, select: int | None) -> None:
    if not len(results.solution):
        return
    if results.solver.status == SolverStatus.error:  # Pyomo would raise
        logger.warning(f"Nothing was loaded into '{model.name}'. {results.solver.message}")
        results.solution.clear()
        return
    if hasattr(model, "solutions"):
        model.solutions.load_from(results, select=select)
    elif select is None:
        return
    else:
        _load_into_block(model, results)
    results.solution.clear()
