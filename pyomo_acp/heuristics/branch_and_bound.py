"""NLP-based branch and bound (Gupta and Ravindran, 1985) on all the integers, one node in each step."""

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.heuristics.tree import Tree


class BranchAndBound(Heuristic):
    SAVED = ("_tree",)
    name, found_by = "branch and bound", "branching"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._tree = Tree(context, context.propagator.variables, context.kind.start, self.found_by)

    @classmethod
    def applies(cls, context: Context) -> bool:
        return Tree.applies(context)

    @property
    def is_idle(self) -> bool:
        return self._tree.is_finished

    def step(self) -> None:
        self._tree.step()
