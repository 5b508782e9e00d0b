"""Find a few rows and bounds that cannot hold together, by a deletion filter (Chinneck and Dravnieks, 1991)."""

import concurrent.futures
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_acp.presolve.fbbt import Propagator
from pyomo_acp.problem.problem import Problem, Region
from pyomo_acp.runtime.budget import Budget

_MOST_WORK = 2e9
# Nanoseconds for one test.
_WORK_PER_TEST, _WORK_PER_NODE, _WORK_PER_ITERATION = 200_000.0, 400.0, 20_000.0
_MOST_ITERATIONS = 20_000
_TINY = 1e-11  # a coefficient

Test = Callable[[Region], bool]  # whether a region is shown to be empty


class Conflict(NamedTuple):
    rows: np.ndarray
    lower: np.ndarray  # the variables whose lower bounds take part
    upper: np.ndarray


def _by_propagation(problem: Problem, budget: Budget) -> Test:
    tape = problem.tape

    def is_empty(region: Region) -> bool:
        is_kept = np.isfinite(region.row_lower) | np.isfinite(region.row_upper)
        # What is left out need not be defined, either. Any variable will do as the objective.
        rest = dataclasses.replace(tape, outputs=np.insert(tape.outputs[1:][is_kept], 0, 0))
        bounds = region._replace(row_lower=region.row_lower[is_kept], row_upper=region.row_upper[is_kept])
        return not Propagator(dataclasses.replace(problem, tape=rest, **bounds._asdict()), budget).consistent

    return is_empty


def _by_linear_rows(problem: Problem, budget: Budget) -> Test:
    structure, n, m = problem.structure, problem.n_variables, problem.n_rows
    outputs, variables, values = (each[structure.linear.outputs > 0] for each in structure.linear)
    is_linear, constants, highs = structure.is_linear[1:], structure.constants[1:], highspy.Highs()
    options: dict[str, bool | str | int] = {
        "output_flag": False,
        "threads": 1,
        "presolve": "off",
        "solver": "simplex",
        "simplex_iteration_limit": _MOST_ITERATIONS,
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    # HiGHS drops tiny coefficients, and the rest of such a row proves nothing.
    is_linear = is_linear & (np.bincount(outputs - 1, abs(values) < _TINY, m) == 0)
    highs.setOptionValue("small_matrix_value", _TINY)
    highs.addVars(n, problem.lower, problem.upper)
    starts, unbounded = np.searchsorted(outputs, 1 + np.arange(m)).astype(np.int32), np.full(m, np.inf)
    highs.addRows(m, -unbounded, unbounded, len(values), starts, variables.astype(np.int32), values)
    given = [-unbounded, unbounded]

    def is_empty(region: Region) -> bool:
        lower = np.where(is_linear, region.row_lower - constants, -np.inf)
        upper = np.where(is_linear, region.row_upper - constants, np.inf)
        highs.changeColsBounds(n, np.arange(n, dtype=np.int32), region.lower, region.upper)
        for row in np.flatnonzero((lower != given[0]) | (upper != given[1])).tolist():
            highs.changeRowBounds(row, lower[row], upper[row])
        given[:] = lower, upper
        highs.setOptionValue("time_limit", highs.getRunTime() + min(max(budget.seconds_left(), 0.0), 1e9))
        with concurrent.futures.ThreadPoolExecutor(1) as executor:  # HiGHS fixes a thread's count of threads for good
            executor.submit(highs.run).result()
        budget.spend(_WORK_PER_ITERATION * max(highs.getInfo().simplex_iteration_count, 0))
        return bool(highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible)

    return is_empty


class _Filter:
    """The members are the rows, then the lower bounds, then the upper ones."""

    def __init__(self, problem: Problem, slack: np.ndarray, budget: Budget) -> None:
        self._problem, self._slack, self._budget, self._last_work = problem, slack, budget, budget.work + _MOST_WORK
        self._ends = [problem.n_rows, problem.n_rows + problem.n_variables]
        has_bounds = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
        self.is_member = np.concatenate([has_bounds, np.isfinite(problem.lower), np.isfinite(problem.upper)])

    @property
    def is_spent(self) -> bool:
        return self._budget.is_cut_short() or self._budget.work > self._last_work

    def conflicts(self, test: Test) -> bool:
        problem, (rows, lower, upper) = self._problem, np.split(self.is_member, self._ends)
        self._budget.spend(_WORK_PER_TEST + _WORK_PER_NODE * len(problem.tape))
        return test(
            Region(
                np.where(lower, problem.lower, -np.inf),
                np.where(upper, problem.upper, np.inf),
                np.where(rows, problem.row_lower - self._slack, -np.inf),
                np.where(rows, problem.row_upper + self._slack, np.inf),
            )
        )

    def reduced(self, test: Test) -> Conflict:
        """Drop whatever the conflict can do without: in bulk, and by halves where that is too much."""
        waiting = [np.flatnonzero(self.is_member)]
        while waiting and not self.is_spent:
            dropped = waiting.pop()
            self.is_member[dropped] = False
            if not self.conflicts(test):
                self.is_member[dropped] = True
                waiting += np.array_split(dropped, 2)[::-1] if len(dropped) > 1 else []
        return Conflict(*map(np.flatnonzero, np.split(self.is_member, self._ends)))


def find_conflict(problem: Problem, slack: np.ndarray, budget: Budget) -> Conflict | None:
    """A conflict that bound propagation or the linear rows show, though each row may be missed by its ``slack``.

    It has no needless member, unless the budget ended first.
    """
    members = _Filter(problem, slack, budget)
    for way in (_by_propagation, _by_linear_rows):
        if not members.is_spent and members.conflicts(test := way(problem, budget)):
            return members.reduced(test)
    return None
