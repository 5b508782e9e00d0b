"""Branch and bound over local solves. On a nonconvex model its bounds are guesses, so it proves nothing."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.heuristics.context import Run
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.incumbent import margin
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.local_solver import AFTER_BRANCHING

_WHOLE = 1e-5
_MOST_STORED = 10_000_000  # numbers
_WORK_PER_NODE = 100_000.0


class Node(NamedTuple):
    bound: float
    number: int
    ranges: Ranges
    start: np.ndarray
    variable: int = -1  # the one branched on,
    shift: float = 0.0  # and how far that moved it


class Pseudocosts(Resumable):
    """What moving each variable down and up has cost in objective so far."""

    SAVED = ("_totals", "_counts")

    def __init__(self, n_variables: int) -> None:
        self._totals, self._counts = np.zeros((2, 2, n_variables))

    def note(self, variable: int, shift: float, rise: float) -> None:
        self._totals[int(shift > 0), variable] += max(rise, 0.0) / max(abs(shift), 0.01)
        self._counts[int(shift > 0), variable] += 1

    def scores(self, variables: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        usual = (self._totals.sum() + 1e-9) / (self._counts.sum() + 1)
        down, up = (self._totals[:, variables] + 0.3 * usual) / (self._counts[:, variables] + 0.3)
        return down * fractions * up * (1 - fractions)


class Tree(Resumable):
    """Dives to a leaf, then goes on from the open node with the best bound."""

    SAVED = ("_source", "_next", "_open", "nodes", "dives")

    def __init__(self, run: Run, ranges: Ranges, start: np.ndarray, costs: Pseudocosts, source: str) -> None:
        self._run, self._costs, self._source = run, costs, source
        self._next: Node | None = Node(-math.inf, 0, ranges, start)
        self._open: list[Node] = []
        self.nodes = self.dives = 0

    @property
    def is_finished(self) -> bool:
        return self._next is None and not self._open

    def step(self) -> None:
        run = self._run
        node, self._next = self._next or heapq.heappop(self._open), None
        self.nodes += 1
        run.budget.spend(_WORK_PER_NODE)
        if node.bound < run.record.cutoff:
            self._explore(node)
        else:
            self._open = [other for other in self._open if other.bound < run.record.cutoff]
            heapq.heapify(self._open)
        self.dives += self._next is None

    def _explore(self, node: Node) -> None:
        run, integers = self._run, self._run.polisher.integers
        ranges = run.propagator.narrow(*node.ranges, run.record.cutoff)
        if ranges is None:
            return
        free = integers[ranges.lower[integers] < ranges.upper[integers]]
        if not len(free):
            run.polisher.polish(np.clip(node.start, *ranges), self._source, tuning=AFTER_BRANCHING)
            return
        relaxed = run.relax(node.start, ranges, AFTER_BRANCHING if node.number else run.polisher.tuning())
        if relaxed.violation > max(100 * run.record.tolerance, 1e-4):
            return
        bound = relaxed.objective if relaxed.converged else node.bound
        if node.variable >= 0 and relaxed.converged and node.bound > -math.inf:
            self._costs.note(node.variable, node.shift, bound - node.bound)
        if bound >= run.record.cutoff:
            return
        values = relaxed.point[free]
        fractions = values - np.floor(values)
        is_fractional = np.minimum(fractions, 1 - fractions) > _WHOLE
        if is_fractional.any():
            scores = self._costs.scores(free, fractions) * is_fractional * (0.5 + run.generator.random(len(free)))
        else:
            # Rounding can still switch on a guarded row or shut a big-M leak, so the leaf may be worse.
            leaf = run.polisher.polish(relaxed.point, self._source, tuning=AFTER_BRANCHING)
            if leaf.rank(run.record.tolerance) <= (0.0, bound + 100 * margin(bound)):
                return
            scores = run.generator.random(len(free)) + (values > ranges.lower[free] + 0.5)
        self._branch(ranges, relaxed, bound, int(free[np.argmax(scores)]))

    def _branch(self, ranges: Ranges, relaxed: Candidate, bound: float, variable: int) -> None:
        value, integer = float(relaxed.point[variable]), self._run.problem.integer
        split = min(math.floor(value), ranges.upper[variable] - 1)
        # Only the integers' ranges are kept: the others follow from them, and were cut by today's best.
        root = self._run.propagator.variables
        lower, upper = (np.where(integer, ranges.lower, root.lower), np.where(integer, ranges.upper, root.upper))
        below, above = Ranges(lower, upper.copy()), Ranges(lower.copy(), upper)
        below.upper[variable], above.lower[variable] = split, split + 1
        down = Node(bound, -2 * self.nodes, below, relaxed.point, variable, min(split - value, -1e-9))
        up = Node(bound, 1 - 2 * self.nodes, above, relaxed.point, variable, max(split + 1 - value, 1e-9))
        # A small fraction often stands for a unit that is needed, behind a big M.
        goes_up = value - split > 0.5 * self._run.generator.random()
        self._next, other = (up, down) if goes_up else (down, up)
        if len(self._open) * (100 + 3 * len(lower)) < _MOST_STORED:
            heapq.heappush(self._open, other)
