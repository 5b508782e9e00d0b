"""Search a model that has no uncertainty."""

import collections
import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_acp.engine.first_solves import offer_the_start, solve_as_ipopt_would
from pyomo_acp.engine.single import SingleSolve
from pyomo_acp.engine.solve import solve_globally
from pyomo_acp.engine.stage import Stage
from pyomo_acp.errors import OptionError
from pyomo_acp.heuristics.context import Run
from pyomo_acp.interface.progress import Observers
from pyomo_acp.interface.settings import Settings
from pyomo_acp.interface.verify import Verified, verify_all
from pyomo_acp.interface.warm_starts import discretised_time, leads
from pyomo_acp.problem.incumbent import Outcome
from pyomo_acp.problem.options import Options
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.model import read_model
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.read.reading import Reading
from pyomo_acp.runtime.budget import OutOfBudget
from pyomo_acp.runtime.checkpoint.checkpoint import Checkpoint
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.runtime.workers.shared import redirected
from pyomo_acp.subsolvers.composite import Callee

_IPOPT_PRINT_LEVEL = 5
_AFTER_SIMULATION = 0.1  # of the patience: what is left to find is only what the discretisation has changed
_MOST_PATIENCE = 3.0  # for the search by simulation


class CertainSearch(Resumable):
    SAVED = ("_earlier_counts", "_earlier_solves")  # what the search by simulation left

    def __init__(
        self,
        reading: Reading,
        settings: Settings,
        dispatcher: Dispatcher,
        observers: Observers,
        keeper: Checkpoint | None,
        wants_multipliers: bool,
    ) -> None:
        self._reading, self._settings, self._dispatcher, self._budget = reading, settings, dispatcher, dispatcher.budget
        self._observers, self._log, self._wants_multipliers = observers, observers.log, wants_multipliers
        self._bookmark = Stage(keeper, "search", keeps_findings=True)
        self._bookmark.keep_start(reading.problem)
        self._earlier_counts: dict[tuple[str, ...], int] = {}
        self._earlier_solves = 0
        self._runs: list[Run] = []
        self.notes: list[str] = []
        self.report = None

    @property
    def callees(self) -> list[Callee]:
        return [callee for run in self._runs for callee in dict.fromkeys(run.callees)]

    @property
    def failures(self) -> int:
        return sum(callee.failures for callee in self.callees)

    def search(self, decisions: Sequence[Any]) -> Outcome:
        options, methods, bookmark = self._settings.options, self._settings.methods, self._bookmark
        if not methods:
            return self._solve_once()
        run = self._new_run(self._reading, options, self._settings.ipopt)
        points = [] if bookmark.is_reached else self._search_by_simulation(run, decisions)
        if points or (bookmark.is_reached and bookmark.keep("leads", 0)):
            run.options = dataclasses.replace(run.options, patience=_AFTER_SIMULATION * options.patience)
        result = solve_globally(
            run, methods, self._wants_multipliers, points, dataclasses.replace(bookmark, around=[self])
        )
        counts = collections.Counter(result.counts)
        counts.update(self._earlier_counts)
        return result._replace(counts=dict(counts), local_solves=result.local_solves + self._earlier_solves)

    def verify(self, result: Outcome) -> list[Verified]:
        options, optima = self._settings.options, result.optima
        if options.polish and not self._reading.problem.has_objective:  # no feasible point can be improved
            optima = [dataclasses.replace(optimum, converged=True) for optimum in optima]
        return verify_all(self._reading, optima, options.feas_tol, self._budget, result.fallbacks)

    def _new_run(
        self, reading: Reading, options: Options, ipopt_options: dict[str, Any], is_logged: bool = True
    ) -> Run:
        options, listener = options.minimising(reading.sign), self._observers.listener(reading, is_logged)
        self._runs.append(Run(reading.problem, options, self._dispatcher, ipopt_options, listener))
        return self._runs[-1]

    def _solve_once(self) -> Outcome:
        options, ipopt_options, log = self._settings.options, self._settings.ipopt, self._log
        if self._settings.shaping != Shaping() and discretised_time(self._reading) is not None:
            raise OptionError(
                "Options 'stages', 'profile' and 'elements' shape a simulation, and 'acp_ipopt' solves a "
                "discretised model as it stands. Leave them out, or leave the model undiscretised."
            )
        ipopt_options = ipopt_options if log.streams else {**ipopt_options, "print_level": 0}
        run = self._new_run(self._reading, options, ipopt_options, is_logged=False)
        with redirected("stdout", log) if log.streams else contextlib.nullcontext():
            return SingleSolve(run, _IPOPT_PRINT_LEVEL).result()

    def _search_by_simulation(self, own: Run, decisions: Sequence[Any]) -> list[np.ndarray]:
        """Good start points for a discretised model, whose ``own`` run gets Ipopt's answer first."""
        options, budget, reading = self._settings.options, self._budget, self._reading
        if discretised_time(reading) is None or reading.problem.calls:
            return []
        bookmark = dataclasses.replace(self._bookmark, stage="simulation")
        try:
            offer_the_start(own)
            solve_as_ipopt_would(own, before_simulation=True)
            if own.record.verdict is not None and self._settings.shaping == Shaping():
                return []
            with budget.holding_back(
                0.3 * min(budget.seconds_left(), 1e9), int(0.3 * min(budget.evaluations_left(), 1e15))
            ):
                simulated = self._as_simulation(decisions if reading.originals is None else ())
                if simulated is None:
                    return []
                bookmark.keep_start(simulated.problem)
                self._log.stage("Searching by simulation.")
                # The simulated objective may never reach the target, so that must not keep this search going.
                untargeted = dataclasses.replace(options, target=None, patience=min(options.patience, _MOST_PATIENCE))
                run = self._new_run(simulated, untargeted, self._settings.ipopt)
                if options.target is not None:
                    run.record.target = reading.sign * options.target * run.scaled.factors.objective
                result = solve_globally(run, self._settings.methods, wants_multipliers=False, bookmark=bookmark)
            self._earlier_counts, self._earlier_solves = result.counts, result.local_solves
            self._log.stage("Finishing on the model's own equations.")
            points = leads(reading, simulated, result.optima, budget, options.integrator)
        except OutOfBudget:
            return []
        bookmark.keep("leads", len(points))
        return points

    def _as_simulation(self, decisions: Sequence[Any]) -> Reading | None:
        model, tolerance, shaping = self._reading.model, self._settings.options.feas_tol, self._settings.shaping
        try:
            return read_model(model, self._budget, tolerance, decisions, shaping, as_simulation=True)
        except (ValueError, ProvedInfeasible) as reason:
            if shaping != Shaping():
                raise OptionError(f"The options for simulation cannot be used on this model. {reason}") from None
            self._log.stage(f"Solving the discretised equations as they are, since they cannot be simulated. {reason}")
            return None
