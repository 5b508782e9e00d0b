"""Large-neighbourhood search (Shaw, 1998): free some integers of a good point, and branch on those.

It mixes mutation and crossover (Rothberg, 2007). With no good point yet, it frees them all and dives.
"""

from typing import Any

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.heuristics.neighbourhoods import draw_centre, draw_order, fixing_all_but
from pyomo_acp.heuristics.tree import Tree

_NODES, _DIVES = 40, 3  # after both, a neighbourhood is given up
# The number of free integers keeps to the size that can just be searched through.
_FIRST_SIZE, _LEAST_SIZE, _LARGEST_SHARE = 10.0, 2.0, 0.9
_GROWTH, _SHRINKAGE = 1.1, 0.8
_CHANCE_BY_RATIO = 0.5


class Lns(Heuristic):
    SAVED = ("_is_whole", "_size", "_trees")
    name, found_by = "LNS", "neighbourhood"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._tree: Tree | None = None
        self._is_whole = True  # whether that tree frees every integer
        self._size = _FIRST_SIZE
        self._trees = 0

    @classmethod
    def applies(cls, context: Context) -> bool:
        return Tree.applies(context)

    def state(self) -> dict[str, Any]:
        return super().state() | {"tree": self._tree and self._tree.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if state["tree"]:
            self._tree = Tree(self.context, self.context.propagator.variables, self.context.kind.start, self.found_by)
            self._tree.restore(state["tree"])

    def step(self) -> None:
        pool = self.context.incumbent.pool
        if self._tree is None:
            self._is_whole = not (pool and self._trees)
            self._tree = self._whole_tree() if self._is_whole else self._neighbourhood()
            self._trees += 1
        tree = self._tree
        tree.step()
        is_spent = tree.nodes >= _NODES and tree.dives >= _DIVES
        if tree.is_finished or is_spent or (self._is_whole and tree.dives and self.context.incumbent.pool):
            self._tree = None
            if not self._is_whole:
                self._size *= _GROWTH if tree.is_finished else _SHRINKAGE
                self._size = min(max(self._size, _LEAST_SIZE), _LARGEST_SHARE * len(self.context.subnlp.integers))

    def _whole_tree(self) -> Tree:
        context, start = self.context, self.context.kind.start
        if self._trees:
            space = context.full_space
            axes = space.box.axes(space.scaled, by_ratio=context.random.random() < _CHANCE_BY_RATIO)
            start = space.evaluate(axes.values(space.space(axes).draw(context.random, 1)[0])).point
        return Tree(context, context.propagator.variables, start, "relaxation")

    def _neighbourhood(self) -> Tree:
        centre = draw_centre(self.context).point
        keys = draw_order(self.context, centre)
        return Tree(self.context, fixing_all_but(self.context, centre, keys, self._size), centre, self.found_by)
