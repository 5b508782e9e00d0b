"""The ``uncertain``, ``chance`` and ``statistic`` suffixes, and which variables follow from each draw."""

import math
import numbers
from typing import Any

import numpy as np
from pyomo import core

from pyomo_acp.errors import ModelError
from pyomo_acp.problem.uncertainty import Law, Requirement, Statistic, Uncertainty
from pyomo_acp.read.dynamic.causality import match
from pyomo_acp.read.laws import is_joint, law_of_noise, law_of_params
from pyomo_acp.read.reading import Reading
from pyomo_acp.read.suffixes import entries

PLAIN_CHANCE = 0.99  # with which an unmarked inequality or a state's bounds must hold
STATISTICS = ("mean", "variance", "std", "quantile", "cvar")


def _laws(reading: Reading) -> list[Law]:
    problem = reading.problem
    sources = (column.variable if column.parameter is None else column.parameter for column in reading.columns)
    columns = {id(source): k for k, source in enumerate(sources)}
    is_used = np.isin(np.arange(problem.n_variables), problem.tape.sources(problem.tape.outputs))
    laws, groups = [], dict[int, tuple[str, Any, list[int]]]()
    declared = list(entries(reading.model, "uncertain"))
    declared_columns = [(each, columns[id(each)]) for each, _ in declared if id(each) in columns]
    used = {id(each.parent_component()) for each, column in declared_columns if is_used[column]}
    for component, given in declared:
        if id(component.parent_component()) not in used:
            raise ModelError(
                f"'{component.name}' is in Suffix 'uncertain', but no active constraint or objective uses it. "
                "Use the component itself in the model, not its value(), or take it out of the suffix."
            )
        column = columns.get(id(component))
        if column is None:
            continue
        if reading.columns[column].parameter is None:
            if problem.integer[column]:
                raise ModelError(f"Variable '{component.name}' is discrete, so it cannot have noise around it.")
            lower, upper = problem.lower[column], problem.upper[column]
            typical = 0.5 * (lower + upper) if upper - lower < math.inf else min(max(1.0, lower + 1), upper - 1)
            laws.append(law_of_noise(component.name, column, given, float(typical)))
        else:
            key = id(given) if is_joint(given) else id(component)
            groups.setdefault(key, (component.name, given, []))[2].append(column)
    return laws + [law_of_params(name, np.array(members), given) for name, given, members in groups.values()]


def _usual_level(statistic: str, is_maximised: bool) -> float:
    return 0.05 if statistic == "quantile" and is_maximised else 0.95


def _marked(reading: Reading) -> dict[int, Statistic]:
    """The statistic that a suffix gives to each constraint, by its id."""
    marked = {}
    for constraint, chance in entries(reading.model, "chance"):
        if constraint.ctype is not core.Constraint or constraint.equality:
            raise ModelError(f"'{constraint.name}' is in Suffix 'chance', which takes only inequality Constraints.")
        if not (isinstance(chance, numbers.Real) and 0 < float(chance) < 1):
            raise ModelError(
                f"The chance of '{constraint.name}' must be a probability above 0 and below 1, but is {chance!r}."
            )
        marked[id(constraint)] = Statistic("chance", float(chance))
    for constraint, given in entries(reading.model, "statistic"):
        name, level = given if isinstance(given, tuple) and len(given) == 2 else (given, 0.95)
        is_valid = name in (*STATISTICS, "nominal") and isinstance(level, float) and 0 < level < 1
        is_objective = constraint.ctype is core.Objective and name != "nominal"
        if not (constraint.ctype is core.Constraint or is_objective) or id(constraint) in marked or not is_valid:
            raise ModelError(
                f"Suffix 'statistic' gives {given!r} to '{constraint.name}'. It takes Constraints without a chance, "
                f"and Objectives. Use {', '.join(map(repr, STATISTICS))}, a pair such as ('cvar', 0.9), or for a "
                "Constraint 'nominal'."
            )
        if is_objective and isinstance(given, str):
            level = _usual_level(name, constraint.sense == core.maximize)
        marked[id(constraint)] = Statistic(name, level)
    return marked


def statistic_of(reading: Reading, objective: Any, statistic: str, level: float | None) -> Statistic:
    """The statistic that the suffix gives to an Objective, or else the one that the options give."""
    is_maximised = objective is not None and objective.sense == core.maximize
    usual = Statistic(statistic, _usual_level(statistic, is_maximised) if level is None else level)
    return _marked(reading).get(id(objective), usual)


def _bits(mask: int) -> list[int]:
    return [k for k, digit in enumerate(reversed(bin(mask))) if digit == "1"]


def _states(
    reading: Reading, uses: list[list[int]], equalities: list[int], is_drawn: np.ndarray, is_named: bool
) -> tuple[np.ndarray, list[int]]:
    """The variables that equalities give from the draws, and those equalities."""
    problem = reading.problem
    is_given = is_drawn | problem.decisions | problem.is_result
    is_boxed = problem.upper - problem.lower < math.inf
    # With nothing named, what has no bounds and was declared last is likeliest to be a state.
    matched = match(
        {row: [j for j in uses[row] if not is_given[j]] for row in equalities},
        lambda j: (problem.integer[j], is_boxed[j], -j),
    )
    for j in sorted(set(np.flatnonzero(~is_given).tolist()) - set(matched.values())) if is_named else ():
        if reading.columns[j].variable is not None:
            raise ModelError(
                f"Variable '{reading.columns[j].variable.name}' is not in decisions, and the equalities do not "
                "determine it. Add it to decisions, fix it, or add its equation."
            )
    varies, rows = is_drawn | problem.is_result, list[int]()
    while new := [row for row in equalities if row not in rows and varies[uses[row]].any()]:
        for row in new:
            if row not in matched or problem.integer[matched[row]]:
                raise ModelError(
                    f"Equality '{_name(reading, row)}' depends on an uncertain input, but has no real state left to "
                    "solve for, so it cannot hold in every outcome. Take a variable out of decisions, or say in "
                    "Suffix 'statistic' that it holds for the 'mean' or at the 'nominal' values."
                )
            varies[matched[row]] = True
        rows += new
    return varies & ~is_drawn, rows


def _name(reading: Reading, row: int) -> str:
    constraint = reading.rows[row].constraint
    return "a bound or condition" if constraint is None else str(constraint.name)


def read_uncertainty(reading: Reading, statistic: str, level: float | None, has_decisions: bool) -> Uncertainty:
    """Read the laws, and sort the rows into those that define states, are certain, or limit a statistic."""
    problem, laws, marked = reading.problem, _laws(reading), _marked(reading)
    is_drawn = np.isin(np.arange(problem.n_variables), np.concatenate([law.columns for law in laws]))
    uses = list(map(_bits, problem.tape.dependencies([[j] for j in range(problem.n_variables)])[1:]))
    statistics = [marked.get(id(row.constraint)) for row in reading.rows]
    is_equality = problem.row_lower == problem.row_upper
    equalities = [row for row in np.flatnonzero(is_equality).tolist() if statistics[row] is None]
    is_state, defining = _states(reading, uses, equalities, is_drawn, has_decisions)
    certain, requirements = [], []
    for row, (lower, upper) in enumerate(zip(problem.row_lower.tolist(), problem.row_upper.tolist(), strict=True)):
        wanted = statistics[row] or Statistic("chance", PLAIN_CHANCE)
        if row in defining or (lower, upper) == (-math.inf, math.inf):
            continue
        if wanted.name == "nominal" or not (is_drawn | is_state)[uses[row]].any():
            if wanted.name in ("variance", "std"):
                raise ModelError(f"'{_name(reading, row)}' limits a {wanted.name}, but depends on nothing uncertain.")
            certain.append(row)
        else:
            requirements.append(
                Requirement(_name(reading, row), int(problem.tape.outputs[1 + row]), lower, upper, wanted)
            )
    for j in np.flatnonzero(is_state & (np.isfinite(problem.lower) | np.isfinite(problem.upper))).tolist():
        name = f"the bounds of {reading.columns[j].variable.name}"
        requirements.append(Requirement(name, j, problem.lower[j], problem.upper[j], Statistic("chance", PLAIN_CHANCE)))
    objective = statistic_of(reading, reading.objective, statistic, level)
    is_parameter = np.array([column.parameter is not None for column in reading.columns], dtype=bool)
    rows = np.array(defining, dtype=np.int64), np.array(certain, dtype=np.int64)
    return Uncertainty(laws, is_parameter, is_state, *rows, requirements, objective, reading.sign)
