"""The integer part of the polish: single moves from the best points, and small trees around them."""

from typing import Any

import numpy as np

from pyomo_acp.heuristics.context import Run
from pyomo_acp.heuristics.multistart import Search
from pyomo_acp.heuristics.tree import Pseudocosts, Tree
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.problem import Candidate

_CENTRES = 3  # pool members whose single moves are all tried
_NODES = 40


class SingleMoves(Search):
    """Moves one integer by one, lets the rows move what must follow, and solves for the reals."""

    SAVED = ("_visited", "_moves", "_centre", "_gains")
    source = "neighbourhood"

    def __init__(self, run: Run) -> None:
        self._run = run
        self._visited: set[bytes] = set()
        self._moves: list[tuple[int, int]] = []
        self._centre = run.start
        self._gains = -1

    def _key(self, candidate: Candidate) -> bytes:
        return candidate.point[self._run.polisher.integers].tobytes()

    def _unvisited(self) -> Candidate | None:
        record = self._run.record
        centres = [record.best, *record.pool[:_CENTRES]] if record.best and record.is_feasible else []
        return next((centre for centre in centres if self._key(centre) not in self._visited), None)

    @property
    def is_idle(self) -> bool:
        return not self._moves and self._unvisited() is None

    def step(self) -> None:
        run = self._run
        centre = self._unvisited() if self._gains != run.record.gains or not self._moves else None
        self._gains = run.record.gains
        if centre is not None and (centre is run.record.best or not self._moves):
            self._visited.add(self._key(centre))
            self._centre, (lower, upper) = centre.point, run.propagator.variables
            moves = [(j, step) for j in run.polisher.integers.tolist() for step in (-1, 1)]
            moves = [(j, step) for j, step in moves if lower[j] <= centre.point[j] + step <= upper[j]]
            self._moves = [moves[k] for k in run.generator.permutation(len(moves))]
        if self._moves:
            variable, step = self._moves.pop()
            point, priority = self._centre.copy(), np.zeros(len(self._centre))
            point[variable] += step
            priority[variable] = 1.0
            run.polisher.polish(point, self.source, priority)


class Subtrees(Search):
    """Frees some of a good point's integers and branches on those. With no such point yet, it frees all."""

    SAVED = ("_costs", "_is_whole", "_size", "_trees")
    source = "neighbourhood"

    def __init__(self, run: Run, costs: Pseudocosts) -> None:
        self._run, self._costs = run, costs
        self._tree: Tree | None = None
        self._is_whole = True
        self._size = 10.0
        self._trees = 0

    def state(self) -> dict[str, Any]:
        return super().state() | {"tree": self._tree and self._tree.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if state["tree"]:
            self._tree = Tree(self._run, self._run.propagator.variables, self._run.start, self._costs, self.source)
            self._tree.restore(state["tree"])

    def step(self) -> None:
        if self._tree is None:
            self._tree = self._plant()
            self._trees += 1
        tree = self._tree
        tree.step()
        is_spent = tree.nodes >= _NODES and tree.dives >= 3
        if tree.is_finished or is_spent or (self._is_whole and tree.dives and self._run.record.pool):
            self._tree = None
            if not self._is_whole:  # keep to the size that can just be searched through
                self._size *= 1.1 if tree.is_finished else 0.8
                self._size = min(max(self._size, 2.0), 0.9 * len(self._run.polisher.integers))

    def _plant(self) -> Tree:
        run, integers, generator = self._run, self._run.polisher.integers, self._run.generator
        pool, ranges = run.record.pool, run.propagator.variables
        self._is_whole = not (pool and self._trees)
        if self._is_whole:
            start = run.start
            if self._trees:
                axes = run.whole.box.axes(run.whole.scaled, by_ratio=generator.random() < 0.5)
                start = run.whole.evaluate(axes.values(run.whole.space(axes).draw(generator, 1)[0])).point
            return Tree(run, ranges, start, self._costs, "relaxation")
        centre = pool[min(generator.geometric(0.5), len(pool)) - 1].point
        keys = generator.random(len(integers))
        style = generator.random()
        if style < 0.3:  # integers that are declared together usually belong together
            keys = np.roll(np.arange(len(integers)), generator.integers(len(integers)))
        elif style < 0.6:
            keys -= centre[integers] != pool[generator.integers(len(pool))].point[integers]
        else:  # most binaries are off, and freeing those alone changes nothing
            keys *= np.where(centre[integers] != 0, 0.5, 1.0)
        fixed = integers[np.argsort(keys)[max(round(self._size), 1) :]]
        lower, upper = ranges.lower.copy(), ranges.upper.copy()
        lower[fixed] = upper[fixed] = centre[fixed]
        return Tree(run, Ranges(lower, upper), centre, self._costs, self.source)


class WholeTree(Search):
    """Branch and bound on all the integers. Only the portfolio uses it, since it is a search of its own."""

    SAVED = ("_tree",)
    source = "branching"

    def __init__(self, run: Run, costs: Pseudocosts) -> None:
        self._tree = Tree(run, run.propagator.variables, run.start, costs, self.source)

    @property
    def is_idle(self) -> bool:
        return self._tree.is_finished

    def step(self) -> None:
        self._tree.step()
