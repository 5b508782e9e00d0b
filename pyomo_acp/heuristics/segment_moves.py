"""Move the segments of an adaptive profile from where they do least to where a short pulse does most.

A local solve can shrink a segment to nothing, but cannot bring it back elsewhere. The gain of a pulse is the switching
function of the maximum principle, measured by simulation.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.move_heuristic import MoveHeuristic
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.problem.incumbent import differ
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.subsolvers.local_solver import AFTER_BRANCHING

_PULSE = 0.08  # of the mean length of a segment
_PULSES_PER_SEGMENT = 4  # places that are tried
_SOLVED = 2  # of each sort of move
_SAME_OBJECTIVE = 1e-9


class _Segments(NamedTuple):
    """A profile, in the user's units. It may have fewer segments than there are variables for."""

    edges: np.ndarray
    rows: np.ndarray  # by segment: its element, if there is a choice, and its parameters

    def without(self, segment: int, is_taken_by_next: bool) -> "_Segments":
        return _Segments(np.delete(self.edges, segment + is_taken_by_next), np.delete(self.rows, segment, axis=0))

    def removals(self) -> list["_Segments"]:
        count = len(self.rows)
        return [self.without(k + side, not side) for k in range(count - 1) for side in (0, 1)]

    def cut_at(self, time: float) -> "_Segments":
        """With the segment at this time in two."""
        k = int(np.clip(self.edges.searchsorted(time, side="right"), 1, len(self.rows)))
        return _Segments(np.insert(self.edges, k, time), np.insert(self.rows, k, self.rows[k - 1], axis=0))

    def with_pulse(self, start: float, end: float, row: np.ndarray) -> "_Segments":
        """With a pulse inside one segment, which takes one more where it touches an edge, and otherwise two."""
        result = _Segments(self.edges, self.rows.copy())
        for time in {start, end}.difference(self.edges.tolist()):
            result = result.cut_at(time)
        result.rows[result.edges.searchsorted(start, side="right") - 1] = row
        return result


class _Layout(NamedTuple):
    """The variables of one adaptive profile."""

    breakpoints: np.ndarray
    table: np.ndarray  # by segment and parameter


def _layouts(problem: Problem) -> Iterator[_Layout]:
    firsts = {int(partition[0]) for partition in problem.partitions}
    for call in problem.calls:
        if not isinstance(dynamics := call.source, Dynamics):
            continue
        for profile in dynamics.profiles:
            places = np.concatenate([profile.breakpoints, profile.table.ravel()])
            if not (len(profile.breakpoints) and profile.table.size and (places < dynamics.n_arguments).all()):
                continue
            nodes = problem.tape.outputs[1 + call.arguments[places]]
            sources = [problem.tape.sources(node) for node in nodes[:, None]]
            if all(len(each) == 1 for each in sources) and min(sources[0]) in firsts:
                breakpoints, table = np.split(np.array([min(each) for each in sources]), [len(profile.breakpoints)])
                yield _Layout(breakpoints, table.reshape(profile.table.shape))


class SegmentMoves(MoveHeuristic[np.ndarray]):
    """A move is the point that a local solve starts from."""

    SAVED = (*MoveHeuristic.SAVED, "_visited")
    name, centres = "segment moves", 2

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert context.problem.tolerances is not None
        self._layouts = list(_layouts(context.problem))
        self._factors = context.problem.tolerances.applied.variables
        self._visited: list[tuple[float, float]] = []  # ranks, since many points stand for one profile

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.options.polish and bool(context.problem.partitions) and any(_layouts(context.problem))

    def _is_visited(self, centre: Candidate) -> bool:
        incumbent = self.context.incumbent
        return not all(differ(centre.rank(incumbent.tolerance), rank, incumbent.notable) for rank in self._visited)

    def _visit(self, centre: Candidate) -> list[np.ndarray]:
        self._visited.append(centre.rank(self.context.incumbent.tolerance))
        sorts = [sort for layout in self._layouts for sort in self._moves_of(centre.point, layout)]
        return [sort[k] for k in range(_SOLVED) for sort in sorts if k < len(sort)][::-1]

    def _try(self, move: np.ndarray) -> None:
        self.context.subnlp.solve(move, self.found_by, tuning=AFTER_BRANCHING, is_new=True)

    def _moves_of(self, point: np.ndarray, layout: _Layout) -> Iterator[list[np.ndarray]]:
        """For each sort of move, the best: a pulse at an edge, a pulse inside a segment, and a segment cut in two."""
        problem, first = self.context.problem, layout.breakpoints[0]
        edges = np.concatenate([[problem.lower[first]], np.sort(point[layout.breakpoints]), [problem.upper[first]]])
        whole = _Segments(edges, point[layout.table] / self._factors[layout.table])
        width = _PULSE * (edges[-1] - edges[0]) / len(whole.rows)

        def ranked(profiles: Sequence[_Segments]) -> list[_Segments]:
            return self._ranked(point, layout, profiles)

        def points(profiles: Sequence[_Segments]) -> list[np.ndarray]:
            return [self._point(point, layout, profile) for profile in profiles[:_SOLVED]]

        shorter = ranked(whole.removals())[0]
        rows = self._pulse_rows(point, layout, whole, shorter)
        wide = [(start, end) for start, end in itertools.pairwise(shorter.edges) if end - start > 2 * width]
        spans = [span for start, end in wide for span in ((start, start + width), (end - width, end))]
        yield points(ranked([shorter.with_pulse(*span, row) for span in spans for row in rows]))
        if len(shorter.rows) > 1:
            shortest = ranked(shorter.removals())[0]
            count = _PULSES_PER_SEGMENT * len(whole.rows)
            starts = edges[0] + (np.arange(count) + self.context.random.random()) / count * (edges[-1] - edges[0])
            starts = starts[shortest.edges.searchsorted(starts) == shortest.edges.searchsorted(starts + width)]
            yield points(ranked([shortest.with_pulse(start, start + width, row) for start in starts for row in rows]))
        wide.sort(key=lambda span: span[0] - span[1])
        yield points([shorter.cut_at(0.5 * (start + end)) for start, end in wide])

    def _pulse_rows(self, point: np.ndarray, layout: _Layout, whole: _Segments, shorter: _Segments) -> list[np.ndarray]:
        """Each element with its parameters all low and all high, as far as those give different controls."""
        variables, (lower, upper) = layout.table[0], self.context.propagator.variables
        reach = np.abs(whole.rows).max(axis=0) + 1.0  # where there is no bound
        low, high = lower[variables] / self._factors[variables], upper[variables] / self._factors[variables]
        ends = (
            np.where(low > -np.inf, low, np.minimum(high, 0) - reach),
            np.where(high < np.inf, high, np.maximum(low, 0) + reach),
        )
        rows = list(ends)
        if self.context.problem.series[variables[0]] < 0:  # unordered, so it picks the element
            rows = [np.append(element, end[1:]) for element in np.arange(low[0], high[0] + 1) for end in ends]
        longest = int(np.diff(shorter.edges).argmax())
        span = shorter.edges[longest], shorter.edges[longest : longest + 2].mean()
        tried = [shorter.with_pulse(*span, row) for row in rows]
        return [profile.rows[longest] for profile in self._ranked(point, layout, tried)]

    def _ranked(self, point: np.ndarray, layout: _Layout, profiles: Sequence[_Segments]) -> list[_Segments]:
        """Best first, without repeats. A relative violation counts like a relative loss, since the solve mends it."""
        space = self.context.reduced_space
        inputs = [space.inputs(self._point(point, layout, profile)) for profile in profiles]
        ranks = np.array([(each.objective, each.violation) for each in space.each(inputs, roughly=True)]).reshape(-1, 2)
        size = abs(self.context.incumbent.rank[1]) + _SAME_OBJECTIVE
        merits = np.nan_to_num(ranks[:, 0] / size + ranks[:, 1], nan=1e100, posinf=1e100, neginf=1e100)
        return [profiles[k] for k in np.unique(np.round(merits / _SAME_OBJECTIVE), return_index=True)[1]]

    def _point(self, point: np.ndarray, layout: _Layout, profile: _Segments) -> np.ndarray:
        """The point with this profile. Spare segments are left empty, at the end."""
        kept = np.minimum(np.arange(len(layout.table)), len(profile.rows) - 1)
        point = point.copy()
        point[layout.breakpoints] = profile.edges[kept[:-1] + 1]
        point[layout.table] = profile.rows[kept] * self._factors[layout.table]
        return point
