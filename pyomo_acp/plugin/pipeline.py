"""One solve, from the model to Pyomo's results: read, search, verify."""

import collections
import contextlib
import dataclasses
import logging
import math
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_acp.engine.driver import solve_globally
from pyomo_acp.engine.options import Options
from pyomo_acp.engine.record import Improvement, Result
from pyomo_acp.engine.run import Run
from pyomo_acp.engine.single import SingleSolve
from pyomo_acp.plugin import report, verdict
from pyomo_acp.plugin.leads import discretised_time, leads
from pyomo_acp.plugin.log import Log
from pyomo_acp.plugin.results import make_results
from pyomo_acp.plugin.settings import Settings
from pyomo_acp.plugin.verify import Verified, verify_all
from pyomo_acp.problem.budget import Budget, OutOfBudget, Stop
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.model import Reading, read_model
from pyomo_acp.read.profiles import Shaping

logger = logging.getLogger("pyomo.acp")

_IPOPT_PRINT_LEVEL = 5
_AFTER_SIMULATION = 0.1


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


def _shaping(options: Options) -> Shaping:
    return Shaping(options.stages, options.profile, options.elements)


class Pipeline:
    def __init__(self, solver: str, settings: Settings, budget: Budget, log: Log, multipliers: set[str]) -> None:
        self._solver, self._settings, self._budget = solver, settings, budget
        self._log, self._multipliers = log, multipliers
        self._reading: Reading | None = None
        self._result = Result([], Stop.FINISHED, [], 0, {})
        self._runs: list[Run] = []
        self._points: list[Verified] = []
        self.seconds: dict[str, float] = {}

    @contextlib.contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        before = self._budget.elapsed()
        yield
        self.seconds[stage] = self._budget.elapsed() - before

    def solve(self, model: Any, decisions: Sequence[Any]) -> Any:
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
        if self._reading is not None and best is not None:
            self._reading.remember_answers(best.candidate)
        run_report = self._report(best)
        self._log.end(ending, run_report)
        return make_results(model, ending, run_report, self._reading, best, self._multipliers)

    def _run(self, model: Any, decisions: Sequence[Any]) -> verdict.Verdict:
        options, budget = self._settings.options, self._budget
        with self._timed("read"):
            reading = self._reading = read_model(model, budget, options.feas_tol, decisions, _shaping(options))
        notes = self._notes(reading)
        # Checking and loading the answer take about as long as reading did.
        with self._timed("search"), budget.holding_back(min(1.5 * self.seconds["read"], 0.5 * budget.seconds_left())):
            self._result = self._search(reading, decisions)
        if not self._result.optima:
            raise OutOfBudget
        optima = self._result.optima
        if options.polish and not reading.problem.has_objective:  # no feasible point can be improved
            optima = [dataclasses.replace(optimum, converged=True) for optimum in optima]
        failures = self._failures()
        if failures:
            notes.append(f"The model could not be evaluated at {failures} points, which were passed over.")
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

    def _new_run(
        self, reading: Reading, options: Options, ipopt_options: dict[str, Any], listener: Callable[[Improvement], None]
    ) -> Run:
        if options.target is not None:
            options = dataclasses.replace(options, target=reading.sign * options.target)
        self._runs.append(Run(reading.problem, options, self._budget, ipopt_options, listener))
        return self._runs[-1]

    def _search(self, reading: Reading, decisions: Sequence[Any]) -> Result:
        options, methods, ipopt_options = self._settings
        self._log.begin(self._solver, reading, options)
        if not methods:
            if _shaping(options) != Shaping() and discretised_time(reading) is not None:
                raise ValueError(
                    "Options 'stages', 'profile' and 'elements' shape a simulation, and 'acp_ipopt' solves a "
                    "discretised model as it stands. Leave them out, or leave the model undiscretised."
                )
            ipopt_options = ipopt_options if self._log.streams else {**ipopt_options, "print_level": 0}
            run = self._new_run(reading, options, ipopt_options, lambda step: None)
            with contextlib.redirect_stdout(self._log) if self._log.streams else contextlib.nullcontext():
                return SingleSolve(run, _IPOPT_PRINT_LEVEL).result()
        points, earlier = self._search_by_simulation(reading, decisions)
        if points:  # what is left to find is only what the discretisation has changed
            options = dataclasses.replace(options, patience=_AFTER_SIMULATION * options.patience)
        result = solve_globally(
            self._new_run(reading, options, ipopt_options, self._log.improvement),
            methods,
            bool(self._multipliers),
            points,
        )
        counts = collections.Counter(result.counts)
        counts.update(earlier)
        return result._replace(counts=dict(counts))

    def _search_by_simulation(
        self, reading: Reading, decisions: Sequence[Any]
    ) -> tuple[list[np.ndarray], dict[tuple[str, ...], int]]:
        """Good start points for a discretised model, and that search's figures."""
        (options, methods, ipopt_options), budget = self._settings, self._budget
        if discretised_time(reading) is None or reading.problem.calls:
            return [], {}
        share = 0.3 * min(budget.seconds_left(), 1e9), int(0.3 * min(budget.evaluations_left(), 1e15))
        try:
            with budget.holding_back(*share):
                own_decisions = decisions if reading.originals is None else ()
                simulated = read_model(
                    reading.model, budget, options.feas_tol, own_decisions, _shaping(options), as_simulation=True
                )
                self._log.stage("Searching by simulation.")
                # The simulated objective may never reach the target, so that must not keep this search going.
                run = self._new_run(
                    simulated,
                    dataclasses.replace(options, target=None, patience=min(options.patience, 3.0)),
                    ipopt_options,
                    self._log.improvement,
                )
                run.record.target = -math.inf if options.target is None else reading.sign * options.target
                result = solve_globally(run, methods, wants_multipliers=False)
            self._log.stage("Finishing on the model's own equations.")
            return leads(reading, simulated, result.optima, budget, options.integrator), result.counts
        except OutOfBudget:
            return [], {}
        except (ValueError, ProvedInfeasible) as reason:
            if self._runs or _shaping(options) != Shaping():
                raise ValueError(f"The options for simulation cannot be used on this model. {reason}") from None
            self._log.stage(f"Solving the discretised equations as they are, since they cannot be simulated. {reason}")
            return [], {}

    def _failures(self) -> int:
        return sum(callee.failures for run in self._runs for callee in dict.fromkeys(run.callees))

    def _report(self, best: Verified | None) -> report.Report:
        options, result, reading = self._settings.options, self._result, self._reading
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
            local_solves=result.local_solves + sum(run.local.solves for run in self._runs[:-1]),
            history=report.history(result, best, reading.sign if reading else 1.0, options.feas_tol),
            pool=report.pool_entries(self._points if is_feasible else []),
            statistics=report.statistics(result.counts),
            trajectory=report.trajectory(reading, best, options.integrator) if reading and best else None,
            failures=self._failures(),
            first_traceback=next(
                (each.first_traceback for run in self._runs for each in run.callers if each.failures), ""
            ),
            standard_errors=report.standard_errors(reading, best) if reading and best else {},
        )
