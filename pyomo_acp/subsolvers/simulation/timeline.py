"""Cut the horizon at every breakpoint and stop, so that the equations are smooth within each interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.problem.dynamics import Dynamics

_MOST_KEPT = 200  # timelines


def position_in(build: TapeBuilder, start: int, end: int, time: int) -> int:
    """The share of a segment that has passed."""
    width = build.apply(Op.ADD, build.apply(Op.SUB, end, start), build.constant(1e-30))  # a segment may be empty
    return build.apply(Op.DIV, build.apply(Op.SUB, time, start), width)


def interval_tape(dynamics: Dynamics, outputs: Sequence[int]) -> Tape:
    """Some of the system's outputs, from the time, the unknowns and one row of ``Timeline.inputs``."""
    build = TapeBuilder()
    inputs = [build.input() for _ in range(1 + dynamics.n_unknowns)]
    time, given = inputs[0], inputs[1:]
    for profile in dynamics.profiles:
        start, end, *parameters = (build.input() for _ in range(1 + profile.shape.n_inputs))
        inputs += [start, end, *parameters]
        given += build.call(profile.shape, [position_in(build, start, end, time), *parameters])
    results = build.call(dynamics.tape, given)
    return build.finish(inputs, [results[k] for k in outputs])


def cut(own: np.ndarray, inputs: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times and inputs with more cuts, and the position of each new stop among those times."""
    times = np.union1d(own, stops)
    intervals = np.searchsorted(own, times[:-1], side="right") - 1
    return times, inputs[intervals], np.searchsorted(times, stops)


class Timeline(NamedTuple):
    """The intervals of the horizon, for one order of the breakpoints."""

    edges: np.ndarray  # places in values, in order of time
    inputs: np.ndarray  # by interval, the places of each profile's segment: start, end and parameters
    reading_edges: np.ndarray  # by reading, its position in edges

    def with_stops(self, values: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return cut(values[self.edges], self.inputs, stops)


class Timelines:
    """Gives a point's timeline. Breakpoints that are decisions can pass each other, and each order has its own."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        first, last = dynamics.stops[0], dynamics.stops[-1]
        inner = np.unique(np.concatenate([dynamics.stops, *(profile.breakpoints for profile in dynamics.profiles)]))
        self._edges = np.concatenate([[first], inner[(inner != first) & (inner != last)], [last]])
        self._moves = bool((inner < dynamics.n_arguments).any())
        self._kept: dict[bytes, Timeline] = {}

    def __call__(self, values: np.ndarray) -> Timeline:
        if self._kept and not self._moves:
            return next(iter(self._kept.values()))
        edges = self._edges[np.argsort(values[self._edges], kind="stable")]
        key = edges.tobytes()
        if key not in self._kept:
            if len(self._kept) >= _MOST_KEPT:
                self._kept.clear()
            self._kept[key] = self._timeline(edges, len(values))
        return self._kept[key]

    def many(self, values: np.ndarray) -> tuple[np.ndarray, Timeline]:
        """By row of ``values``, the number of its timeline; and those timelines, stacked."""
        if not self._moves:
            return np.zeros(len(values), dtype=np.int64), Timeline(*(np.array([part]) for part in self(values[0])))
        orders = np.argsort(values[:, self._edges], axis=1, kind="stable")
        _, firsts, numbers = np.unique(orders, axis=0, return_index=True, return_inverse=True)
        timelines = [self(values[first]) for first in firsts]
        return numbers.ravel(), Timeline(*map(np.array, zip(*timelines, strict=True)))

    def _timeline(self, edges: np.ndarray, n_values: int) -> Timeline:
        position = np.zeros(n_values, dtype=np.int64)
        position[edges] = np.arange(len(edges))
        intervals = np.arange(len(edges) - 1)
        columns = [np.zeros((len(intervals), 0), dtype=np.int64)]
        for profile in self._dynamics.profiles:
            cuts = np.concatenate([[0], np.sort(position[profile.breakpoints]), [len(intervals)]])
            segments = np.searchsorted(cuts, intervals, side="right") - 1
            columns += [edges[cuts[segments], None], edges[cuts[segments + 1], None], profile.table[segments]]
        return Timeline(edges, np.hstack(columns), position[self._dynamics.reading_stops])
