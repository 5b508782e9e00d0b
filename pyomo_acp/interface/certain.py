"""Search a model that has no uncertainty. A discretised one gets warm starts from a search by simulation."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_acp.engine.presets import Preset
from pyomo_acp.engine.search import WarmStarts
from pyomo_acp.engine.solve import Environment, solve
from pyomo_acp.engine.stage import Stage
from pyomo_acp.errors import OptionError
from pyomo_acp.interface.memory import Recollection
from pyomo_acp.interface.progress import Observers
from pyomo_acp.interface.settings import Settings
from pyomo_acp.interface.verify import Verified, verify_all
from pyomo_acp.interface.warm_starts import discretised_time, warm_starts_from
from pyomo_acp.problem.outcome import Contribution, Outcome
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.model import read_model
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.read.reading import Reading
from pyomo_acp.runtime.budget import OutOfBudget, Stop
from pyomo_acp.runtime.checkpoint.checkpoint import Checkpoint
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.runtime.workers.shared import redirected

_AFTER_SIMULATION = 0.1  # of the patience: what is left to find is only what the discretisation has changed
_MOST_PATIENCE = 3.0  # for the search by simulation
_KEPT_FOR_THE_EQUATIONS = 0.3  # of each limit


class CertainSearch(Resumable):
    SAVED = ("_simulated_counts", "_simulated_solves")

    def __init__(
        self,
        recalled: Recollection,
        settings: Settings,
        dispatcher: Dispatcher,
        observers: Observers,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._reading, self._settings, self._dispatcher = recalled.reading, settings, dispatcher
        self._recalled = recalled
        self._observers, self._log, self._budget = observers, observers.log, dispatcher.budget
        self._stage = Stage(checkpoint, "search", around=[self], keeps_findings=True)
        self._stage.keep_start(self._reading.problem)
        self._simulated = Outcome(Stop.FINISHED)  # what the search by simulation gave, if it ran in this process
        self._simulated_counts: dict[tuple[str, ...], int] = {}
        self._simulated_solves = 0
        self.notes: list[str] = []
        self.report = None

    def search(self, decisions: Sequence[Any]) -> Outcome:
        reading, preset = self._reading, self._settings.minimising(self._reading.sign)
        if not preset.heuristics:
            return self._solve_once(preset)
        can_simulate = discretised_time(reading) is not None and not reading.problem.calls
        starts = WarmStarts(find=functools.partial(self._simulate, decisions) if can_simulate else None)
        environment = Environment(self._dispatcher, self._observers.listener(reading), starts, self._stage)
        environment = dataclasses.replace(environment, earlier=self._recalled.optima, on_bound=self._log.bound)
        return self._with_the_simulation(solve(reading.problem, preset, self._budget, environment))

    def verify(self, outcome: Outcome) -> list[Verified]:
        options, optima = self._settings.options, outcome.optima
        if options.polish and not self._reading.problem.has_objective:  # no feasible point can be improved
            optima = [dataclasses.replace(optimum, converged=True) for optimum in optima]
        return verify_all(self._reading, optima, options.feas_tol, self._budget, outcome.fallbacks)

    def _solve_once(self, preset: Preset) -> Outcome:
        if self._settings.shaping != Shaping() and discretised_time(self._reading) is not None:
            raise OptionError(
                "Options 'stages', 'profile' and 'elements' shape a simulation, and 'acp_ipopt' solves a "
                "discretised model as it stands. Leave them out, or leave the model undiscretised."
            )
        if not self._log.streams:
            preset = dataclasses.replace(preset, ipopt_options={**preset.ipopt_options, "print_level": 0})
        listener = self._observers.listener(self._reading, is_logged=False)
        environment = Environment(self._dispatcher, listener, earlier=self._optimum_to_continue())
        if environment.earlier:
            self._log.stage("Continuing from the last optimum.")
        with redirected("stdout", self._log) if self._log.streams else contextlib.nullcontext():
            return solve(self._reading.problem, preset, self._budget, environment)

    def _optimum_to_continue(self) -> Sequence[Candidate]:
        """The last optimum, if the variables still hold it. Any other start is the user's choice of a valley."""
        reading, optima, is_refreshed = self._recalled
        return optima[:1] if is_refreshed and optima and np.array_equal(optima[0].point, reading.problem.start) else ()

    def _simulate(self, decisions: Sequence[Any], is_solved: bool) -> WarmStarts:
        """Find warm starts by a search in the small space of the controls."""
        if self._stage.is_reached:
            return WarmStarts(patience=_AFTER_SIMULATION if self._stage.keep("leads", 0) else 1.0)
        if is_solved and self._settings.shaping == Shaping():
            return WarmStarts()
        budget, share = self._budget, _KEPT_FOR_THE_EQUATIONS
        try:
            with budget.holding_back(budget.share_of_seconds(share), budget.share_of_evaluations(share)):
                simulated = self._as_simulation(decisions if self._reading.originals is None else ())
                if simulated is None:
                    return WarmStarts()
                self._simulated = outcome = self._search_by_simulation(simulated)
            self._simulated_counts, self._simulated_solves = dict(outcome.counts), outcome.local_solves
            self._log.stage("Finishing on the model's own equations.")
            points = warm_starts_from(
                self._reading, simulated, outcome.optima, budget, self._settings.options.integrator
            )
        except OutOfBudget:
            return WarmStarts()
        self._stage.keep("leads", len(points))
        return WarmStarts(points, _AFTER_SIMULATION if points else 1.0)

    def _search_by_simulation(self, simulated: Reading) -> Outcome:
        stage = Stage(self._stage.checkpoint, "simulation", keeps_findings=True)
        stage.keep_start(simulated.problem)
        self._log.stage("Searching by simulation.")
        preset = self._settings.minimising(simulated.sign)
        preset = preset.with_options(patience=min(preset.options.patience, _MOST_PATIENCE))
        # The simulated objective may never reach the target, so that must not keep this search going.
        preset = dataclasses.replace(preset, wants_multipliers=False, waits_for_target=False)
        environment = Environment(self._dispatcher, self._observers.listener(simulated), stage=stage)
        return solve(simulated.problem, preset, self._budget, environment)

    def _as_simulation(self, decisions: Sequence[Any]) -> Reading | None:
        model, tolerance, shaping = self._reading.model, self._settings.options.feas_tol, self._settings.shaping
        try:
            return read_model(model, self._budget, tolerance, decisions, shaping, as_simulation=True)
        except (ValueError, ProvedInfeasible) as reason:
            if shaping != Shaping():
                raise OptionError(f"The options for simulation cannot be used on this model. {reason}") from None
            self._log.stage(f"Solving the discretised equations as they are, since they cannot be simulated. {reason}")
            return None

    def _with_the_simulation(self, outcome: Outcome) -> Outcome:
        """Add the figures of the search by simulation, whose work the outcome has counted among its first solves."""
        counts = collections.Counter(outcome.counts)
        counts.update(self._simulated_counts)
        *shares, rest = outcome.contributions
        if inner := self._simulated.contributions:
            shares.append(Contribution("search by simulation", sum(each.work for each in inner), 0))
            rest = rest._replace(work=rest.work - shares[-1].work)
        return outcome._replace(
            contributions=[*shares, rest],
            counts=dict(counts),
            local_solves=outcome.local_solves + self._simulated_solves,
            failures=outcome.failures + self._simulated.failures,
            first_traceback=outcome.first_traceback or self._simulated.first_traceback,
        )
