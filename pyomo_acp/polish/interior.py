"""Set up the interior-point method for a problem, and run it within the budget."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_acp.evaluate.evaluator import Evaluator
from pyomo_acp.polish import barrier, ldl
from pyomo_acp.polish.derivatives import Derivatives
from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.problem import Multipliers, Outcome, Region
from pyomo_acp.problem.symbolic import from_casadi

_LEAST_RUNS, _MOST_RUNS = 60, 500
_FAIR_SAMPLE = 3
_PATIENT_PERIOD = 8
# Beyond these, factorising is most of the cost, and Ipopt's pivoting and dense blocks win.
_MOST_MULTIPLICATIONS = 2e7
_MOST_ENTRIES = 100_000
# Nanoseconds.
_WORK_PER_CALL = 60_000.0
_WORK_PER_UNKNOWN = 25.0
_WORK_PER_ENTRY = 10.0
_WORK_PER_MULTIPLICATION = 1.0


class Tuning(NamedTuple):
    """How a local solve starts, relative to the sizes in the model."""

    barrier: float  # large pulls the point to the middle of the region, small keeps it near its start
    price: float  # on violations; when low, the objective leads and the rows follow
    margin: float  # to the bounds


class TooLarge(Exception):
    """Ipopt is the better choice for this problem."""


class InteriorPoint:
    def __init__(self, values: Evaluator, derivatives: Derivatives, budget: Budget) -> None:
        jacobian, hessian = derivatives.jacobian[1:, :], derivatives.hessian
        if hessian is None or hessian.nnz() + jacobian.nnz() > _MOST_ENTRIES:
            raise TooLarge
        m, n = jacobian.shape
        rows, columns = (
            np.array(first + second, dtype=np.int64)
            for first, second in zip(jacobian.sparsity().get_triplet(), hessian.sparsity().get_triplet(), strict=True)
        )
        system_rows = rows + n * (np.arange(len(rows)) < jacobian.nnz())
        off_diagonal = system_rows != columns
        places = np.zeros(len(rows), dtype=np.uint32)
        self._system, places[off_diagonal] = ldl.analyse(n + m, system_rows[off_diagonal], columns[off_diagonal])
        if ldl.multiplications(self._system) > _MOST_MULTIPLICATIONS:
            raise TooLarge
        parts = (ca.densify(derivatives.jacobian[0, :]), jacobian, hessian)
        outputs = ca.vcat([ca.sparsity_cast(part, ca.Sparsity.dense(part.nnz())) for part in parts])
        tape = from_casadi(ca.vertcat(derivatives.inputs, derivatives.weights, derivatives.parameters), outputs, budget)
        self._values, self._derivatives, self._budget = values, Evaluator(tape, budget), budget
        self._entries = rows.astype(np.uint32), columns.astype(np.uint32), places, jacobian.nnz()
        self._n, self._m = n, m
        self._solves = self._successes = self._successful_runs = 0
        sizes = [n + 3 * m] * 10 + [m] * 2 + [n + m] * 3 + [len(rows)]
        self._memory = np.zeros(sum(sizes))
        arrays = np.split(self._memory, np.cumsum(sizes)[:-1])
        self._iterate = barrier.Iterate._make([*arrays, np.zeros((100, 2)), np.zeros(4)])
        self._work_per_iteration = _WORK_PER_UNKNOWN * (n + 3 * m) + _WORK_PER_ENTRY * len(rows)
        self._slowest_run = 3e-9 * (
            self._work_per_iteration + ldl.multiplications(self._system) + 3 * self._derivatives.work_per_run
        )

    def _allowance(self) -> float:
        """A solve that takes far longer than those that converged seldom ends well. Now and then one may try."""
        self._solves += 1
        if self._successes < _FAIR_SAMPLE or self._solves % _PATIENT_PERIOD == 0:
            return _MOST_RUNS
        return min(_LEAST_RUNS + 2.5 * self._successful_runs / self._successes, _MOST_RUNS)

    def solve(
        self, start: np.ndarray, region: Region, tuning: Tuning, tolerance: float, parameters: np.ndarray
    ) -> Outcome:
        """One evaluation is left for judging it."""
        it, n, m, budget = self._iterate, self._n, self._m, self._budget
        most_runs = min(self._allowance(), budget.runs_left() - 1, 3 + budget.seconds_left() / self._slowest_run)
        if most_runs < 3:
            return Outcome(start, "out of budget")
        self._memory[:] = 0.0
        self._values.program.nodes[n : n + len(parameters)] = parameters
        self._derivatives.program.nodes[n + m + 1 : n + m + 1 + len(parameters)] = parameters
        it.w[:n], it.lower[:n], it.upper[:n] = start, region.lower, region.upper
        it.lower[n : n + m], it.upper[n : n + m] = region.row_lower, region.row_upper
        it.upper[n + m :][np.concatenate([region.row_upper < np.inf, region.row_lower > -np.inf])] = np.inf
        it.counts[:] = 0, 0, 0, int(most_runs)
        functions = barrier.Functions(self._values.program, self._derivatives.program, *self._entries)
        status = barrier.minimise(functions, it, self._system, *tuning, tolerance)
        value_runs, iterations, multiplications, _ = it.counts.tolist()
        self._values.charge(int(value_runs))
        self._derivatives.charge(int(iterations))
        work = iterations * self._work_per_iteration + multiplications * _WORK_PER_MULTIPLICATION
        budget.spend(_WORK_PER_CALL + work)
        if status != barrier.CONVERGED:
            return Outcome(it.w[:n].copy(), "infeasible" if status == barrier.INFEASIBLE else "gave up")
        self._successes += 1
        self._successful_runs += value_runs + iterations
        return Outcome(it.w[:n].copy(), "converged", Multipliers(-it.y, it.z_lower[:n] - it.z_upper[:n]))
