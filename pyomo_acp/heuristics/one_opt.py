"""1-opt (Achterberg, 2007): move one integer of a good point by one, and solve for the rest.

The rows move the other integers that must follow.
"""

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.move_heuristic import MoveHeuristic
from pyomo_acp.problem.problem import Candidate


class OneOpt(MoveHeuristic[tuple[int, int]]):
    """A move is a variable and its step."""

    SAVED = (*MoveHeuristic.SAVED, "_visited", "_centre")
    name, centres = "1-opt", 3

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._visited: set[bytes] = set()
        self._centre = context.kind.start

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.needs_completion and len(context.subnlp.integers) > 0

    def _key(self, candidate: Candidate) -> bytes:
        return candidate.point[self.context.subnlp.integers].tobytes()

    def _is_visited(self, centre: Candidate) -> bool:
        return self._key(centre) in self._visited

    def _visit(self, centre: Candidate) -> list[tuple[int, int]]:
        self._visited.add(self._key(centre))
        self._centre = centre.point
        lower, upper = self.context.propagator.variables
        moves = [(j, step) for j in self.context.subnlp.integers.tolist() for step in (-1, 1)]
        moves = [(j, step) for j, step in moves if lower[j] <= centre.point[j] + step <= upper[j]]
        return [moves[k] for k in self.context.random.permutation(len(moves))]

    def _try(self, move: tuple[int, int]) -> None:
        variable, step = move
        point, priority = self._centre.copy(), np.zeros(len(self._centre))
        point[variable] += step
        priority[variable] = 1.0
        self.context.subnlp.solve(point, self.found_by, priority)
