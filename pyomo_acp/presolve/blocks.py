"""Orders in which a system of equations falls apart, from the pattern of its Jacobian alone.

A pattern is a sparse matrix with a row for each equation and a column for each variable.
"""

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


def cheapest_matching(costs: sparse.csr_array) -> Part:
    """As many pairs of an equation and a variable as there can be, at the least cost. Costs are whole and positive."""
    rows = np.flatnonzero(csgraph.maximum_bipartite_matching(costs, "column") >= 0)
    places, variables = csgraph.min_weight_full_bipartite_matching(costs[rows])
    return Part(rows[places], variables)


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
    over, under = (
        _reached(each, csgraph.maximum_bipartite_matching(each, "column")) for each in (pattern, pattern.T.tocsr())
    )
    return over, Part(under.variables, under.rows)
