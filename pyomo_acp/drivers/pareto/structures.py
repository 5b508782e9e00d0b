"""The structures that lie on or near the front, and where each should be tried next.

This is Pareto local search (Paquete and others, 2004) with some slack. A structure that is a little behind on one ray
may lead on another, or be one move away from a structure that does.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.drivers.pareto import rays
from pyomo_acp.drivers.pareto.archive import SAME, Frame, Point
from pyomo_acp.drivers.pareto.continuation import Move
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.runtime.resumable import Resumable

# Lags behind the front, in ranges of the objectives, up to which a structure is followed, counts as close, and leads.
_FOLLOWED, _CLOSE, _LEADING = 0.06, 0.02, 1e-3
_RAYS = {2: 12, 3: 24}  # on which a structure may be tried, by the number of objectives
_BESIDE = 3.0  # times their covering radius, which takes in the next ray on each side
_MOST_MOVES = 40  # from one structure


class Trial(NamedTuple):
    """A local solve along the ray through a reference, which is in the objectives' own units."""

    start: Candidate
    reference: np.ndarray
    branch: int | None  # None after a move


def _lags(places: np.ndarray, front: np.ndarray) -> np.ndarray:
    """For each place, the largest mean gain of a member of the front that is nowhere worse."""
    covers = functools.reduce(np.logical_and, (front[:, k] <= places[:, k, None] + SAME for k in range(front.shape[1])))
    return np.maximum(places.mean(axis=1) - np.where(covers, front.mean(axis=1), np.inf).min(axis=1), 0.0)


def _distances(references: Sequence[np.ndarray], places: np.ndarray, frame: Frame) -> np.ndarray:
    """From the ray through each normalised place to the nearest through a reference."""
    others = rays.ray_through(frame.normalised(np.reshape(references, (-1, places.shape[1]))))
    return np.asarray(rays.distances(rays.ray_through(places), others).min(axis=1, initial=np.inf))


class Structures(Resumable):
    """Keeps the points of each structure, the dominated ones too. A ``front`` is normalised by its ``frame``."""

    def __init__(self, problem: Problem, moved: Callable[[Frame, np.ndarray, Move], np.ndarray | None]) -> None:
        """``moved`` gives a point after a move, or None if the rows rule that out."""
        self._problem, self._moved = problem, moved
        self._points: dict[bytes, list[Point]] = {}
        self._tried: dict[bytes, list[np.ndarray]] = {}  # a point of each ray
        self._moved_from: dict[bytes, list[np.ndarray]] = {}

    @property
    def are_all_moves_tried(self) -> bool:
        """Whether the integers are so few that a structure's moves need not be sampled."""
        problem = self._problem
        return bool(np.minimum(problem.upper - problem.lower, 2)[problem.integer].sum() <= _MOST_MOVES)

    def key(self, point: np.ndarray) -> bytes:
        return (point[self._problem.integer] + 0.0).tobytes()

    def note(self, point: Point) -> None:
        key = self.key(point.candidate.point)
        self._points.setdefault(key, []).append(point)
        self._tried.setdefault(key, []).append(point.values)

    def moves(self, frame: Frame, front: np.ndarray, leaders_only: bool) -> list[Trial]:
        """The neighbours of the closest structure that has new ones, at a place where it has not been moved from."""
        most_lag, near = _LEADING if leaders_only else _CLOSE, self._grid(frame)[1]
        for key, points, places, lags in self._ranked(frame, front, most_lag):
            centres = self._moved_from.setdefault(key, [])
            best = np.flatnonzero(lags <= lags.min() + _LEADING)
            while len(best := best[_distances(centres, places[best], frame) > near]):
                start = points[best[places[best, 0].argmin()]]
                centres.append(start.values)
                if trials := list(self._neighbours(start, frame)):
                    return trials
        return []

    def steps(self, frame: Frame, front: np.ndarray) -> Iterator[Trial]:
        """For each structure that is followed, the rays beside its points on which it has not been tried."""
        grid, radius = self._grid(frame)
        for key, points, places, _ in self._ranked(frame, front, _FOLLOWED):
            yield from self._beside(key, points, places, grid, radius, frame)

    def rivals(self, frame: Frame, front: np.ndarray, designs: Sequence[Point]) -> Iterator[Trial]:
        """For each design, the other structures that are close to the front beside it."""
        for key, points, places, lags in self._ranked(frame, front, _CLOSE):
            others = [each.values for each in designs if self.key(each.candidate.point) != key]
            close = np.flatnonzero(lags <= _CLOSE)
            if others:
                wanted = rays.ray_through(frame.normalised(np.array(others)))
                yield from self._beside(key, [points[k] for k in close], places[close], wanted, _LEADING, frame)

    def _ranked(
        self, frame: Frame, front: np.ndarray, most_lag: float
    ) -> list[tuple[bytes, list[Point], np.ndarray, np.ndarray]]:
        """The structures that come so near, nearest first, with their points, places and lags. Forgets far points."""
        every = [point.values for points in self._points.values() for point in points]
        places = frame.normalised(np.reshape(every, (-1, front.shape[1])))
        lags, ranked, first = _lags(places, front), [], 0
        for key, points in list(self._points.items()):
            own = [k for k in range(first, first + len(points)) if lags[k] <= _FOLLOWED]
            self._points[key], first = [points[k - first] for k in own], first + len(points)
            if not own:
                del self._points[key]
            elif (lag := lags[own].min()) <= most_lag:
                ranked.append((lag, (key, list(self._points[key]), places[own], lags[own])))
        return [each for _, each in sorted(ranked, key=lambda pair: pair[0])]

    @staticmethod
    def _grid(frame: Frame) -> tuple[np.ndarray, float]:
        return rays.spread(len(frame.ideal), _RAYS[len(frame.ideal)])

    def _beside(
        self, key: bytes, points: Sequence[Point], places: np.ndarray, wanted: np.ndarray, near: float, frame: Frame
    ) -> Iterator[Trial]:
        """Trials on the wanted rays that lie beside one of the points, unless one so ``near`` has been tried."""
        distances = rays.distances(wanted, rays.ray_through(places))
        is_beside = distances.min(axis=1) <= _BESIDE * self._grid(frame)[1]
        for ray in np.flatnonzero(is_beside & (_distances(self._tried[key], wanted, frame) > near)).tolist():
            nearest = distances[ray].argmin()
            reference = frame.original(wanted[ray] + places[nearest].mean())
            self._tried[key].append(reference)
            yield Trial(points[nearest].candidate, reference, points[nearest].branch)

    def _neighbours(self, start: Point, frame: Frame) -> Iterator[Trial]:
        """Each change of one integer by one that leads to a structure which has not been tried near this ray."""
        problem, levels = self._problem, start.candidate.point
        moves = [(j, step) for j in np.flatnonzero(problem.integer).tolist() for step in (-1, 1)]
        moves = [(j, step) for j, step in moves if problem.lower[j] <= levels[j] + step <= problem.upper[j]]
        ray, near = rays.ray_through(frame.normalised(start.values)[None]), self._grid(frame)[1]
        for k in np.random.default_rng(start.number).permutation(len(moves))[:_MOST_MOVES].tolist():
            point = self._moved(frame, levels, Move(*moves[k]))
            if point is not None and _distances(self._tried.get(self.key(point), []), ray, frame)[0] > near:
                self._tried.setdefault(self.key(point), []).append(start.values)
                yield Trial(dataclasses.replace(start.candidate, point=point), start.values, None)

    def state(self) -> dict[str, Any]:
        points = {key: list(map(tuple, own)) for key, own in self._points.items()}
        return {"points": points, "tried": self._tried, "moved_from": self._moved_from}

    def restore(self, state: dict[str, Any]) -> None:
        self._points = {key: [Point(*fields) for fields in own] for key, own in state["points"].items()}
        self._tried, self._moved_from = state["tried"], state["moved_from"]
