"""What the heuristics share that try a list of moves from each good point."""

from abc import abstractmethod
from typing import ClassVar, Generic, TypeVar

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.problem.problem import Candidate

Move = TypeVar("Move")


class MoveHeuristic(Heuristic, Generic[Move]):
    """Tries one move in a step. A new best point takes over at once, and the pool's members wait their turn."""

    SAVED: ClassVar[tuple[str, ...]] = ("_moves", "_gains")
    found_by = "neighbourhood"
    centres: ClassVar[int]  # members of the pool whose moves are tried, beside the best point

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._moves: list[Move] = []
        self._gains = -1

    @abstractmethod
    def _is_visited(self, centre: Candidate) -> bool: ...

    @abstractmethod
    def _visit(self, centre: Candidate) -> list[Move]:
        """Note the point as visited, and give its moves. The last is tried first."""

    @abstractmethod
    def _try(self, move: Move) -> None: ...

    @property
    def is_idle(self) -> bool:
        return not self._moves and self._unvisited() is None

    def step(self) -> None:
        incumbent = self.context.incumbent
        centre = self._unvisited() if self._gains != incumbent.gains or not self._moves else None
        self._gains = incumbent.gains
        if centre is not None and (centre is incumbent.best or not self._moves):
            self._moves = self._visit(centre)
        if self._moves:
            self._try(self._moves.pop())

    def _unvisited(self) -> Candidate | None:
        incumbent = self.context.incumbent
        centres = [incumbent.best, *incumbent.pool[: self.centres]] if incumbent.best and incumbent.is_feasible else []
        return next((centre for centre in centres if not self._is_visited(centre)), None)
