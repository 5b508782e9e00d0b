"""The feasible points that no other dominates. Every objective is minimised here."""

from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.resumable import Resumable

SAME = 1e-4  # of each objective's range; points that are nearer count as one
# A point that gains this little in one objective for each unit that it loses in another counts as dominated.
_LEAST_TRADE_OFF = 1e-4
_NOISE = 1e-7  # of an objective's size; a smaller range is a solver's inaccuracy
_ZERO = 1e-6
_RESCALINGS = 2


class Point(NamedTuple):
    values: np.ndarray  # of the objectives
    candidate: Candidate
    number: int
    branch: int  # shared by the points that local solves lead to from one another


class Frame(NamedTuple):
    """Maps objectives to a cube in which the front reaches from 0 to 1."""

    ideal: np.ndarray
    span: np.ndarray

    @classmethod
    def around(cls, values: np.ndarray, usual: np.ndarray | float = 0.0) -> "Frame":
        """The ``usual`` size of an objective tells a tiny one from what a solver has left of a zero."""
        span, size = np.ptp(values, axis=0), np.abs(values).max(axis=0)
        is_zero = size < _ZERO * np.minimum(usual, 1.0)
        span = np.where(is_zero, usual, span)
        return cls(values.min(axis=0), np.where(span > _NOISE * size, span, np.maximum(size, 1.0)))

    def normalised(self, values: np.ndarray) -> np.ndarray:
        return (values - self.ideal) / self.span

    def original(self, normalised: np.ndarray) -> np.ndarray:
        return self.ideal + self.span * normalised

    def is_near(self, other: "Frame", tolerance: float) -> bool:
        corners = self.normalised(np.array([other.ideal, other.ideal + other.span]))
        return bool((np.abs(corners - [[0.0], [1.0]]) <= tolerance).all())


def is_dominated(values: np.ndarray) -> np.ndarray:
    """For each row, whether another is nowhere higher. Of equal rows, the first counts as the better."""
    covers = np.ones((len(values), len(values)), dtype=bool)
    for column in values.T:
        covers &= column[:, None] <= column
    return np.asarray((covers & ~np.tril(covers.T)).any(axis=0))


class Archive(Resumable):
    """``front`` leaves out the points that only a negligible gain keeps from being dominated."""

    def __init__(self) -> None:
        self._points: list[Point] = []
        self._count = 0
        self.usual: np.ndarray | float = 0.0  # the objectives' sizes
        self.front: list[Point] = []
        self.values = np.zeros((0, 0))  # of the front, by point
        self.frame = Frame(np.zeros(0), np.ones(0))  # around those

    def add(self, values: np.ndarray, candidate: Candidate, branch: int | None) -> Point:
        """Offer a point, of a new branch unless one is given. Returns it, or the member that it is the same as."""
        self._count += 1
        point = Point(values, candidate, self._count, self._count if branch is None else branch)
        if len(self.front) > 1:
            distances = np.abs((self.values - values) / self.frame.span).max(axis=1)
            if distances.min() <= SAME:
                return self.front[distances.argmin()]
        if not (self.front and (self.values <= values).all(axis=1).any()):
            self._keep([*self._points, point])
        return point

    def discard(self, point: Point) -> None:
        self._keep([each for each in self._points if each.number != point.number])

    def merge(self, branch: int, other: int) -> None:
        """Note that two branches are one."""
        if branch != other:
            low, high = sorted((branch, other))
            self._keep([each._replace(branch=low) if each.branch == high else each for each in self._points])

    def _keep(self, points: list[Point]) -> None:
        if not points:
            self._points, self.front, self.values = [], [], np.zeros((0, 0))
            return
        values = np.array([each.values for each in points])
        kept = shown = np.flatnonzero(~is_dominated(values))
        for _ in range(_RESCALINGS):  # a point that is left out may have set the range
            scaled = Frame.around(values[shown], self.usual).normalised(values[shown])
            shown = shown[~is_dominated(scaled + _LEAST_TRADE_OFF * scaled.sum(axis=1, keepdims=True))]
        self._points, self.front, self.values = [points[k] for k in kept], [points[k] for k in shown], values[shown]
        self.frame = Frame.around(self.values, self.usual)

    def state(self) -> dict[str, Any]:
        return {"points": list(map(tuple, self._points)), "count": self._count, "usual": self.usual}

    def restore(self, state: dict[str, Any]) -> None:
        self._count, self.usual = state["count"], state["usual"]
        self._keep([Point(*fields) for fields in state["points"]])
