"""A problem with a simulation as one sparse algebraic problem, by Radau collocation with three points."""

import itertools
import math

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.problem.calls import Call
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.problem.problem import Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.simulation.timeline import Timeline, position_in

POINTS = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
# The slope at each point, from the values at the element's start and at the points.
_SLOPES = (np.arange(4) * POINTS[:, None] ** np.array([0, 0, 1, 2])) @ np.linalg.inv(
    np.vander([0.0, *POINTS], increasing=True)
)


def _some_outputs(tape: Tape, outputs: list[int]) -> Tape:
    build = TapeBuilder()
    inputs = [build.input() for _ in range(tape.n_inputs)]
    results = build.call(tape, inputs)
    return build.finish(inputs, [results[k] for k in outputs])


class Transcription:
    """The collocation NLP on one mesh.

    Variables: the problem's, the first algebraic variables, then the unknowns at each point.
    Rows: the problem's, one link per reading, the first residuals, the intervals' widths, then for each
    point its equations and paths.
    """

    def __init__(
        self, problem: Problem, call: Call, dynamics: Dynamics, timeline: Timeline, mesh: np.ndarray, budget: Budget
    ) -> None:
        """Build the NLP. ``mesh`` holds the elements' edges: the interval's number plus the share of it."""
        self._outer, self._call, self._dynamics, self.mesh = problem, call, dynamics, mesh
        self.timeline = timeline
        self._row_paths = [k for k, path in enumerate(dynamics.paths) if path.state < 0]
        self._build = build = TapeBuilder()
        self._inputs = [build.input() for _ in range(problem.n_variables)]
        outputs = build.call(problem.tape, self._inputs)
        self._values = [outputs[1 + row] for row in call.arguments]
        self._values += map(build.constant, dynamics.constants.tolist())
        quantities, columns = np.unique(dynamics.reading_quantities, return_inverse=True)
        wanted = [*range(dynamics.n_unknowns), *(dynamics.n_unknowns + k for k in self._row_paths)]
        self._system = _some_outputs(dynamics.tape, [*wanted, *(dynamics.first_quantity + quantities)])
        self._rows_per_point = len(wanted)

        edges = [self._values[place] for place in timeline.edges]
        widths = [build.apply(Op.SUB, end, start) for start, end in itertools.pairwise(edges)]
        states = [self._values[place] for place in dynamics.initial]
        first = self._system_at(0, 0.0, [*states, *self._new_inputs(len(dynamics.guesses))])
        at_edges, point_rows = {0: first}, []
        for start, end in zip(mesh[:-1].tolist(), mesh[1:].tolist(), strict=True):
            budget.require()
            interval = int(start)
            states, rows, at_edges[interval + 1] = self._element(states, interval, start, end, widths[interval])
            point_rows += rows
        links = [
            build.apply(Op.SUB, self._inputs[result], at_edges[edge][len(wanted) + column])
            for result, edge, column in zip(call.results, timeline.reading_edges.tolist(), columns, strict=False)
        ]
        moving = [width for width in widths if width not in build.known]
        self.links = slice(problem.n_rows, problem.n_rows + len(links))
        self._n_moving = len(moving)
        outputs += [*links, *first[dynamics.n_states : dynamics.n_unknowns], *moving, *point_rows]
        self.problem = self._as_problem(outputs)
        del self._build, self._inputs, self._values

    def _new_inputs(self, count: int) -> list[int]:
        self._inputs += (added := [self._build.input() for _ in range(count)])
        return added

    def _system_at(self, interval: int, share: float, unknowns: list[int]) -> list[int]:
        """The system's outputs, where this share of an interval has passed."""
        build, levels = self._build, []
        first, last = (self._values[place] for place in self.timeline.edges[interval : interval + 2])
        time = build.apply(Op.ADD, first, build.apply(Op.MUL, build.constant(share), build.apply(Op.SUB, last, first)))
        given = (self._values[place] for place in self.timeline.inputs[interval].tolist())
        for profile in self._dynamics.profiles:
            start, end, *parameters = itertools.islice(given, 1 + profile.shape.n_inputs)
            # As a quotient, the position in a segment that shrinks to nothing would have endless derivatives.
            is_whole = (start, end) == (first, last)
            position = build.constant(share) if is_whole else position_in(build, start, end, time)
            levels += build.call(profile.shape, [position, *parameters])
        return build.call(self._system, [*unknowns, *levels])

    def _element(
        self, states: list[int], interval: int, start: float, end: float, width: int
    ) -> tuple[list[int], list[int], list[int]]:
        """The states at the element's end, its rows, and the system's outputs at its end."""
        build, split, rows = self._build, self._dynamics.n_states, []
        course = [states, *(self._new_inputs(self._dynamics.n_unknowns) for _ in POINTS)]
        length = build.apply(Op.MUL, build.constant(end - start), width)
        for point, unknowns, slopes in zip(POINTS.tolist(), course[1:], _SLOPES.tolist(), strict=True):
            outputs = self._system_at(interval, start - interval + point * (end - start), unknowns)
            for i in range(split):
                pairs = zip(slopes, course, strict=True)
                terms = (build.apply(Op.MUL, build.constant(slope), known[i]) for slope, known in pairs)
                rows.append(build.apply(Op.SUB, build.chain(Op.ADD, terms), build.apply(Op.MUL, length, outputs[i])))
            rows += outputs[split : self._rows_per_point]
        return course[-1][:split], rows, outputs

    def _as_problem(self, outputs: list[int]) -> Problem:
        outer, n = self._outer, len(self._inputs)
        region = self.region(Region(outer.lower, outer.upper, outer.row_lower, outer.row_upper))
        no_flags = np.zeros(n, dtype=bool)
        tape = self._build.finish(self._inputs, outputs)
        return Problem(tape, *region[:2], no_flags, *region[2:], np.zeros(n), np.arange(n), no_flags)

    def region(self, outer: Region, defects: np.ndarray | float = 0.0, backoffs: np.ndarray | float = 0.0) -> Region:
        """The NLP's bounds. ``defects`` shift the readings; ``backoffs``, by element, tighten the paths."""
        dynamics, n_points = self._dynamics, len(POINTS) * (len(self.mesh) - 1)
        by_point = np.repeat(np.zeros((len(self.mesh) - 1, len(dynamics.paths))) + backoffs, len(POINTS), axis=0)
        by_point[:-1] = np.maximum(by_point[:-1], by_point[1:] * (np.arange(1, n_points) % len(POINTS) == 0)[:, None])
        lower, upper = (np.full((n_points, dynamics.n_unknowns), end) for end in (-math.inf, math.inf))
        for k, path in enumerate(dynamics.paths):
            if path.state >= 0 and path.is_upper:
                upper[:, path.state] = path.bound - by_point[:, k]
            elif path.state >= 0:
                lower[:, path.state] = path.bound + by_point[:, k]
        row_lower, row_upper = np.zeros((2, n_points, self._rows_per_point))
        row_lower[:, dynamics.n_unknowns :] = -math.inf
        row_upper[:, dynamics.n_unknowns :] = -by_point[:, self._row_paths]
        outer_lower, outer_upper = outer.lower.copy(), outer.upper.copy()
        peaks = self._call.results[len(dynamics.reading_stops) :]
        outer_lower[peaks] = outer_upper[peaks] = -1.0  # the paths' own rows and bounds stand in for these
        free, zeros = np.full(len(dynamics.guesses), math.inf), np.zeros(len(dynamics.guesses))
        links = np.zeros(len(dynamics.reading_stops)) + defects
        return Region(
            np.concatenate([outer_lower, -free, np.minimum(lower, upper).ravel()]),
            np.concatenate([outer_upper, free, upper.ravel()]),
            np.concatenate([outer.row_lower, links, zeros, np.zeros(self._n_moving), row_lower.ravel()]),
            np.concatenate([outer.row_upper, links, zeros, np.full(self._n_moving, math.inf), row_upper.ravel()]),
        )

    def times(self, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The times at these positions, which are given as those of the mesh are."""
        edges = values[self.timeline.edges]
        return np.clip(np.interp(positions, np.arange(len(edges)), edges), edges[0], edges[-1])

    def point_positions(self) -> np.ndarray:
        return (self.mesh[:-1, None] * (1 - POINTS) + self.mesh[1:, None] * POINTS).ravel()

    def equation_levels(self, levels: np.ndarray) -> np.ndarray:
        """The levels of the collocation equations, by element, point and state."""
        shape = len(self.mesh) - 1, len(POINTS), self._rows_per_point
        end = self.problem.n_rows  # the transcriptions of further simulations may follow
        return levels[end - math.prod(shape) : end].reshape(shape)[:, :, : self._dynamics.n_states]
