"""The violations of many Constraints at once, from the model's own expression nodes and not from our tape.

The nodes are listed once, by depth. The arithmetic of one depth is then done together, with Pyomo's own order of
operands, and every other node does its own operation.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import numeric_expr as numeric

from pyomo_acp.read.sides import Sides
from pyomo_acp.read.values import Values
from pyomo_acp.read.walk import Walk

_SUM, _PRODUCT, _QUOTIENT, _NEGATION, _POWER, _OTHER = range(6)
_KINDS = {
    **dict.fromkeys((numeric.SumExpression, numeric.NPV_SumExpression, numeric.LinearExpression), _SUM),
    **dict.fromkeys((numeric.ProductExpression, numeric.NPV_ProductExpression), _PRODUCT),
    numeric.MonomialTermExpression: _PRODUCT,
    **dict.fromkeys((numeric.DivisionExpression, numeric.NPV_DivisionExpression), _QUOTIENT),
    **dict.fromkeys((numeric.NegationExpression, numeric.NPV_NegationExpression), _NEGATION),
    **dict.fromkeys((numeric.PowExpression, numeric.NPV_PowExpression), _POWER),
}


class _Group(NamedTuple):
    """The nodes of one kind and depth."""

    kind: int
    places: np.ndarray
    operands: np.ndarray  # their places, end to end
    owners: np.ndarray  # for each of those, the number of its node in the group
    others: list[tuple[Any, int, int]]  # nodes that do their own operation, with their span of the operands


class _Listing(Walk[int]):
    """Gives each node a place."""

    def __init__(self) -> None:
        super().__init__()
        self.depths: list[int] = []
        self.numbers: dict[float, int] = {}
        self.leaves: dict[int, Any] = {}
        self.groups: dict[tuple[int, int], list[tuple[int, Any, list[int]]]] = {}

    def _place(self, depth: int) -> int:
        self.depths.append(depth)
        return len(self.depths) - 1

    def number(self, value: Any) -> int:
        value = math.nan if value is None else float(value)
        if value not in self.numbers:
            self.numbers[value] = self._place(0)
        return self.numbers[value]

    def leaf(self, node: Any) -> int:
        self.leaves[place := self._place(0)] = node
        return place

    def combine(self, node: Any, arguments: list[int]) -> int:
        depth = 1 + max(map(self.depths.__getitem__, arguments), default=0)
        place = self._place(depth)
        self.groups.setdefault((depth, _KINDS.get(node.__class__, _OTHER)), []).append((place, node, arguments))
        return place


def _group(kind: int, members: list[tuple[int, Any, list[int]]]) -> _Group:
    places, nodes, arguments = zip(*members, strict=True)
    counts = list(map(len, arguments))
    ends = np.cumsum(counts).tolist() if kind in (_POWER, _OTHER) else []
    return _Group(
        kind,
        np.array(places),
        np.array([place for each in arguments for place in each], dtype=np.int64),
        np.repeat(np.arange(len(places)), counts),
        list(zip(nodes, [0, *ends], ends, strict=False)),
    )


def _results(group: _Group, operands: np.ndarray) -> Any:
    if group.kind == _SUM:
        return np.bincount(group.owners, operands, len(group.places))
    if group.kind == _PRODUCT:
        return operands[::2] * operands[1::2]
    if group.kind == _QUOTIENT:
        return np.where(operands[1::2] == 0, math.nan, operands[::2] / operands[1::2])
    if group.kind == _NEGATION:
        return -operands
    combine, numbers = Values({}).combine, operands.tolist()
    if group.kind == _POWER and np.isfinite(operands).all():
        with contextlib.suppress(ArithmeticError, ValueError):
            return list(map(math.pow, numbers[::2], numbers[1::2]))
    return [combine(node, numbers[start:end]) for node, start, end in group.others]


class Levels:
    """Evaluates an objective and some rows that hold no black box. Where it gives NaN, ``Values`` may know better."""

    def __init__(self, objective: Any, rows: Sequence[Sides]) -> None:
        listing = _Listing()
        self._objective = listing(objective)
        self._rows = np.array([listing(part) for sides in rows for part in sides], dtype=np.int64).reshape(-1, 3).T
        self._numbers = np.zeros(len(listing.depths))
        self._numbers[list(listing.numbers.values())] = list(listing.numbers)
        self._leaves, self._leaf_places = list(listing.leaves.values()), np.array(list(listing.leaves), dtype=np.int64)
        self._groups = [_group(kind, listing.groups[depth, kind]) for depth, kind in sorted(listing.groups)]

    def at(self, assigned: Mapping[int, float]) -> tuple[float, np.ndarray]:
        """The objective, and each row's distance from its bounds. Variables not ``assigned`` by id keep their own."""
        values, own = self._numbers.copy(), Values({}).leaf
        values[self._leaf_places] = [assigned[id(leaf)] if id(leaf) in assigned else own(leaf) for leaf in self._leaves]
        with np.errstate(all="ignore"):
            for group in self._groups:
                values[group.places] = _results(group, values[group.operands])
            lower, body, upper = values[self._rows]
            distances = np.maximum(np.maximum(lower - body, body - upper), 0.0)
        return float(values[self._objective]), np.where(np.isfinite(body), distances, math.nan)
