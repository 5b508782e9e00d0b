"""Local solves of a problem with a simulation: Newton steps on its collocation, judged by the simulator.

The collocation only has to point the way. Its errors in the readings and paths are measured and put
into the bounds of the next solve, and its mesh is refined where they are large.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.problem.problem import Candidate, Multipliers, Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.composite import Composite
from pyomo_acp.subsolvers.local_solver import CAUTIOUS, NEARBY, LocalSolver, Tuning
from pyomo_acp.subsolvers.nlp.solver import NlpSolver
from pyomo_acp.subsolvers.simulation.simulator import Simulator
from pyomo_acp.subsolvers.simulation.timeline import Timeline
from pyomo_acp.subsolvers.transcription import Transcription

_FIRST_ELEMENTS = 20  # over the horizon
_MOST_REFINEMENTS = 4  # of one mesh
_MOST_PARTS = 4  # into which one refinement splits an element
_MOST_ELEMENTS = 300  # beyond two for each interval
_MOST_CORRECTIONS = 8  # solves that correct for the measured errors
_MOST_KEPT = 20  # meshes
_PATH_ACCURACY = 1e-4  # the relative violation between the points that a mesh may leave
_ACCURACY = 3e-4  # of the objective. What it costs in the optimum is of second order.
_CONTENDER = 0.02  # a solve that ends this near the best is worth a finer mesh
_BACKOFF = 1.2  # times a path's violation, by which its bound is moved in
_WARM = Tuning(barrier=1e-7, penalty=1e3, margin=1e-6)
_WORK_PER_NODE = 3000.0


class _Grid(NamedTuple):
    transcription: Transcription
    solver: NlpSolver
    refinements: int
    timeline: Timeline


def _split(mesh: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), mesh)


class CollocationSolver(LocalSolver):
    """Solves the collocation NLP from a simulated start, with mesh refinement and defect correction."""

    SAVED = (*LocalSolver.SAVED, "_best")

    def __init__(
        self,
        problem: Problem,
        composite: Composite,
        simulator: Simulator,
        budget: Budget,
        tolerance: float,
        make_solver: Callable[[Problem], NlpSolver],
    ) -> None:
        self._problem, self._composite, self._simulator = problem, composite, simulator
        self._budget, self._tolerance, self._make_solver = budget, tolerance, make_solver
        self._call, self._dynamics = problem.calls[0], simulator.dynamics
        self._grids: dict[bytes, _Grid] = {}
        self._best = math.inf

    def evaluate(self, point: np.ndarray) -> Candidate:
        return self._composite(point)

    def screen(self, start: np.ndarray, region: Region, tuning: Tuning) -> Candidate:
        start = np.clip(np.nan_to_num(start), region.lower, region.upper)
        for partition in self._problem.partitions:
            start[partition] = np.sort(start[partition])
        here = self._composite(start, roughly=True)
        if (region.lower == region.upper)[~self._problem.is_result].all() or not np.isfinite(self._values(here)).all():
            return self.evaluate(start)
        before = self._budget.own_work
        found = self._solve(here, region, tuning)
        self.solves += 1
        self.work += self._budget.own_work - before
        if found.violation <= self._tolerance and not (found.point % 1)[self._problem.integer].any():
            self._best = min(self._best, found.objective)
        return found

    def settle(self, start: np.ndarray, region: Region, tuning: Tuning | None, most_iterations: int) -> Candidate:
        return self.screen(start, region, CAUTIOUS if tuning is None else _WARM)

    def state(self) -> dict[str, Any]:
        grids = [
            (grid.timeline, grid.transcription.mesh, grid.refinements, grid.solver.state())
            for grid in self._grids.values()
        ]
        return super().state() | {"grids": grids}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._grids = {}
        for timeline, mesh, refinements, solver in state["grids"]:
            self._new_grid(timeline, mesh, refinements).solver.restore(solver)

    def _values(self, candidate: Candidate) -> np.ndarray:
        return self._dynamics.values(self._composite.arguments(candidate.point, self._call))

    def _grid(self, timeline: Timeline, values: np.ndarray) -> _Grid:
        grid = self._grids.get(timeline.edges.tobytes())
        if grid is not None:
            return grid
        times = values[timeline.edges]
        moves = (timeline.edges < self._dynamics.n_arguments).any()
        shares = np.full(len(times) - 1, 1 / (len(times) - 1)) if moves else np.diff(times) / (times[-1] - times[0])
        counts = np.maximum(np.ceil(_FIRST_ELEMENTS * shares - 1e-6), 1).astype(int)
        return self._new_grid(timeline, _split(np.arange(len(times)), counts), 0)

    def _new_grid(self, timeline: Timeline, mesh: np.ndarray, refinements: int) -> _Grid:
        transcription = Transcription(self._problem, self._call, self._dynamics, timeline, mesh, self._budget)
        self._budget.spend(_WORK_PER_NODE * len(transcription.problem.tape))
        if len(self._grids) >= _MOST_KEPT:
            del self._grids[next(iter(self._grids))]
        grid = _Grid(transcription, self._make_solver(transcription.problem), refinements, timeline)
        self._grids[timeline.edges.tobytes()] = grid
        return grid

    def _lifted(self, candidate: Candidate, timeline: Timeline, transcription: Transcription) -> np.ndarray:
        """The point with its simulated course. Where the simulation fails, the last good values go on."""
        dynamics, values = self._dynamics, self._values(candidate)
        stops = transcription.times(values, np.append(0.0, transcription.point_positions()))
        times, inputs, places = timeline.with_stops(values, stops)
        course = self._simulator.course(values, times, inputs, roughly=True).record[places, : dynamics.n_unknowns]
        is_good = (np.abs(course) < 1e12).all(axis=1)
        if not is_good[0]:
            course[0] = np.concatenate([values[dynamics.initial], dynamics.guesses])
        course = course[np.maximum.accumulate(np.arange(len(course)) * is_good)]
        return np.concatenate([np.nan_to_num(candidate.point), course.ravel()[dynamics.n_states :]])

    def _peaks(self, candidate: Candidate, timeline: Timeline, transcription: Transcription) -> np.ndarray:
        """The simulated peak of each path, by element and path."""
        if not (candidate.point[self._call.results[len(self._dynamics.reading_stops) :]] > 0.1 * self._tolerance).any():
            return np.zeros((len(transcription.mesh) - 1, len(self._dynamics.paths)))
        values = self._values(candidate)
        times, inputs, places = timeline.with_stops(values, transcription.times(values, transcription.mesh))
        peaks = np.nan_to_num(self._simulator.course(values, times, inputs).peaks)
        return np.maximum.reduceat(peaks, np.minimum(places[:-1], len(peaks) - 1))

    def _finer(self, grid: _Grid, timeline: Timeline, true: Candidate, solved: Candidate) -> _Grid | None:
        """A grid in which the elements that cause the errors are split, or None if those do not matter."""
        transcription = grid.transcription
        size = abs(solved.objective) + 1e-6
        n = self._dynamics.n_unknowns
        is_contender = min(true.objective, solved.objective) < self._best + _CONTENDER * size
        if grid.refinements >= _MOST_REFINEMENTS or solved.multipliers is None or not is_contender:
            return None
        if true.objective == math.inf:
            return None
        lifted = self._lifted(true, timeline, transcription)
        sizes = np.abs(lifted[len(true.point) + len(self._dynamics.guesses) :]).reshape(-1, n).max(axis=0) + 1e-12
        path_sizes = np.array([sizes[path.state] if path.state >= 0 else 1.0 for path in self._dynamics.paths])
        path_errors = (self._peaks(true, timeline, transcription) / path_sizes).max(axis=1, initial=0.0)
        parts = np.sqrt(path_errors / _PATH_ACCURACY) * (path_errors > 3 * _PATH_ACCURACY)
        readings, prices = self._call.results[: len(self._dynamics.reading_stops)], solved.multipliers.rows
        error = np.abs(prices[transcription.links]) @ np.abs(true.point[readings] - solved.point[readings])
        if error > _ACCURACY * size:
            # How badly the simulated course fits each element's equations, times what those are worth.
            levels = np.nan_to_num(grid.solver.evaluate(lifted).levels)
            shares = np.abs(transcription.equation_levels(levels * prices).sum(axis=(1, 2))) + 1e-300
            parts = np.maximum(parts, (shares / shares.mean() * error / (0.3 * _ACCURACY * size)) ** 0.25)
        counts = np.clip(np.round(parts), 1, _MOST_PARTS).astype(int)
        if counts.sum() == len(counts) or counts.sum() > _MOST_ELEMENTS + 2 * len(timeline.edges):
            return None
        return self._new_grid(timeline, _split(transcription.mesh, counts), grid.refinements + 1)

    def _solve(self, here: Candidate, region: Region, tuning: Tuning) -> Candidate:
        n = self._problem.n_variables
        timeline = self._simulator.timelines(self._values(here))
        finer: _Grid | None = self._grid(timeline, self._values(here))
        while finer is not None:
            grid = finer
            start = self._lifted(here, timeline, grid.transcription)
            solved = grid.solver.screen(start, grid.transcription.region(region), tuning)
            here = self.evaluate(solved.point[:n])
            tuning = NEARBY
            finer = self._finer(grid, timeline, here, solved)
        transcription, readings = grid.transcription, self._call.results[: len(self._dynamics.reading_stops)]
        defects = np.zeros(len(readings))
        backoffs = np.zeros((len(transcription.mesh) - 1, len(self._dynamics.paths)))
        for _ in range(_MOST_CORRECTIONS):
            if not (solved.violation <= self._tolerance and 0.3 * self._tolerance < here.violation < math.inf):
                break
            defects += here.point[readings] - solved.point[readings]
            peaks = self._peaks(here, timeline, transcription)
            backoffs += np.where(peaks > 0.1 * self._tolerance, _BACKOFF * peaks + self._tolerance, 0.0)
            solved = grid.solver.screen(solved.point, transcription.region(region, defects, backoffs), _WARM)
            here = self.evaluate(solved.point[:n])
        if solved.multipliers is None or here.violation > self._tolerance:
            return here
        multipliers = Multipliers(solved.multipliers.rows[: self._problem.n_rows], solved.multipliers.variables[:n])
        return dataclasses.replace(here, converged=True, multipliers=multipliers)
