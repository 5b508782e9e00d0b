"""Local solves of a problem with a simulation: Newton steps on its collocation, judged by the simulator.

The collocation only has to point the way. Its errors in the readings and paths are measured and put
into the bounds of the next solve, and its mesh is refined where they are large.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.problem.calls import Call
from pyomo_acp.problem.problem import Candidate, Multipliers, Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.composite import Composite
from pyomo_acp.subsolvers.local_solver import CAUTIOUS, NEARBY, LocalSolver, Tuning
from pyomo_acp.subsolvers.nlp.solver import NlpSolver
from pyomo_acp.subsolvers.shooting import shoot
from pyomo_acp.subsolvers.simulation.edges import has_edges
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
    """The collocation of all the simulations. Each transcription extends the problem of the one before."""

    transcriptions: list[Transcription]
    solver: NlpSolver
    refinements: int


def _split(mesh: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), mesh)


def _key(timelines: Sequence[Timeline]) -> bytes:
    return b"".join(timeline.edges.tobytes() for timeline in timelines)


class _Simulation:
    """One simulation of the problem, and what it says about its collocation."""

    def __init__(self, call: Call, simulator: Simulator, composite: Composite, tolerance: float) -> None:
        self.call, self.dynamics, self._simulator = call, simulator.dynamics, simulator
        self._composite, self._tolerance = composite, tolerance
        self.readings, self._peaks = np.split(call.results, [len(self.dynamics.reading_stops)])

    def values(self, candidate: Candidate) -> np.ndarray:
        return self.dynamics.values(self._composite.arguments(candidate.point, self.call))

    def timeline(self, candidate: Candidate) -> Timeline:
        return self._simulator.timelines(self.values(candidate))

    def first_mesh(self, candidate: Candidate, timeline: Timeline) -> np.ndarray:
        times = self.values(candidate)[timeline.edges]
        moves = (timeline.edges < self.dynamics.n_arguments).any()
        shares = np.full(len(times) - 1, 1 / (len(times) - 1)) if moves else np.diff(times) / (times[-1] - times[0])
        counts = np.maximum(np.ceil(_FIRST_ELEMENTS * shares - 1e-6), 1).astype(int)
        return _split(np.arange(len(times)), counts)

    def course(self, candidate: Candidate, transcription: Transcription) -> np.ndarray:
        """The transcription's own variables, by simulation. Where that fails, the last good values go on."""
        dynamics, values = self.dynamics, self.values(candidate)
        stops = transcription.times(values, np.append(0.0, transcription.point_positions()))
        times, inputs, places = transcription.timeline.with_stops(values, stops)
        course = self._simulator.course(values, times, inputs, roughly=True).record[places, : dynamics.n_unknowns]
        is_good = (np.abs(course) < 1e12).all(axis=1)
        if not is_good[0]:
            course[0] = np.concatenate([values[dynamics.initial], dynamics.guesses])
        course = course[np.maximum.accumulate(np.arange(len(course)) * is_good)]
        return course.ravel()[dynamics.n_states :]

    def peaks(self, candidate: Candidate, transcription: Transcription) -> np.ndarray:
        """The simulated peak of each path, by element and path."""
        if not (candidate.point[self._peaks] > 0.1 * self._tolerance).any():
            return np.zeros((len(transcription.mesh) - 1, len(self.dynamics.paths)))
        values = self.values(candidate)
        edges = transcription.times(values, transcription.mesh)
        times, inputs, places = transcription.timeline.with_stops(values, edges)
        peaks = np.nan_to_num(self._simulator.course(values, times, inputs).peaks)
        return np.maximum.reduceat(peaks, np.minimum(places[:-1], len(peaks) - 1))

    def parts_for_paths(self, true: Candidate, transcription: Transcription, course: np.ndarray) -> np.ndarray:
        """Into how many parts to split each element, for the paths to hold between its points."""
        dynamics = self.dynamics
        sizes = np.abs(course[len(dynamics.guesses) :]).reshape(-1, dynamics.n_unknowns).max(axis=0) + 1e-12
        path_sizes = np.array([sizes[path.state] if path.state >= 0 else 1.0 for path in dynamics.paths])
        errors = (self.peaks(true, transcription) / path_sizes).max(axis=1, initial=0.0)
        return np.asarray(np.sqrt(errors / _PATH_ACCURACY) * (errors > 3 * _PATH_ACCURACY))


class CollocationSolver(LocalSolver):
    """Solves the collocation NLP from a simulated start, with mesh refinement and defect correction."""

    SAVED = (*LocalSolver.SAVED, "_best")

    def __init__(
        self,
        problem: Problem,
        composite: Composite,
        simulators: Sequence[Simulator],
        budget: Budget,
        tolerance: float,
        make_solver: Callable[[Problem], NlpSolver],
    ) -> None:
        self._problem, self._composite = problem, composite
        self._budget, self._tolerance, self._make_solver = budget, tolerance, make_solver
        pairs = zip(problem.calls, simulators, strict=True)
        self._simulations = [_Simulation(call, simulator, composite, tolerance) for call, simulator in pairs]
        self._grids: dict[bytes, _Grid] = {}
        self._best = math.inf

    def evaluate(self, point: np.ndarray) -> Candidate:
        return self._composite(point)

    def screen(self, start: np.ndarray, region: Region, tuning: Tuning) -> Candidate:
        start = np.clip(np.nan_to_num(start), region.lower, region.upper)
        for partition in self._problem.partitions:
            start[partition] = np.sort(start[partition])
        here = self._composite(start, roughly=True)
        is_fixed = (region.lower == region.upper)[~self._problem.is_result].all()
        if is_fixed or not all(np.isfinite(each.values(here)).all() for each in self._simulations):
            return self.evaluate(start)
        before = self._budget.own_work
        found = self._solve(here, region, tuning)
        self.solves += 1
        self.work += self._budget.own_work - before
        if found.violation <= self._tolerance and not (found.point % 1)[self._problem.integer].any():
            self._best = min(self._best, found.objective)
        return found

    def settle(self, start: np.ndarray, region: Region, tuning: Tuning | None, most_iterations: int) -> Candidate:
        """Like ``screen``. Where that fails and a state can reach the edge of a root's domain, go on by shooting."""
        found = self.screen(start, region, CAUTIOUS if tuning is None else _WARM)
        is_free = (region.lower < region.upper) & ~self._problem.is_result
        is_done = found.converged or self._budget.exhausted() or not is_free.any()
        if is_done or not (any(has_edges(each.dynamics) for each in self._simulations)):
            return found
        first = self.evaluate(np.clip(np.nan_to_num(start), region.lower, region.upper))
        best = min(found, first, key=lambda each: each.rank(self._tolerance))
        return (
            shoot(self._problem, self._composite, best, region, self._tolerance) if best.objective < math.inf else found
        )

    def state(self) -> dict[str, Any]:
        grids = [
            ([each.timeline for each in parts], [each.mesh for each in parts], refinements, solver.state())
            for parts, solver, refinements in self._grids.values()
        ]
        return super().state() | {"grids": grids}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._grids = {}
        for timelines, meshes, refinements, solver in state["grids"]:
            if isinstance(timelines, Timeline):  # as release 0.1.0 saved it
                timelines, meshes = [timelines], [meshes]
            self._new_grid(timelines, meshes, refinements).solver.restore(solver)

    def _grid(self, here: Candidate) -> _Grid:
        timelines = [each.timeline(here) for each in self._simulations]
        if _key(timelines) in self._grids:
            return self._grids[_key(timelines)]
        meshes = [each.first_mesh(here, timeline) for each, timeline in zip(self._simulations, timelines, strict=True)]
        return self._new_grid(timelines, meshes, 0)

    def _new_grid(self, timelines: Sequence[Timeline], meshes: Sequence[np.ndarray], refinements: int) -> _Grid:
        problem, transcriptions = self._problem, []
        for each, timeline, mesh in zip(self._simulations, timelines, meshes, strict=True):
            transcriptions.append(Transcription(problem, each.call, each.dynamics, timeline, mesh, self._budget))
            problem = transcriptions[-1].problem
            self._budget.spend(_WORK_PER_NODE * len(problem.tape))
        if len(self._grids) >= _MOST_KEPT:
            del self._grids[next(iter(self._grids))]
        grid = self._grids[_key(timelines)] = _Grid(transcriptions, self._make_solver(problem), refinements)
        return grid

    def _pairs(self, grid: _Grid) -> list[tuple[_Simulation, Transcription]]:
        return list(zip(self._simulations, grid.transcriptions, strict=True))

    def _finer(self, grid: _Grid, true: Candidate, solved: Candidate) -> _Grid | None:
        """A grid in which the elements that cause the errors are split, or None if those do not matter."""
        size = abs(solved.objective) + 1e-6
        is_contender = min(true.objective, solved.objective) < self._best + _CONTENDER * size
        if grid.refinements >= _MOST_REFINEMENTS or solved.multipliers is None or not is_contender:
            return None
        if true.objective == math.inf:
            return None
        courses = [each.course(true, transcription) for each, transcription in self._pairs(grid)]
        prices, meshes = solved.multipliers.rows, []
        for (each, transcription), course in zip(self._pairs(grid), courses, strict=True):
            parts = each.parts_for_paths(true, transcription, course)
            misses = np.abs(true.point[each.readings] - solved.point[each.readings])
            error = np.abs(prices[transcription.links]) @ misses
            if error > _ACCURACY * size:
                # How badly the simulated course fits each element's equations, times what those are worth.
                lifted = np.concatenate([np.nan_to_num(true.point), *courses])
                levels = np.nan_to_num(grid.solver.evaluate(lifted).levels)
                shares = np.abs(transcription.equation_levels(levels * prices).sum(axis=(1, 2))) + 1e-300
                parts = np.maximum(parts, (shares / shares.mean() * error / (0.3 * _ACCURACY * size)) ** 0.25)
            counts = np.clip(np.round(parts), 1, _MOST_PARTS).astype(int)
            has_room = counts.sum() <= _MOST_ELEMENTS + 2 * len(transcription.timeline.edges)
            meshes.append(_split(transcription.mesh, counts) if has_room else transcription.mesh)
        if all(len(mesh) == len(each.mesh) for mesh, each in zip(meshes, grid.transcriptions, strict=True)):
            return None
        return self._new_grid([each.timeline for each in grid.transcriptions], meshes, grid.refinements + 1)

    def _solve(self, here: Candidate, region: Region, tuning: Tuning) -> Candidate:
        n = self._problem.n_variables
        finer: _Grid | None = self._grid(here)
        while finer is not None:
            grid, bounds, start = finer, region, [np.nan_to_num(here.point)]
            for each, transcription in self._pairs(grid):
                start.append(each.course(here, transcription))
                bounds = transcription.region(bounds)
            solved = grid.solver.screen(np.concatenate(start), bounds, tuning)
            here = self.evaluate(solved.point[:n])
            tuning = NEARBY
            finer = self._finer(grid, here, solved)
        defects = np.zeros(n)
        backoffs = [np.zeros((len(part.mesh) - 1, len(each.dynamics.paths))) for each, part in self._pairs(grid)]
        for _ in range(_MOST_CORRECTIONS):
            if not (solved.violation <= self._tolerance and 0.3 * self._tolerance < here.violation < math.inf):
                break
            defects += here.point - solved.point[:n]
            bounds = region
            for (each, transcription), backoff in zip(self._pairs(grid), backoffs, strict=True):
                peaks = each.peaks(here, transcription)
                backoff[:] += np.where(peaks > 0.1 * self._tolerance, _BACKOFF * peaks + self._tolerance, 0.0)
                bounds = transcription.region(bounds, defects[each.readings], backoff)
            solved = grid.solver.screen(solved.point, bounds, _WARM)
            here = self.evaluate(solved.point[:n])
        if solved.multipliers is None or here.violation > self._tolerance:
            return here
        multipliers = Multipliers(solved.multipliers.rows[: self._problem.n_rows], solved.multipliers.variables[:n])
        return dataclasses.replace(here, converged=True, multipliers=multipliers)
