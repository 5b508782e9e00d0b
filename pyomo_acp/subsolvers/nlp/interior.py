"""Set up the interior-point method for a problem, and run it within the budget."""

from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.derivatives import SparseDerivatives
from pyomo_acp.expression.evaluator import Evaluator, Program
from pyomo_acp.problem.problem import LocalResult, Multipliers, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.local_solver import Tuning
from pyomo_acp.subsolvers.nlp import barrier, ldl
from pyomo_acp.subsolvers.nlp.derivatives import Derivatives

GAVE_UP = "gave up"
_LEAST_RUNS, _MOST_RUNS = 60, 500  # evaluations that one solve may use
_FAIR_SAMPLE = 3  # converged solves, before their length limits the others
_PATIENT_PERIOD = 8  # one solve in so many has no such limit
_PATIENCE = 2.5  # times the mean length of a converged solve
_FILTER_SIZE = 100
# Beyond these, factorising is most of the cost, and Ipopt's pivoting and dense blocks win. Size alone is no limit.
_MOST_MULTIPLICATIONS_PER_UNKNOWN = 5000  # a measure of how dense the factors are
_MOST_ENTRIES, _MOST_ENTRIES_PER_UNKNOWN = 100_000, 10  # whichever allows more
_SECONDS_PER_WORK = 2e-9  # of an iteration, for each of its two evaluations or more, on a slow machine
# Nanoseconds.
_WORK_PER_CALL = 60_000.0
_WORK_PER_UNKNOWN = 25.0
_WORK_PER_ENTRY = 10.0
_WORK_PER_MULTIPLICATION = 1.0


class TooLarge(Exception):
    """Ipopt is the better choice for this problem."""


class _Workspace(NamedTuple):
    """All that one solve writes to."""

    memory: np.ndarray  # of most of the iterate
    iterate: barrier.Iterate
    system: ldl.System
    values: Program
    derivatives: Program


def _analysed(sparse: SparseDerivatives, n: int, m: int) -> tuple[ldl.System, np.ndarray]:
    """The KKT system, and the place of each entry of the derivatives in it."""
    rows = sparse.rows + n * (np.arange(len(sparse.rows)) < sparse.n_jacobian)
    off_diagonal = rows != sparse.columns
    places = np.zeros(len(rows), dtype=np.uint32)
    system, places[off_diagonal] = ldl.analyse(n + m, rows[off_diagonal], sparse.columns[off_diagonal])
    return system, places


class InteriorPoint(Resumable):
    """Our interior-point method, set up for one problem. Raises ``TooLarge`` where Ipopt is quicker."""

    SAVED = ("_solves", "_successes", "_successful_runs")

    def __init__(
        self, values: Evaluator, derivatives: Derivatives, budget: Budget, dispatcher: Dispatcher | None
    ) -> None:
        n, m = derivatives.n_variables, len(values.tape.outputs) - 1
        sparse = derivatives.sparse(max(_MOST_ENTRIES, _MOST_ENTRIES_PER_UNKNOWN * (n + m)))
        if sparse is None:
            raise TooLarge
        tape, rows, columns, n_jacobian = sparse
        self._system, places = tape.cache.get("system", lambda: _analysed(sparse, n, m))
        if ldl.multiplications(self._system) > _MOST_MULTIPLICATIONS_PER_UNKNOWN * (n + m):
            raise TooLarge
        self._values, self._derivatives = values, Evaluator(tape, budget)
        self._entries = rows.astype(np.uint32), columns.astype(np.uint32), places, n_jacobian
        self._n, self._m = n, m
        self._solves = self._successes = self._successful_runs = 0
        self._budget, self._dispatcher = budget, dispatcher
        self._idle: list[_Workspace] = []
        self._work_per_iteration = _WORK_PER_UNKNOWN * (n + 3 * m) + _WORK_PER_ENTRY * len(rows)
        self._multiplications = ldl.multiplications(self._system)

    def _slowest_run(self, region: Region) -> float:
        """The seconds that one evaluation may take. Fixed variables cost the factors nothing."""
        free_share = np.count_nonzero(region.lower < region.upper) / max(self._n, 1)
        factors = self._multiplications * free_share**2
        return _SECONDS_PER_WORK * (self._work_per_iteration + factors + 3 * self._derivatives.work_per_run)

    def _new_workspace(self) -> _Workspace:
        n, m = self._n, self._m
        sizes = [n + 3 * m] * 10 + [m] * 2 + [n + m] * 4 + [len(self._entries[0])]
        memory = np.zeros(sum(sizes))
        iterate = barrier.Iterate._make(
            [*np.split(memory, np.cumsum(sizes)[:-1]), np.zeros((_FILTER_SIZE, 2)), np.zeros(4)]
        )
        system = ldl.System._make(array.copy() for array in self._system)
        return _Workspace(memory, iterate, system, self._values.private_program(), self._derivatives.private_program())

    def _allowance(self) -> float:
        """The evaluations that the next solve may use. One far longer than usual seldom ends well."""
        self._solves += 1
        if self._successes < _FAIR_SAMPLE or self._solves % _PATIENT_PERIOD == 0:
            return _MOST_RUNS
        return min(_LEAST_RUNS + _PATIENCE * self._successful_runs / self._successes, _MOST_RUNS)

    def solve(
        self,
        start: np.ndarray,
        region: Region,
        tuning: Tuning,
        tolerance: float,
        parameters: np.ndarray,
        sizes: np.ndarray | float = 1.0,
    ) -> LocalResult:
        """Solve, and leave one evaluation for judging the point. ``sizes`` are those of the variables and the rows."""
        most_runs = int(min(self._allowance(), self._budget.runs_left() - 1))
        if most_runs < 3 or self._budget.seconds_left() < 0:
            return LocalResult(start, "out of budget")
        space = self._idle.pop() if self._idle else self._new_workspace()
        it, budget = space.iterate, self._budget
        n, m = self._n, self._m
        space.memory[:] = 0.0
        it.size[:] = sizes
        space.values.nodes[n : n + len(parameters)] = parameters
        space.derivatives.nodes[n + m + 1 : n + m + 1 + len(parameters)] = parameters
        it.w[:n], it.lower[:n], it.upper[:n] = start, region.lower, region.upper
        it.lower[n : n + m], it.upper[n : n + m] = region.row_lower, region.row_upper
        it.upper[n + m :][np.concatenate([region.row_upper < np.inf, region.row_lower > -np.inf])] = np.inf
        values, derivatives = self._values.current(space.values), self._derivatives.current(space.derivatives)
        functions = barrier.Functions(values, derivatives, *self._entries)

        slowest_run = self._slowest_run(region)

        def minimise() -> int:
            it.counts[:] = 0, 0, 0, int(min(most_runs, 3 + max(budget.seconds_left(), 0.0) / slowest_run))
            return barrier.minimise(functions, it, space.system, *tuning, tolerance)

        status = minimise() if self._dispatcher is None else self._dispatcher.run_kernel(minimise, most_runs + 1)
        self._idle.append(space)
        value_runs, iterations, multiplications, _ = it.counts.tolist()
        self._values.charge(int(value_runs))
        self._derivatives.charge(int(iterations))
        work = iterations * self._work_per_iteration + multiplications * _WORK_PER_MULTIPLICATION
        budget.spend(_WORK_PER_CALL + work)
        if status != barrier.CONVERGED:
            return LocalResult(it.w[:n].copy(), "infeasible" if status == barrier.INFEASIBLE else GAVE_UP)
        self._successes += 1
        self._successful_runs += value_runs + iterations
        return LocalResult(it.w[:n].copy(), "converged", Multipliers(-it.y, it.z_lower[:n] - it.z_upper[:n]))
