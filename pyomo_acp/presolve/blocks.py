"""Orders in which a system of equations falls apart, from the pattern of its Jacobian alone.

A pattern is a sparse matrix with a row for each equation and a column for each variable.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


class Part(NamedTuple):
    """Some equations, and some variables. In a block, each equation is matched to the variable at its place."""

    rows: np.ndarray
    variables: np.ndarray

    def at(self, places: np.ndarray) -> "Part":
        return Part(self.rows[places], self.variables[places])


class _Matching:
    """Grows by shortest augmenting paths (Jonker and Volgenant, 1987). SciPy's matchings can run for minutes."""

    def __init__(self, costs: sparse.csr_array) -> None:
        entries = list(zip(costs.indices.tolist(), costs.data.tolist(), strict=True))
        self._costs = [dict(entries[start:end]) for start, end in itertools.pairwise(costs.indptr.tolist())]
        self._prices, self._owners = [0.0] * costs.shape[1], [-1] * costs.shape[1]
        self._dead: set[int] = set()  # columns from which no path leads to a free one
        self.partners = [-1] * costs.shape[0]
        for row in np.argsort(np.diff(costs.indptr), kind="stable").tolist():
            self._add(row)

    def _add(self, row: int) -> None:
        prices, owners = self._prices, self._owners
        reached: dict[int, tuple[float, int]] = {}  # by column, its distance and the row that leads to it
        waiting: list[tuple[float, bool, int, int]] = []
        base = 0.0
        while row >= 0:
            for column, cost in self._costs[row].items():
                if column not in reached and column not in self._dead:
                    heapq.heappush(waiting, (base + cost + prices[column], owners[column] >= 0, column, row))
            while waiting and waiting[0][2] in reached:
                heapq.heappop(waiting)
            if not waiting:
                self._dead.update(reached)
                return
            distance, _, column, source = heapq.heappop(waiting)
            reached[column], row = (distance, source), owners[column]
            base = distance - self._costs[row][column] - prices[column] if row >= 0 else distance
        for other, (nearer, _) in reached.items():
            prices[other] += base - nearer
        while column >= 0:
            row = owners[column] = reached[column][1]
            self.partners[row], column = column, self.partners[row]


def cheapest_matching(costs: sparse.csr_array) -> Part:
    """As many pairs of an equation and a variable as there can be, with the variables that cost the least."""
    partners = np.array(_Matching(costs).partners, dtype=np.int64)
    return Part(np.flatnonzero(partners >= 0), partners[partners >= 0])


def _components(graph: sparse.csr_array) -> list[np.ndarray]:
    """The strongly connected components, each after all that it points to."""
    # Pearce's algorithm numbers the components in that order.
    labels = csgraph.connected_components(graph, connection="strong")[1]
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def triangular_blocks(pattern: sparse.csr_array, matched: Part) -> list[Part]:
    """The smallest blocks that can be solved one after another (Duff and Reid, 1978)."""
    return [matched.at(places) for places in _components(pattern[matched.rows][:, matched.variables])]


def torn_blocks(pattern: sparse.csr_array, block: Part, largest: int, merits: np.ndarray) -> list[Part]:
    """An order for a block's equations in which no more than ``largest`` are solved together.

    Each loop is torn at the variable that most paths cross, weighted by its merit. That variable keeps its old value
    around the loop, and its own equation comes last.
    """
    graph = pattern[block.rows][:, block.variables]
    waiting, order = [np.arange(len(block.rows))], []
    while waiting:
        places = waiting.pop()
        if len(places) <= largest:
            order.append(block.at(places))
            continue
        loop = graph[places][:, places]
        paths = (np.diff(loop.indptr) - 1) * (np.bincount(loop.indices) - 1)
        tear = int(np.argmax(paths * merits[places]))
        loop.data[loop.indices == tear] = 0
        loop.eliminate_zeros()
        waiting.append(places[[tear]])
        waiting += [places[part] for part in reversed(_components(loop)) if part[0] != tear]
    return order


def _reached(pattern: sparse.csr_array, partners: np.ndarray) -> Part:
    """What alternating paths reach from the rows without a partner."""
    owners = np.full(pattern.shape[1], -1)
    owners[partners[partners >= 0]] = np.flatnonzero(partners >= 0)
    is_reached = np.zeros(pattern.shape[1], dtype=bool)
    rows = frontier = np.flatnonzero(partners < 0)
    while len(frontier):
        columns = np.unique(pattern[frontier].indices)
        frontier = owners[columns[~is_reached[columns]]]
        is_reached[columns] = True
    return Part(np.union1d(rows, owners[is_reached]), np.flatnonzero(is_reached))


def over_and_under_determined(pattern: sparse.csr_array) -> tuple[Part, Part]:
    """The part with more equations than variables, and the part with fewer (Dulmage and Mendelsohn, 1958)."""
    matched, (of_rows, of_variables) = cheapest_matching(pattern), (np.full(size, -1) for size in pattern.shape)
    of_rows[matched.rows], of_variables[matched.variables] = matched.variables, matched.rows
    under = _reached(pattern.T.tocsr(), of_variables)
    return _reached(pattern, of_rows), Part(under.variables, under.rows)
