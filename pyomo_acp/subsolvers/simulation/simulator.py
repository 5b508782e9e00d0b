"""Simulate a dynamic system: quickly for the search, tightly for the polish, and by Sundials for the check."""

import functools
import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_acp.errors import ModelError
from pyomo_acp.expression.evaluator import FEWEST_IN_LANES, Evaluator, fits_lanes
from pyomo_acp.expression.lanes import LANES
from pyomo_acp.expression.symbolic import from_casadi, to_casadi
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.simulation import ensemble, integrators
from pyomo_acp.subsolvers.simulation.edges import has_edges, margin_inputs, tolerant
from pyomo_acp.subsolvers.simulation.sundials import Sundials
from pyomo_acp.subsolvers.simulation.timeline import Timelines, cut, interval_tape

ROUGH, TIGHT, CHECK = 1e-6, 1e-10, 1e-12  # relative tolerances
_MOST_STEPS = {ROUGH: 20_000, TIGHT: 200_000}
_USUAL_FLOOR = 1e-4  # the size below which an unknown's error is absolute, until it has been measured
_GLIMPSES = np.append(2.0 ** np.arange(-20, -4), np.arange(1, 16) / 16)  # shares of the horizon
_PATH_STEPS = 500  # the least over the horizon, in a tight simulation with paths
_PROBE_PERIOD = 200  # simulations between tries of the explicit integrator on a stiff system
_USUAL_STEPS = 150.0  # at first; more explicit steps than usual suggest stiffness
_PATIENCE = 10  # times the usual steps, after which an explicit simulation is cut short
_WORK_PER_CALL = 35_000.0
_LARGEST_ENSEMBLE = 256  # if the system turns out to be stiff, the rest of an ensemble is wasted
_WORK_PER_ENSEMBLE = 80_000.0
_WORK_PER_TIMELINE = 50_000.0
_WORK_PER_SUNDIALS_INTERVAL = 400_000.0


class Course(NamedTuple):
    """The result of one simulation, NaN from a failure on."""

    record: np.ndarray  # by time: the unknowns, then the quantities
    peaks: np.ndarray  # by interval and path


class Simulator(Resumable):
    """Simulates one dynamic system, and chooses the integrator by the stiffness that it meets."""

    SAVED = ("_floor", "is_implicit", "is_checking", "simulations", "failures", "_is_scaled", "_usual_steps")

    def __init__(self, dynamics: Dynamics, budget: Budget, integrator: str = "auto", everything: bool = False) -> None:
        """Records the quantities that are read, or with ``everything`` all of them."""
        self.dynamics, self._budget, self._choice = dynamics, budget, integrator
        self.timelines = Timelines(dynamics)
        count = len(dynamics.tape.outputs) - dynamics.first_quantity
        self._quantities = np.arange(count) if everything else np.unique(dynamics.reading_quantities)
        self._reading_columns = dynamics.n_unknowns + np.searchsorted(self._quantities, dynamics.reading_quantities)
        self._floor = np.full(dynamics.n_unknowns, _USUAL_FLOOR)
        self._sundials: dict[tuple[float, bytes], Sundials] = {}
        self.is_implicit = integrator == "implicit" or len(dynamics.guesses) > 0
        self.is_checking = False  # whether tight simulations are left to Sundials
        self.simulations = self.failures = 0
        self._is_scaled = False
        self._has_edges = has_edges(dynamics)
        self._usual_steps = _USUAL_STEPS
        self._last_inputs = np.zeros(0), np.zeros(0)  # without and with the margins' places
        if integrator == "explicit" and self.is_implicit:
            raise ModelError(
                "Option integrator='explicit' cannot be used, since the model has equations that cannot be "
                "solved for their variables. Use 'auto', 'implicit' or 'sundials'."
            )

    def restore(self, state: dict[str, Any]) -> None:
        self._floor[:] = state["_floor"]  # in place, since the system shares it
        super().restore(state | {"_floor": self._floor})

    @functools.cached_property
    def system(self) -> integrators.System:
        dynamics, budget, n = self.dynamics, self._budget, self.dynamics.n_unknowns
        outputs = [*range(dynamics.first_quantity), *(dynamics.first_quantity + self._quantities)]
        plain = interval_tape(dynamics, outputs)
        tape = tolerant(dynamics, plain)
        self._has_margins = tape is not plain
        inputs = ca.SX.sym("x", tape.n_inputs)
        jacobian = ca.jacobian(to_casadi(tape, inputs, budget)[:n], inputs[: 1 + n])
        rows, columns = (np.array(part, dtype=np.int64) for part in jacobian.sparsity().get_triplet())
        self._rates, self._slopes = (Evaluator(tape, budget), Evaluator(from_casadi(inputs, jacobian, budget), budget))
        rates = float(self._rates.work_per_run) + 8.0 * n + 20.0
        self._step_work = (6 * rates, 7 * rates + float(self._slopes.work_per_run) + n * n * (8.0 + 0.1 * n) + 100.0)
        return integrators.System(
            *(self._rates.program, self._slopes.program, rows, columns, dynamics.n_states, self._floor),
            *(np.zeros(n), np.zeros(n), np.zeros(n), np.zeros((7, n)), np.zeros((n, n)), np.zeros(n, dtype=np.int64)),
            np.zeros((2, len(dynamics.paths))),
        )

    def _with_margins(self, values: np.ndarray, inputs: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """The values and the intervals' inputs, of one point or of many, as the system takes them."""
        if not self._has_margins:
            return values, inputs
        count, margins = values.shape[-1], margin_inputs(tolerance, self._floor)
        if inputs is not self._last_inputs[0]:  # most runs have one timeline
            places = np.broadcast_to(np.arange(count, count + len(margins)), (*inputs.shape[:-1], len(margins)))
            self._last_inputs = inputs, np.concatenate([inputs, places], axis=-1)
        tail = margins if values.ndim == 1 else np.tile(margins, (len(values), 1))
        return np.concatenate([values, tail], axis=-1), self._last_inputs[1]

    def __call__(self, arguments: np.ndarray, roughly: bool = False) -> np.ndarray:
        """Simulate, and return the readings and the peak of each path."""
        values = self.dynamics.values(arguments)
        if self.is_checking and not roughly:  # cut as the final check is, to get the same digits
            table, peaks = self.quantities_at(values, self.dynamics.own_times)
            rows = np.searchsorted(self.dynamics.own_times, values[self.dynamics.reading_stops])
            results = np.concatenate([table[rows, self._reading_columns - self.dynamics.n_unknowns], peaks])
        else:
            timeline = self.timelines(values)
            record, peaks = self.course(values, values[timeline.edges], timeline.inputs, roughly)
            # A state that decays to its bound must not seem to cross it by the integrator's error.
            slack = ROUGH if roughly else 0.0
            results = np.empty(len(self._reading_columns) + peaks.shape[1])
            integrators.gather(record, timeline.reading_edges, self._reading_columns, peaks, slack, results)
        return results

    def many(self, arguments: np.ndarray, roughly: bool = False) -> np.ndarray:
        """The results for each row, with the bits that calls one after the other would give."""
        results = np.empty((len(arguments), len(self._reading_columns) + len(self.dynamics.paths)))
        done = 0
        while done < len(arguments):
            rows = slice(done, done + max(min(_LARGEST_ENSEMBLE, self._budget.runs_left()), 0))
            if len(arguments[rows]) >= FEWEST_IN_LANES and self._suits_lanes(roughly):
                done += self._in_lanes(arguments[rows], roughly, results[rows])
            else:
                results[done] = self(arguments[done], roughly)
                done += 1
        return results

    def _suits_lanes(self, roughly: bool) -> bool:
        is_explicit = not self.is_implicit and self._choice != "sundials" and (roughly or not self.is_checking)
        return is_explicit and self._is_scaled and fits_lanes(self.system.rates)

    def _in_lanes(self, arguments: np.ndarray, roughly: bool, results: np.ndarray) -> int:
        """Simulate as an ensemble. Returns how many results stand: those until it turned out stiff."""
        answers, n_intervals = self._run_ensemble(arguments, roughly, results)
        is_cut_short = answers.outcomes == integrators.TOO_MANY_STEPS
        steps = np.where(answers.outcomes == integrators.DONE, answers.steps - 3 * n_intervals, 0) * roughly
        done = 0
        while True:
            # A sign of stiffness is left to the single simulation, which knows what to do about it.
            is_suspect = (is_cut_short[done:] | (steps[done:] > self._usual_steps)) & (self._choice != "explicit")
            count = int(is_suspect.argmax()) if is_suspect.any() else len(is_suspect)
            self._budget.spend(0.0, count)
            self.simulations += count
            self.failures += int((answers.outcomes[done : done + count] != integrators.DONE).sum())
            done += count
            if done == len(arguments):
                return done
            results[done] = self(arguments[done], roughly)
            done += 1
            if self.is_implicit:
                return done

    def _run_ensemble(self, arguments: np.ndarray, roughly: bool, results: np.ndarray) -> tuple[ensemble.Answers, int]:
        dynamics, rates, count = self.dynamics, self._rates, len(arguments)
        values = np.empty((count, dynamics.n_arguments + len(dynamics.constants)))
        values[:, : dynamics.n_arguments], values[:, dynamics.n_arguments :] = arguments, dynamics.constants
        numbers, timelines = self.timelines.many(values)
        n, n_intervals, tolerance = dynamics.n_states, timelines.inputs.shape[1], ROUGH if roughly else TIGHT
        most_steps = _MOST_STEPS[tolerance] + 10 * n_intervals
        if roughly and self._choice != "explicit":
            most_steps = min(int(_PATIENCE * (self._usual_steps + 3 * n_intervals)), most_steps)
        values, inputs = self._with_margins(values, timelines.inputs, tolerance)
        timelines = timelines._replace(inputs=inputs)
        task = ensemble.Task(
            *(values, numbers, *timelines, self._reading_columns - n, dynamics.initial, self._floor, tolerance),
            least_steps=float(_PATH_STEPS if dynamics.paths and not roughly else 0),
            most_steps=most_steps,
            slack=ROUGH if roughly else 0.0,
        )
        answers = ensemble.Answers(results, np.empty(count, dtype=np.int64), np.empty(count, dtype=np.int64))
        workspace = ensemble.workspace(n, n_intervals + 1, len(self._quantities), len(dynamics.paths))
        passes = ensemble.integrate(rates.with_lanes(rates.program), task, workspace, answers)
        overhead = _WORK_PER_ENSEMBLE + _WORK_PER_TIMELINE * (len(timelines.edges) - 1)
        self._budget.spend(overhead + passes * (rates.work_per_pack + 6.0 * n + 30.0))
        if rates.note_runs(LANES * passes, together=True):
            self.system = self.system._replace(rates=rates.program)
        return answers, n_intervals

    def quantities_at(self, values: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By time, the recorded quantities; and the peak of each path."""
        all_times, inputs, places = self.timelines(values).with_stops(values, times)
        record, peaks = self.course(values, all_times, inputs)
        return record[places, self.dynamics.n_unknowns :], peaks.max(axis=0)

    def course(self, values: np.ndarray, times: np.ndarray, inputs: np.ndarray, roughly: bool = False) -> Course:
        """Simulate through ``times``, with each interval's ``inputs`` as places in ``values``."""
        if self._budget.runs_left() < 1:
            self._budget.require()
        if not self._is_scaled and np.isfinite(values).all():
            self._floor[:] = self._floor_for(values, times, inputs)  # once, so that a point keeps its result
            self._is_scaled = True
        tolerance = ROUGH if roughly else CHECK if self.is_checking else TIGHT
        if self._choice == "sundials" or tolerance == CHECK:
            course = self._by_sundials(values, times, inputs, tolerance)
        else:
            course = self._natively(values, times, inputs, tolerance)
        self._budget.spend(_WORK_PER_CALL, 1)
        self.simulations += 1
        self.failures += math.isnan(course.record[-1, 0])
        return course

    def _floor_for(self, values: np.ndarray, times: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Measure the size below which each unknown's error is absolute: tiny states need tiny ones."""
        if self._has_edges:  # a tank that fills and runs dry between two of the times is not tiny
            times, inputs, _ = cut(times, inputs, times[0] + (times[-1] - times[0]) * _GLIMPSES)
        record = self._natively(values, times, inputs, ROUGH).record[:, : len(self._floor)]
        sizes = np.abs(np.nan_to_num(record)).max(axis=0)
        return np.where(sizes > 1e-20, 10 ** np.floor(np.log10(np.clip(0.314 * sizes, 1e-30, 0.314))), _USUAL_FLOOR)

    def _run(
        self,
        values: np.ndarray,
        times: np.ndarray,
        inputs: np.ndarray,
        tolerance: float,
        is_implicit: bool,
        most_steps: float,
    ) -> tuple[Course, int, int]:
        system, dynamics = self.system, self.dynamics
        system.unknowns[: dynamics.n_states] = values[dynamics.initial]
        if len(dynamics.guesses):
            system.unknowns[dynamics.n_states :] = dynamics.guesses
        record = np.empty((len(times), len(self._floor) + len(self._quantities)))
        peaks = np.empty((len(inputs), len(dynamics.paths)))
        least_steps = float(_PATH_STEPS if dynamics.paths and tolerance < ROUGH else 0)
        values, inputs = self._with_margins(values, inputs, tolerance)
        outcome, steps = integrators.integrate(
            system, values, times, inputs, is_implicit, tolerance, least_steps, int(most_steps), record, peaks
        )
        self._budget.spend(steps * self._step_work[is_implicit])
        if self._rates.note_runs(6 * steps) | self._slopes.note_runs(6 * steps * is_implicit):
            self.system = system._replace(rates=self._rates.program, slopes=self._slopes.program)
        return Course(record, peaks), outcome, steps

    def _natively(self, values: np.ndarray, times: np.ndarray, inputs: np.ndarray, tolerance: float) -> Course:
        """Simulate by our integrators. After many explicit steps both are tried, and the cheaper is kept."""
        run = functools.partial(self._run, values, times, inputs, tolerance)
        most_steps = _MOST_STEPS[tolerance] + 10 * len(inputs)
        if self._choice in ("explicit", "implicit") or len(self.dynamics.guesses):
            return run(self.is_implicit, most_steps)[0]
        is_rough = tolerance == ROUGH
        if self.is_implicit:
            course, _, steps = run(True, most_steps)
            if is_rough and self.simulations % _PROBE_PERIOD == 0:
                self.is_implicit = run(False, steps * self._step_work[1] / self._step_work[0])[1] != integrators.DONE
            return course
        usual = self._usual_steps + 3 * len(inputs)
        course, outcome, steps = run(False, min(_PATIENCE * usual, most_steps) if is_rough else most_steps)
        is_cut_short = outcome == integrators.TOO_MANY_STEPS
        if not (is_cut_short or (is_rough and outcome == integrators.DONE and steps > usual)):
            return course
        fair_steps = steps * self._step_work[0] / self._step_work[1]
        other, other_outcome, other_steps = run(True, most_steps if is_cut_short else fair_steps)
        if other_outcome == integrators.DONE and is_rough:
            self.is_implicit = bool(other_steps < fair_steps)
        if not self.is_implicit and is_rough and integrators.DONE in (outcome, other_outcome):
            self._usual_steps = 1.5 * steps
        return other if is_cut_short else course

    def _by_sundials(self, values: np.ndarray, times: np.ndarray, inputs: np.ndarray, tolerance: float) -> Course:
        dynamics = self.dynamics
        guide = np.tile(np.concatenate([values[dynamics.initial], dynamics.guesses]), (len(inputs), 1))
        if len(dynamics.guesses):
            # IDAS seldom finds the algebraic variables after a jump. An empty interval records ours.
            doubled = np.repeat(times, 2)[:-1], np.repeat(inputs, 2, axis=0)
            record = self._natively(values, *doubled, ROUGH if tolerance == ROUGH else TIGHT).record
            guide = record[1::2, : dynamics.n_unknowns]
        floor = self._floor_for(values, times, inputs) if tolerance == CHECK else self._floor.copy()
        # Rounding can defeat the tightest tolerance on a model that is fine, and so can the infinite slope at an edge.
        attempts = [tolerance, 100 * tolerance] if tolerance == CHECK else [tolerance]
        for attempt in attempts + [100 * TIGHT] * (self._has_edges and tolerance < ROUGH):
            key = attempt, floor.tobytes()
            if key not in self._sundials:
                self._sundials[key] = Sundials(dynamics, self._quantities, attempt, floor)
            course = Course(*self._sundials[key].integrate(values, times, inputs, guide, tolerance < ROUGH))
            self._budget.spend(len(inputs) * (_WORK_PER_SUNDIALS_INTERVAL + 50 * len(dynamics.tape)))
            if not math.isnan(course.record[-1, 0]):
                break
        return course
