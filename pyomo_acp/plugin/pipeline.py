"""One solve, from the model to Pyomo's results: read, search, verify."""

import contextlib
import dataclasses
import logging
import math
import signal
import threading
from collections.abc import Iterable, Iterator
from typing import Any

from pyomo_acp.engine.driver import solve_globally
from pyomo_acp.engine.record import Result
from pyomo_acp.engine.run import Run
from pyomo_acp.engine.single import SingleSolve
from pyomo_acp.plugin import report, verdict
from pyomo_acp.plugin.log import Log
from pyomo_acp.plugin.results import make_results
from pyomo_acp.plugin.settings import Settings
from pyomo_acp.plugin.verify import Verified, verify_all
from pyomo_acp.problem.budget import Budget, OutOfBudget, Stop
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.model import Reading, read_model

logger = logging.getLogger("pyomo.acp")

_IPOPT_PRINT_LEVEL = 5


@contextlib.contextmanager
def _stopping_on_ctrl_c(budget: Budget) -> Iterator[None]:
    """The first Ctrl-C ends the run with its best point. A second one raises, as usual."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def on_interrupt(number: int, frame: Any) -> None:
        budget.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class Pipeline:
    def __init__(
        self, solver: str, settings: Settings, budget: Budget, log: Log, multipliers: set[str]
    ) -> None:
        self._solver, self._settings, self._budget = solver, settings, budget
        self._log, self._multipliers = log, multipliers
        self._reading: Reading | None = None
        self._result = Result([], Stop.FINISHED, [], 0, {})
        self._points: list[Verified] = []
        self.seconds: dict[str, float] = {}

    @contextlib.contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        before = self._budget.elapsed()
        yield
        self.seconds[stage] = self._budget.elapsed() - before

    def solve(self, model: Any, decisions: Iterable[Any]) -> Any:
        with _stopping_on_ctrl_c(self._budget):
            try:
                ending = self._run(model, decisions)
            except ProvedInfeasible as proof:
                logger.warning(f"Model '{model.name}' is infeasible. {proof}")
                ending = verdict.proved_infeasible(str(proof))
            except OutOfBudget:
                self._result = self._result._replace(stop=self._budget.exhausted() or Stop.TIME)
                ending = verdict.without_a_point(self._result.stop)
                logger.warning(ending.message)
        best = self._points[0] if self._points else None
        run_report = self._report(best)
        self._log.end(ending, run_report)
        return make_results(model, ending, run_report, self._reading, best, self._multipliers)

    def _run(self, model: Any, decisions: Iterable[Any]) -> verdict.Verdict:
        options, budget = self._settings.options, self._budget
        with self._timed("read"):
            reading = self._reading = read_model(model, budget, options.feas_tol, decisions)
        notes = self._notes(reading)
        # Checking and loading the answer take about as long as reading did.
        with (
            self._timed("search"),
            budget.holding_back(min(1.5 * self.seconds["read"], 0.5 * budget.seconds_left())),
        ):
            self._result = self._search(reading)
        if not self._result.optima:
            raise OutOfBudget
        optima = self._result.optima
        if options.polish and not reading.problem.has_objective:  # no feasible point can be improved
            optima = [dataclasses.replace(optimum, converged=True) for optimum in optima]
        with self._timed("verify"):
            self._points = verify_all(reading, optima, options.feas_tol, budget)
        ending = verdict.judge(self._result, self._points[0], options)
        return ending._replace(message=" ".join([ending.message, *notes]))

    def _notes(self, reading: Reading) -> list[str]:
        notes = []
        if reading.objective is not None and not reading.problem.has_objective:
            notes.append(
                f"Objective '{reading.objective.name}' is constant: it has no free variable, so any feasible "
                "point will do. If that is not intended, unfix its variables."
            )
            logger.warning(notes[-1])
        if (
            not self._settings.methods
            and (reading.problem.integer & (reading.problem.lower < reading.problem.upper)).any()
        ):
            notes.append(
                "Integer variables were not optimised: they kept their start values, or without one were "
                "rounded from the relaxation. Use 'acp' to search them."
            )
            logger.warning(notes[-1])
        return notes

    def _search(self, reading: Reading) -> Result:
        options, methods, ipopt_options = self._settings
        if options.target is not None:
            options = dataclasses.replace(options, target=reading.sign * options.target)
        if methods:
            run = Run(reading.problem, options, self._budget, ipopt_options, self._log.improvement)
            self._log.begin(self._solver, run, reading.sign)
            return solve_globally(run, methods, bool(self._multipliers))
        if not self._log.streams:
            ipopt_options = {**ipopt_options, "print_level": 0}
        run = Run(reading.problem, options, self._budget, ipopt_options, lambda step: None)
        self._log.begin(self._solver, run, reading.sign)
        with contextlib.redirect_stdout(self._log) if self._log.streams else contextlib.nullcontext():
            return SingleSolve(run, _IPOPT_PRINT_LEVEL).result()

    def _report(self, best: Verified | None) -> report.Report:
        options, result = self._settings.options, self._result
        is_feasible = best is not None and best.violation <= options.feas_tol
        return report.Report(
            solver=self._solver,
            objective=best.objective if best else math.nan,
            violation=best.violation if best else math.inf,
            feasible=is_feasible,
            stop=result.stop.name.lower(),
            seed=options.seed or 0,
            seconds=self._budget.elapsed(),
            evaluations=self._budget.evaluations,
            local_solves=result.local_solves,
            history=report.history(
                result, best, self._reading.sign if self._reading else 1.0, options.feas_tol
            ),
            pool=report.pool_entries(self._points if is_feasible else []),
            statistics=report.statistics(result.counts),
        )
