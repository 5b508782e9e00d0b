"""1-opt (Achterberg, 2007): move one integer of a good point by one, and solve for the rest.

The rows move the other integers that must follow.
"""

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.problem.problem import Candidate

_CENTRES = 3  # members of the pool whose moves are all tried


class OneOpt(Heuristic):
    SAVED = ("_visited", "_moves", "_centre", "_gains")
    name, found_by = "1-opt", "neighbourhood"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._visited: set[bytes] = set()
        self._moves: list[tuple[int, int]] = []  # a variable, and its step
        self._centre = context.kind.start
        self._gains = -1

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.needs_completion and len(context.subnlp.integers) > 0

    @property
    def is_idle(self) -> bool:
        return not self._moves and self._unvisited() is None

    def step(self) -> None:
        incumbent = self.context.incumbent
        centre = self._unvisited() if self._gains != incumbent.gains or not self._moves else None
        self._gains = incumbent.gains
        if centre is not None and (centre is incumbent.best or not self._moves):
            self._centre_on(centre)
        if self._moves:
            variable, step = self._moves.pop()
            point, priority = self._centre.copy(), np.zeros(len(self._centre))
            point[variable] += step
            priority[variable] = 1.0
            self.context.subnlp.solve(point, self.found_by, priority)

    def _key(self, candidate: Candidate) -> bytes:
        return candidate.point[self.context.subnlp.integers].tobytes()

    def _unvisited(self) -> Candidate | None:
        incumbent = self.context.incumbent
        centres = [incumbent.best, *incumbent.pool[:_CENTRES]] if incumbent.best and incumbent.is_feasible else []
        return next((centre for centre in centres if self._key(centre) not in self._visited), None)

    def _centre_on(self, centre: Candidate) -> None:
        self._visited.add(self._key(centre))
        self._centre = centre.point
        lower, upper = self.context.propagator.variables
        moves = [(j, step) for j in self.context.subnlp.integers.tolist() for step in (-1, 1)]
        moves = [(j, step) for j, step in moves if lower[j] <= centre.point[j] + step <= upper[j]]
        self._moves = [moves[k] for k in self.context.random.permutation(len(moves))]
