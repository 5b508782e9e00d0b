"""LP and MILP solves by HiGHS that can pause, so that they take turns with the other heuristics.

Each solve has a thread, which waits inside one of HiGHS's callbacks while the solve is paused. The thread also keeps
our choice of one core apart from the user's own HiGHS. Work is counted in callbacks and never by the clock, so a
seed repeats its run, and a checkpoint resumes a solve by running it again up to the same callback.
"""

import concurrent.futures
import enum
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import highspy
import numpy as np

from pyomo_acp.problem.linear import LinearProgram
from pyomo_acp.problem.problem import Multipliers
from pyomo_acp.runtime.dispatch import Dispatcher

# For solves in which a good point matters more than the last node of a proof.
LEAN = {
    **dict.fromkeys(("mip_allow_restart", "mip_detect_symmetry", "mip_find_analytic_centre"), False),
    **dict.fromkeys(("mip_allow_cut_separation_at_nodes", "mip_heuristic_run_root_reduced_cost"), False),
    "mip_pscost_minreliable": 1,
    "mip_pool_soft_limit": 100,
}
# For neighbourhoods, in which rounds of cuts and HiGHS's own neighbourhoods would be most of the cost.
LEANEST = {
    **LEAN,
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "feasibility_jump")},
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 1,
}
_LONGEST_REPLAY = 20e9  # of work; a longer solve starts afresh after a checkpoint
# Nanoseconds for each event, and for each entry of the free columns.
_SET_UP, _ROOT_ROUND, _NODE_STEP, _ITERATION = (8e5, 500.0), (1e6, 750.0), (1e5, 100.0), (4e3, 3.0)
_ITERATIONS_PER_SOLVE = 35  # what a warm solve costs beside its own
_UNSEEN_WORK = 2.5  # times that of the root, where HiGHS runs its own neighbourhoods, which make no callbacks


class Status(enum.Enum):
    PAUSED = enum.auto()
    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()  # under the cutoff
    UNBOUNDED = enum.auto()  # or else infeasible
    FAILED = enum.auto()  # or stopped


_STATUSES = {
    **dict.fromkeys(("kOptimal", "kModelEmpty"), Status.OPTIMAL),
    **dict.fromkeys(("kInfeasible", "kObjectiveBound"), Status.INFEASIBLE),
    **dict.fromkeys(("kUnbounded", "kUnboundedOrInfeasible"), Status.UNBOUNDED),
}


def loaded(program: LinearProgram, options: Mapping[str, Any]) -> highspy.Highs | None:
    """A silent HiGHS on one core with the program, unless it refuses that. Options that it lacks are passed over."""
    highs, rows = highspy.Highs(), program.rows
    if not np.isfinite(program.cost).all():
        return None
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(name, value)
    starts = (np.cumsum(rows.lengths) - rows.lengths).astype(np.int32)
    status = highs.passModel(
        *(len(program.cost), rows.size, len(rows.values), int(highspy.MatrixFormat.kRowwise), 1, 0.0),
        *(program.cost, program.lower, program.upper, rows.lower, rows.upper),
        *(starts, rows.columns.astype(np.int32), rows.values, program.integer.astype(np.int32)),
    )
    return None if status == highspy.HighsStatus.kError else highs


def _on_a_thread(function: Callable[[], None]) -> None:
    with concurrent.futures.ThreadPoolExecutor(1, "HiGHS") as executor:
        executor.submit(function).result()


class LinearSolve:
    """One solve. ``advance`` takes it on, and the attributes say how far it has come."""

    def __init__(
        self,
        program: LinearProgram,
        options: Mapping[str, Any],
        dispatcher: Dispatcher,
        start: np.ndarray | None = None,
    ) -> None:
        is_free = program.lower < program.upper
        self.program, self._options, self._start = program, dict(options), start
        self._dispatcher, self._budget = dispatcher, dispatcher.budget
        self._entries = np.count_nonzero(is_free[program.rows.columns])
        self.status = Status.PAUSED
        self.values: np.ndarray | None = None  # the best solution so far
        self.multipliers: Multipliers | None = None  # of an LP that is solved
        self.bound = -math.inf
        self.solutions = self.nodes = 0
        self.work = self.work_at_solution = self._charged = 0.0
        self._pause_at = self._pause_after_solution = math.inf
        self._solutions_seen = 0
        self._thread: threading.Thread | None = None
        self._may_run, self._has_paused = threading.Semaphore(0), threading.Semaphore(0)
        self._is_closed = False

    def _spend(self, costs: tuple[float, float], times: float = 1.0) -> None:
        self.work += times * (costs[0] + costs[1] * self._entries)

    def _on_solution(self, event: Any) -> None:
        self.values, self.work_at_solution = np.array(event.data_out.mip_solution), self.work
        self.solutions += 1

    def _on_check(self, event: Any) -> None:
        self.nodes, self.bound = event.data_out.mip_node_count, event.data_out.mip_dual_bound
        if self.nodes:
            self._spend(_NODE_STEP)
        else:
            self._spend(_ROOT_ROUND, _UNSEEN_WORK if self._options.get("mip_heuristic_run_rens", True) else 1.0)
        has_news = self.solutions > self._solutions_seen and self.work >= self._pause_after_solution
        if (has_news or self.work >= self._pause_at) and not self._is_closed:
            self._has_paused.release()
            self._may_run.acquire()
        self._on_iteration(event)

    def _on_iteration(self, event: Any) -> None:
        if self._is_closed or self._budget.is_cut_short():
            event.interrupt()

    def _run(self) -> None:
        try:
            self.status = self._solve()
        except BaseException:
            self.status = Status.FAILED
            raise
        finally:
            self._has_paused.release()

    def _solve(self) -> Status:
        is_mixed = self.program.has_integers
        program = self.program if is_mixed else self.program.continuous()
        highs = loaded(program, self._options | {"time_limit": max(self._budget.seconds_left(), 1e-3)})
        self._spend(_SET_UP)
        if highs is None:
            return Status.FAILED
        if is_mixed:
            highs.cbMipInterrupt.subscribe(self._on_check)
            highs.cbMipImprovingSolution.subscribe(self._on_solution)
            if self._start is not None:
                highs.setSolution(len(self._start), np.arange(len(self._start), dtype=np.int32), self._start)
        else:
            highs.cbSimplexInterrupt.subscribe(self._on_iteration)
        highs.run()
        highs.clearCallbacks()
        info, status = highs.getInfo(), _STATUSES.get(highs.getModelStatus().name, Status.FAILED)
        if not is_mixed:
            self._spend(_ITERATION, max(info.simplex_iteration_count, 0))
        if status is Status.OPTIMAL:
            solution = highs.getSolution()
            values = np.array(solution.col_value)
            self.solutions += self.values is None or not np.allclose(values, self.values)
            self.values, self.bound = values, info.mip_dual_bound
            if not is_mixed:
                self.multipliers = Multipliers(np.array(solution.row_dual), np.array(solution.col_dual))
                self.bound = program.bound_from(self.multipliers.rows)
        elif not (status is Status.FAILED and self._budget.is_cut_short()):
            self.bound = -math.inf
        return status

    def _resume(self) -> None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._run, name="HiGHS", daemon=True)
            self._thread.start()
        else:
            self._may_run.release()
        self._has_paused.acquire()

    def advance(self, work: float = math.inf, work_for_a_solution: float = math.inf) -> np.ndarray | None:
        """Run for so much work, or for less once there is a new solution. Returns that solution, if there is one."""
        self._pause_at, self._pause_after_solution = self._charged + work, self._charged + work_for_a_solution
        self._dispatcher.run_kernel(self._resume, 1)
        self._budget.spend(max(self.work - self._charged, 0.0))
        is_new, self._solutions_seen, self._charged = self.solutions > self._solutions_seen, self.solutions, self.work
        return self.values if is_new else None

    def close(self) -> None:
        """End the solve, and wait for its thread."""
        self._is_closed = True
        if self._thread is not None:
            self._may_run.release()
            self._thread.join()

    def state(self) -> dict[str, Any] | None:
        """What ``restored`` needs, or None if running up to here again would take too long."""
        if self.work > _LONGEST_REPLAY:
            return None
        given = {"program": self.program, "options": self._options, "start": self._start}
        return given | {"work": self._charged, "solutions": self._solutions_seen}

    @classmethod
    def restored(cls, state: dict[str, Any], dispatcher: Dispatcher) -> "LinearSolve":
        solve = cls(state["program"], state["options"], dispatcher, state["start"])
        solve._charged, solve._solutions_seen = state["work"], state["solutions"]
        return solve


class LinearSolves:
    """Begins solves, and ends those that are still paused when the run is over."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher, self._solves = dispatcher, list[LinearSolve]()

    def _kept(self, solve: LinearSolve) -> LinearSolve:
        self._solves = [each for each in self._solves if each.status is Status.PAUSED] + [solve]
        return solve

    def begin(self, program: LinearProgram, options: Mapping[str, Any], start: np.ndarray | None = None) -> LinearSolve:
        return self._kept(LinearSolve(program, options, self._dispatcher, start))

    def restored(self, state: dict[str, Any]) -> LinearSolve:
        return self._kept(LinearSolve.restored(state, self._dispatcher))

    def solved(self, program: LinearProgram) -> LinearSolve:
        """Solve a program's continuous relaxation to its end."""
        solve = self.begin(program.continuous(), {})
        solve.advance()
        return solve

    def minima(self, program: LinearProgram, columns: np.ndarray, signs: np.ndarray, work: float) -> np.ndarray:
        """Proved lower bounds on columns times signs over the LP, for as many of them as that much work allows."""
        found, budget = list[float](), self._dispatcher.budget
        spent = [_SET_UP[0]]

        def solve_each() -> None:
            lp = program.continuous()._replace(cost=np.zeros(len(program.cost)))
            highs = loaded(
                lp, {"presolve": "off", "simplex_strategy": 4, "time_limit": max(budget.seconds_left(), 1e-3)}
            )
            is_at_its_bound = np.zeros(len(columns), dtype=bool)
            for k, (column, sign) in enumerate(zip(columns.tolist(), signs.tolist(), strict=True)):
                if sum(spent) > work or budget.is_cut_short():
                    break
                found.append(-math.inf)
                if highs is None or is_at_its_bound[k]:
                    continue
                lp.cost[column] = sign
                highs.changeColCost(column, sign)
                highs.run()
                iterations = max(highs.getInfo().simplex_iteration_count, 0) + _ITERATIONS_PER_SOLVE
                spent.append(iterations * (_ITERATION[0] + _ITERATION[1] * len(lp.rows.values)))
                if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                    solution = highs.getSolution()
                    found[-1] = lp.bound_from(np.array(solution.row_dual))
                    ends = np.where(signs > 0, lp.lower[columns], lp.upper[columns])
                    is_at_its_bound |= np.array(solution.col_value)[columns] == ends
                lp.cost[column] = 0.0
                highs.changeColCost(column, 0.0)

        self._dispatcher.run_kernel(lambda: _on_a_thread(solve_each), 1)
        budget.spend(sum(spent))
        return np.array(found)

    def close(self) -> None:
        for solve in self._solves:
            solve.close()
