"""Search a model that has no uncertainty."""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_acp.engine.driver import solve_globally
from pyomo_acp.engine.options import Options
from pyomo_acp.engine.record import Improvement, Result
from pyomo_acp.engine.run import Run
from pyomo_acp.engine.single import SingleSolve
from pyomo_acp.evaluate.composite import Callee
from pyomo_acp.plugin.leads import discretised_time, leads
from pyomo_acp.plugin.log import Log
from pyomo_acp.plugin.settings import Settings
from pyomo_acp.plugin.verify import Verified, verify_all
from pyomo_acp.problem.budget import Budget, OutOfBudget
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.model import read_model
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.read.reading import Reading

_IPOPT_PRINT_LEVEL = 5
_AFTER_SIMULATION = 0.1  # of the patience: what is left to find is only what the discretisation has changed
_MOST_PATIENCE = 3.0  # for the search by simulation


class CertainSearch:
    def __init__(self, reading: Reading, settings: Settings, budget: Budget, log: Log, wants_multipliers: bool) -> None:
        self._reading, self._settings, self._budget, self._log = reading, settings, budget, log
        self._wants_multipliers = wants_multipliers
        self._runs: list[Run] = []
        self.notes: list[str] = []
        self.report = None

    @property
    def callees(self) -> list[Callee]:
        return [callee for run in self._runs for callee in dict.fromkeys(run.callees)]

    @property
    def failures(self) -> int:
        return sum(callee.failures for callee in self.callees)

    def search(self, decisions: Sequence[Any]) -> Result:
        options, methods, ipopt_options = self._settings
        if not methods:
            return self._solve_once()
        points, earlier = self._search_by_simulation(decisions)
        if points:
            options = dataclasses.replace(options, patience=_AFTER_SIMULATION * options.patience)
        run = self._new_run(self._reading, options, ipopt_options, self._log.improvement)
        result = solve_globally(run, methods, self._wants_multipliers, points)
        counts = collections.Counter(result.counts)
        counts.update(earlier)
        return result._replace(counts=dict(counts), local_solves=sum(run.local.solves for run in self._runs))

    def verify(self, result: Result) -> list[Verified]:
        options, optima = self._settings.options, result.optima
        if options.polish and not self._reading.problem.has_objective:  # no feasible point can be improved
            optima = [dataclasses.replace(optimum, converged=True) for optimum in optima]
        return verify_all(self._reading, optima, options.feas_tol, self._budget)

    def _new_run(
        self, reading: Reading, options: Options, ipopt_options: dict[str, Any], listener: Callable[[Improvement], None]
    ) -> Run:
        self._runs.append(Run(reading.problem, options.minimising(reading.sign), self._budget, ipopt_options, listener))
        return self._runs[-1]

    def _solve_once(self) -> Result:
        (options, _, ipopt_options), log = self._settings, self._log
        if self._settings.shaping != Shaping() and discretised_time(self._reading) is not None:
            raise ValueError(
                "Options 'stages', 'profile' and 'elements' shape a simulation, and 'acp_ipopt' solves a "
                "discretised model as it stands. Leave them out, or leave the model undiscretised."
            )
        ipopt_options = ipopt_options if log.streams else {**ipopt_options, "print_level": 0}
        run = self._new_run(self._reading, options, ipopt_options, lambda step: None)
        with contextlib.redirect_stdout(log) if log.streams else contextlib.nullcontext():
            return SingleSolve(run, _IPOPT_PRINT_LEVEL).result()

    def _search_by_simulation(self, decisions: Sequence[Any]) -> tuple[list[np.ndarray], dict[tuple[str, ...], int]]:
        """Good start points for a discretised model, and that search's figures."""
        (options, methods, ipopt_options), budget, reading = self._settings, self._budget, self._reading
        if discretised_time(reading) is None or reading.problem.calls:
            return [], {}
        decisions, shaping = decisions if reading.originals is None else (), self._settings.shaping
        try:
            with budget.holding_back(
                0.3 * min(budget.seconds_left(), 1e9), int(0.3 * min(budget.evaluations_left(), 1e15))
            ):
                simulated = read_model(reading.model, budget, options.feas_tol, decisions, shaping, as_simulation=True)
                self._log.stage("Searching by simulation.")
                # The simulated objective may never reach the target, so that must not keep this search going.
                untargeted = dataclasses.replace(options, target=None, patience=min(options.patience, _MOST_PATIENCE))
                run = self._new_run(simulated, untargeted, ipopt_options, self._log.improvement)
                run.record.target = -math.inf if options.target is None else reading.sign * options.target
                result = solve_globally(run, methods, wants_multipliers=False)
            self._log.stage("Finishing on the model's own equations.")
            return leads(reading, simulated, result.optima, budget, options.integrator), result.counts
        except OutOfBudget:
            return [], {}
        except (ValueError, ProvedInfeasible) as reason:
            if self._runs or shaping != Shaping():
                raise ValueError(f"The options for simulation cannot be used on this model. {reason}") from None
            self._log.stage(f"Solving the discretised equations as they are, since they cannot be simulated. {reason}")
            return [], {}
