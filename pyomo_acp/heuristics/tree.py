"""Branch and bound over local solves. On a nonconvex model its bounds are guesses, so it proves nothing."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.incumbent import margin
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.local_solver import AFTER_BRANCHING

_WHOLE = 1e-5
_MOST_STORED = 10_000_000  # numbers
_WORK_PER_NODE = 100_000.0
_ROUGH_TOLERANCES, _ROUGH_VIOLATION = 100, 1e-4  # a relaxation that misses its rows by more than both is infeasible
_SAME_AS_THE_BOUND = 100  # margins
_UPWARD_BIAS = 0.5  # a small fraction often stands for a unit that is needed, behind a big M


class Node(NamedTuple):
    bound: float
    number: int
    ranges: Ranges
    start: np.ndarray
    variable: int = -1  # the one branched on,
    shift: float = 0.0  # and how far that moved it


class Tree(Resumable):
    """Dives to a leaf, then goes on from the open node with the best bound."""

    SAVED = ("_found_by", "_next", "_open", "nodes", "dives")

    def __init__(self, context: Context, ranges: Ranges, start: np.ndarray, found_by: str) -> None:
        self._context, self._found_by = context, found_by
        self._next: Node | None = Node(-math.inf, 0, ranges, start)
        self._open: list[Node] = []
        self.nodes = self.dives = 0

    @staticmethod
    def applies(context: Context) -> bool:
        return context.needs_completion and len(context.subnlp.integers) > 0 and context.kind.can_relax

    @property
    def is_finished(self) -> bool:
        return self._next is None and not self._open

    def step(self) -> None:
        context = self._context
        node, self._next = self._next or heapq.heappop(self._open), None
        self.nodes += 1
        context.budget.spend(_WORK_PER_NODE)
        if node.bound < context.incumbent.cutoff:
            self._explore(node)
        else:
            self._open = [other for other in self._open if other.bound < context.incumbent.cutoff]
            heapq.heapify(self._open)
        self.dives += self._next is None

    def _explore(self, node: Node) -> None:
        context, integers = self._context, self._context.subnlp.integers
        ranges = context.propagator.narrow(*node.ranges, context.incumbent.cutoff)
        if ranges is None:
            return
        free = integers[ranges.lower[integers] < ranges.upper[integers]]
        if not len(free):
            context.subnlp.solve(np.clip(node.start, *ranges), self._found_by, tuning=AFTER_BRANCHING)
            return
        relaxed = context.relaxation.solve(
            node.start, ranges, AFTER_BRANCHING if node.number else context.subnlp.tuning()
        )
        if relaxed.violation > max(_ROUGH_TOLERANCES * context.incumbent.tolerance, _ROUGH_VIOLATION):
            return
        bound = relaxed.objective if relaxed.converged else node.bound
        if node.variable >= 0 and relaxed.converged and node.bound > -math.inf:
            context.pseudocosts.note(node.variable, node.shift, bound - node.bound)
        if bound >= context.incumbent.cutoff:
            return
        values = relaxed.point[free]
        fractions = values - np.floor(values)
        is_fractional = np.minimum(fractions, 1 - fractions) > _WHOLE
        if is_fractional.any():
            scores = (
                context.pseudocosts.scores(free, fractions) * is_fractional * (0.5 + context.random.random(len(free)))
            )
        else:
            # Rounding can still switch on a guarded row or shut a big-M leak, so the leaf may be worse.
            leaf = context.subnlp.solve(relaxed.point, self._found_by, tuning=AFTER_BRANCHING)
            if leaf.rank(context.incumbent.tolerance) <= (0.0, bound + _SAME_AS_THE_BOUND * margin(bound)):
                return
            scores = context.random.random(len(free)) + (values > ranges.lower[free] + 0.5)
        self._branch(ranges, relaxed, bound, int(free[np.argmax(scores)]))

    def _branch(self, ranges: Ranges, relaxed: Candidate, bound: float, variable: int) -> None:
        value, integer = float(relaxed.point[variable]), self._context.problem.integer
        split = min(math.floor(value), ranges.upper[variable] - 1)
        # Only the integers' ranges are kept: the others follow from them, and were cut by today's best.
        root = self._context.propagator.variables
        lower, upper = (np.where(integer, ranges.lower, root.lower), np.where(integer, ranges.upper, root.upper))
        below, above = Ranges(lower, upper.copy()), Ranges(lower.copy(), upper)
        below.upper[variable], above.lower[variable] = split, split + 1
        down = Node(bound, -2 * self.nodes, below, relaxed.point, variable, min(split - value, -1e-9))
        up = Node(bound, 1 - 2 * self.nodes, above, relaxed.point, variable, max(split + 1 - value, 1e-9))
        goes_up = value - split > _UPWARD_BIAS * self._context.random.random()
        self._next, other = (up, down) if goes_up else (down, up)
        if len(self._open) * (100 + 3 * len(lower)) < _MOST_STORED:
            heapq.heappush(self._open, other)
