"""Say, by the user's names, why a model may have no solution."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from pyomo_acp.presolve.blocks import over_and_under_determined
from pyomo_acp.presolve.conflict import Conflict, find_conflict
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.read.reading import Reading
from pyomo_acp.runtime.budget import Budget

_MOST_NAMED = 8  # in one list
_LARGEST_CONFLICT = 60  # a larger one points at nothing
_AT_A_BOUND = 1e-6  # relative
_SECONDS_PER_NODE = 5e-6  # to find the structure, with a margin for a slow machine


def _listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(filter(None, names)))
    more = f" and {len(distinct) - _MOST_NAMED} more" if len(distinct) > _MOST_NAMED else ""
    return ", ".join(distinct[:_MOST_NAMED]) + more


def _counted(items: np.ndarray, noun: str) -> str:
    return f"{len(items)} {noun}{'' if len(items) == 1 else 's'}"


class _Names:
    """Empty for what the reader has added."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading

    def rows(self, rows: np.ndarray) -> list[str]:
        reading = self._reading
        components = (reading.origins.components.get(id(reading.rows[k])) for k in rows.tolist())
        return ["" if each is None else f"'{each.name}'" for each in components]

    def variables(self, variables: np.ndarray) -> list[str]:
        components = (self._reading.columns[j].variable for j in variables.tolist())
        return ["" if each is None else f"'{each.name}'" for each in components]

    def bounds(self, lower: np.ndarray, upper: np.ndarray) -> list[str]:
        columns, problem = self._reading.columns, self._reading.problem
        return [
            f"{name} {sign} {columns[j].user_value(bounds[j]):.6g}"
            for variables, sign, bounds in ((lower, ">=", problem.lower), (upper, "<=", problem.upper))
            for j, name in zip(variables.tolist(), self.variables(variables), strict=True)
            if name
        ]


def _pattern(reading: Reading) -> sparse.csr_array:
    problem = reading.problem
    outputs, variables, _ = problem.structure.incidence
    shape = 1 + problem.n_rows, problem.n_variables
    return sparse.csr_array((np.ones(len(outputs)), (outputs.astype(np.int32), variables.astype(np.int32))), shape)[1:]


def _misspecified(reading: Reading, pattern: sparse.csr_array, is_violated: np.ndarray) -> list[str]:
    """The Dulmage-Mendelsohn parts. Surplus equations that hold do no harm, and an objective uses up the freedom."""
    problem, names, sentences = reading.problem, _Names(reading), []
    rows = np.flatnonzero(problem.row_lower == problem.row_upper)
    free = np.flatnonzero((problem.lower < problem.upper) & ~problem.is_result)
    if not (len(rows) and len(free)):
        return []
    over, under = over_and_under_determined(pattern[rows][:, free])
    if is_violated[rows[over.rows]].any():
        surplus = rows[over.rows][np.argsort(~is_violated[rows[over.rows]], kind="stable")]
        held = f" ({_listed(names.variables(free[over.variables]))})" if len(over.variables) else ""
        sentences.append(
            f"Over-determined: {_counted(surplus, 'equation')} ({_listed(names.rows(surplus))}) for "
            f"{_counted(over.variables, 'free variable')}{held}. Unfix a variable in them, or drop one."
        )
        if len(under.variables) and not problem.has_objective:
            sentences.append(
                f"Under-determined: {_counted(under.variables, 'variable')} "
                f"({_listed(names.variables(free[under.variables]))}) in {_counted(under.rows, 'equation')}."
            )
    return sentences


def _conflicting(names: _Names, conflict: Conflict | None) -> list[str]:
    if conflict is None or sum(map(len, conflict)) > _LARGEST_CONFLICT:
        return []
    rows, bounds = _listed(names.rows(conflict.rows)), _listed(names.bounds(conflict.lower, conflict.upper))
    return [f"These cannot hold together: {rows}{f', with {bounds}' if bounds else ''}."] if rows else []


def _blocking(reading: Reading, pattern: sparse.csr_array, point: np.ndarray, is_violated: np.ndarray) -> list[str]:
    problem, used = reading.problem, np.unique(pattern[np.flatnonzero(is_violated)].indices)
    used = used[~problem.integer[used] & (problem.lower < problem.upper)[used]]
    lower, upper = (
        used[np.isclose(point[used], bounds[used], _AT_A_BOUND, _AT_A_BOUND)]
        for bounds in (problem.lower, problem.upper)
    )
    bounds = _listed(_Names(reading).bounds(lower, upper))
    return [f"The violated rows press against these bounds: {bounds}."] if bounds else []


def diagnose(reading: Reading, nearest: Candidate, feas_tol: float, budget: Budget) -> list[str]:
    """Sentences on what stands in the way, given the point that came nearest to being feasible."""
    problem = reading.problem
    if not (problem.n_rows and problem.n_variables):
        return []
    slack, sentences = feas_tol * nearest.units, []
    is_violated = nearest.excess > slack if nearest.violation < np.inf else ~np.isfinite(nearest.levels)
    pattern = _pattern(reading) if budget.seconds_left() > _SECONDS_PER_NODE * len(problem.tape) else None
    if pattern is not None:
        sentences = _misspecified(reading, pattern, is_violated)
    conflict = _conflicting(_Names(reading), find_conflict(problem, slack, budget))
    if pattern is not None and not (sentences or conflict):
        return _blocking(reading, pattern, nearest.point, is_violated)
    return sentences + conflict
