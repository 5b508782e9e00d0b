"""One Pareto front, from a Pyomo model to verified designs: read, sweep, verify."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo import core

from pyomo_acp.drivers.pareto.archive import Frame, Point, is_dominated
from pyomo_acp.drivers.pareto.rays import farthest_first
from pyomo_acp.drivers.pareto.scalarisation import Criteria, anchor_problem
from pyomo_acp.drivers.pareto.solves import Solves
from pyomo_acp.drivers.pareto.sweep import Sweep
from pyomo_acp.engine.chains import usual_count
from pyomo_acp.engine.presets import Preset
from pyomo_acp.engine.search import WarmStarts
from pyomo_acp.engine.solve import Environment, solve
from pyomo_acp.engine.stage import Stage
from pyomo_acp.errors import ModelError, OptionError
from pyomo_acp.interface.pipeline import stopping_on_ctrl_c
from pyomo_acp.interface.resume import begin_saving, open_checkpoint
from pyomo_acp.interface.settings import Settings
from pyomo_acp.interface.verify import Verified, checking_simulators, verify
from pyomo_acp.interface.warm_starts import discretised_time, warm_starts_from
from pyomo_acp.problem.options import UNCERTAINTY_OPTIONS
from pyomo_acp.problem.uncertainty import Interval, Statistic, Uncertainty
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.model import read_model
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.read.reading import Reading
from pyomo_acp.read.suffixes import is_uncertain
from pyomo_acp.runtime.budget import Budget, OutOfBudget, Stop
from pyomo_acp.runtime.checkpoint.checkpoint import Checkpoint
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.workers.pool import Workers

_TIMES_READING, _MOST_RESERVED = 0.5, 0.3  # kept back to check each design, and the share of the time for all
_GRACE = 0.2  # seconds past the time limit in which designs are still checked
_SIMULATION_SHARE = 0.7  # of an anchor's limits, on a discretised model
_AFTER_SIMULATION = 0.1  # of the patience: what is left to find is only what the discretisation has changed


class Checked(NamedTuple):
    """A design that has passed its check. Its objectives are the ``criteria``."""

    verified: Verified
    intervals: Sequence[Interval] = ()  # of those, under uncertainty


class Traced(NamedTuple):
    designs: list[Checked]  # from the best in the first objective to the worst
    reading: Reading | None  # None if the run ended while the model was being read
    stop: Stop
    notes: list[str]
    seed: int
    statistics: Sequence[Statistic] = ()  # of the objectives, under uncertainty


class Tracer:
    """Finds one front. ``on_step`` is shown the sweep after each solve."""

    def __init__(
        self, solver: str, settings: Settings, points: int, budget: Budget, on_step: Callable[[Sweep], None]
    ) -> None:
        self._solver, self._settings, self._points = solver, settings, points
        self._budget, self._on_step = budget, on_step
        self._checkpoint: Checkpoint | None = None
        self._statistics: list[Statistic] = []
        self._notes: list[str] = []

    def trace(self, model: Any, objectives: Sequence[Any], decisions: Sequence[Any]) -> Traced:
        options, budget, reading = self._settings.options, self._budget, None
        budget.time_limit, budget.max_evals = options.time_limit, options.max_evals
        self._read = functools.partial(
            read_model, model, budget, options.feas_tol, decisions, self._settings.shaping, criteria=objectives
        )
        self._signs = np.array([-1.0 if each.sense == core.maximize else 1.0 for each in objectives])
        with stopping_on_ctrl_c(budget), Workers(options.workers, options.eval_timeout) as workers:
            try:
                reading = self._read()
                designs, stop = self._trace(reading, bool(decisions), Dispatcher(budget, workers))
            except ProvedInfeasible as proof:
                designs, stop = [], Stop.PROVED
                self._notes.append(f"The model is infeasible. {proof}")
            except OutOfBudget:
                designs, stop = [], budget.limit_met()
        return Traced(designs, reading, stop, self._notes, self._settings.options.seed or 0, self._statistics)

    def _criteria(self, reading: Reading) -> Criteria:
        return Criteria(reading.problem, np.arange(len(self._signs)), self._signs)

    def _trace(self, reading: Reading, has_decisions: bool, dispatcher: Dispatcher) -> tuple[list[Checked], Stop]:
        if reading.costs:
            raise ModelError("A grey box has an objective, which belongs to none of the front's. Make it an output.")
        uncertainty = self._read_uncertainty(reading, has_decisions)
        reserve = _TIMES_READING * self._points * self._budget.elapsed()
        with self._saving(reading, uncertainty, dispatcher) as stage:
            if uncertainty is not None:
                return self._under_uncertainty(reading, uncertainty, dispatcher, stage)
            can_simulate = discretised_time(reading) is not None and not reading.problem.calls
            finder = functools.partial(self._warm_starts, reading, dispatcher) if can_simulate else None
            solves = Solves(self._criteria(reading), self._settings.preset, dispatcher, finder)
            sweep = Sweep(solves, self._points, stage, self._on_step)
            with self._budget.holding_back(min(reserve, self._budget.share_of_seconds(_MOST_RESERVED))):
                stop = self._run(sweep, reading)
            simulators, tolerance = checking_simulators(reading), self._settings.options.feas_tol
            designs = self._checked(
                sweep, lambda point: Checked(verify(reading, point.candidate, tolerance, simulators))
            )
        if solves.shared.failures:
            self._notes.append(f"The model could not be evaluated at {solves.shared.failures} points.")
        return designs, stop

    def _run(self, sweep: Sweep, reading: Reading) -> Stop:
        stop = sweep.run()
        if sweep.unbounded is not None:
            self._notes.append(f"Objective '{reading.criteria[sweep.unbounded].name}' looks unbounded. Limit it.")
        return stop

    def _read_uncertainty(self, reading: Reading, has_decisions: bool) -> Uncertainty | None:
        options = self._settings.options
        if not is_uncertain(reading.model):
            for name in (name for name in UNCERTAINTY_OPTIONS if getattr(options, name) is not None):
                raise OptionError(
                    f"Option '{name}' is for models under uncertainty, but this one has no Suffix named 'uncertain' "
                    "that holds a Param."
                )
            return None
        from pyomo_acp.read.uncertain import read_uncertainty, statistic_of  # which loads much of SciPy

        if (options.chains or 1) > 1:
            raise OptionError("Under uncertainty the workers share each sample, so leave option 'chains' out.")
        usual = options.statistic or "mean", options.level
        self._statistics = [statistic_of(reading, objective, *usual) for objective in reading.criteria]
        return read_uncertainty(reading, *usual, has_decisions)

    @contextlib.contextmanager
    def _saving(self, reading: Reading, uncertainty: Uncertainty | None, dispatcher: Dispatcher) -> Iterator[Stage]:
        """Settle the seed and the chains, and keep the checkpoint, if there is one, up to date."""
        settings, options = self._settings, self._settings.options
        chains = options.chains or usual_count(settings.preset.methods, reading.problem, dispatcher.workers.size)
        if options.checkpoint is None:
            self._settings = settings.with_options(chains=chains)
            yield Stage()
            return
        # These steer the run as options do, so a file that was made with others is refused.
        asked = {"points": self._points, "senses": self._signs.tolist(), "statistics": self._statistics}
        settings = settings._replace(given=settings.given | asked)
        checkpoint, seed, chains, notes = open_checkpoint(
            f"{self._solver} for a front", settings, chains, reading, uncertainty, self._budget
        )
        self._settings, dispatcher.journal = settings.with_options(seed=seed, chains=chains), checkpoint.journal
        self._notes += notes
        stage = Stage(checkpoint, "front")
        stage.keep_start(reading.problem)
        begin_saving(checkpoint)
        try:
            yield stage
        finally:
            dispatcher.note_arrivals()
            self._budget.evaluations += len(checkpoint.journal.unclaimed)  # paid for, though not used
            checkpoint.save()
            self._notes += [checkpoint.failure] if checkpoint.failure else []

    @functools.cached_property
    def _simulated(self) -> Reading | None:
        """A discretised model as the differential equations that it came from, if they can be simulated."""
        try:
            return self._read(as_simulation=True)
        except (ValueError, ProvedInfeasible) as reason:
            if self._settings.shaping != Shaping():
                raise OptionError(f"The options for simulation cannot be used on this model. {reason}") from None
            return None

    def _warm_starts(
        self, reading: Reading, outer: Dispatcher, primary: int, preset: Preset, budget: Budget
    ) -> WarmStarts:
        """Find warm starts for an anchor of a discretised model, by a search in the small space of the controls."""
        kept = 1 - _SIMULATION_SHARE
        try:
            if (simulated := self._simulated) is None:
                return WarmStarts()
            problem = anchor_problem(self._criteria(simulated), primary)
            with budget.holding_back(budget.share_of_seconds(kept), budget.share_of_evaluations(kept)):
                optima = solve(problem, preset, budget, Environment(Dispatcher(budget, outer.workers))).optima
            points = warm_starts_from(reading, simulated, optima, budget, preset.options.integrator)
        except OutOfBudget:
            return WarmStarts()
        return WarmStarts(points, _AFTER_SIMULATION if points else 1.0)

    def _under_uncertainty(
        self, reading: Reading, uncertainty: Uncertainty, dispatcher: Dispatcher, stage: Stage
    ) -> tuple[list[Checked], Stop]:
        from pyomo_acp.drivers.pareto.uncertain import FrontStudy
        from pyomo_acp.interface.uncertain import at_nominal_values

        criteria, count, tolerance = self._criteria(reading), len(self._signs), self._settings.options.feas_tol
        study = FrontStudy(criteria, uncertainty, self._statistics, self._points, self._settings.preset, dispatcher)
        with self._budget.holding_back(*study.reserves()):
            solves = study.solves(stage)
            sweep = Sweep(
                solves, self._points, dataclasses.replace(stage, around=[study, solves.budget]), self._on_step
            )
            stop = self._run(sweep, reading)

        def check(point: Point) -> Checked | None:
            try:
                conclusion = study.checked(point.candidate, sweep.archive.frame)
            except OutOfBudget:
                return None
            if conclusion.check is None or any(finding.violation for finding in conclusion.check.findings):
                return None
            intervals = [finding.reported for finding in conclusion.check.findings[:count]]
            nominal = at_nominal_values(reading, uncertainty, conclusion, tolerance)
            return Checked(nominal._replace(criteria=[each.value for each in intervals]), intervals)

        designs = self._checked(sweep, check, may_repair=False)
        self._notes.append(f"The objectives are those on {study.check_size} fresh samples.")
        if study.outcomes.failures:
            self._notes.append(f"The model could not be evaluated at {study.outcomes.failures} points.")
        return designs, stop

    def _checked(
        self, sweep: Sweep, check: Callable[[Point], Checked | None], may_repair: bool = True
    ) -> list[Checked]:
        """Check the chosen points. One that fails is repaired or dropped, and the choice is made again."""
        passed: dict[int, Checked] = {}
        failures, budget = 0, self._budget
        sweep.activity = "checking the designs"
        while waiting := [point for point in _ends_first(sweep.chosen()) if point.number not in passed]:
            for point in waiting:
                if budget.seconds_left() < -_GRACE and (passed or failures):
                    self._notes.append("The time did not suffice to check more designs.")
                    return self._in_order([passed[each.number] for each in sweep.chosen() if each.number in passed])
                self._on_step(sweep)
                checked = check(point)
                if checked is not None and checked.verified.violation <= self._settings.options.feas_tol:
                    passed[point.number] = checked
                    continue
                failures += 1
                if may_repair and failures <= self._points:
                    sweep.repair(point)
                else:
                    sweep.archive.discard(point)
        designs = self._in_order([passed[point.number] for point in sweep.chosen()])
        if failures and len(designs) < self._points:
            self._notes.append(f"{failures} more did not pass the final check.")
        return designs

    def _in_order(self, designs: list[Checked]) -> list[Checked]:
        """Sort the designs, without those that the checked objectives show to be dominated."""
        if not designs:
            return []
        values = self._signs * np.array([design.verified.criteria for design in designs])
        is_dropped = is_dominated(values)
        return [designs[k] for k in np.lexsort(values.T[::-1]).tolist() if not is_dropped[k]]


def _ends_first(points: list[Point]) -> list[Point]:
    """The points in an order in which those at the start are spread over the whole front."""
    if len(points) < 2:
        return points
    values = np.array([point.values for point in points])
    front = Frame.around(values).normalised(values)
    first = int(front[:, 0].argmin())
    order = [first, *farthest_first(front, front[[first]], len(points) - 1, -math.inf)[0]]
    return [points[k] for k in dict.fromkeys([*order, *range(len(points))])]
