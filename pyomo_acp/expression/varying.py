"""Tapes whose constants follow data that may change, so that new data needs no new tape.

Folding makes a tape's instructions depend on values: ``p * x`` vanishes where ``p`` is 0. Each such decision is
recorded, and data that would decide otherwise is refused. So what is accepted gives the very tape that building again
would give.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.operations import Op, compute, fold
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.runtime.jit import small_kernel

_CONSTANT, _MUL, _POW, _GUARD = map(int, (Op.CONSTANT, Op.MUL, Op.POW, Op.GUARD))


@small_kernel
def _fold_all(steps: np.ndarray, values: np.ndarray) -> None:
    for k in range(len(steps)):
        values[steps[k, 0]] = compute(steps[k, 1], values[steps[k, 2]], values[steps[k, 3]])


class Recipe(NamedTuple):
    """How a builder's constants follow from its data. All places are the builder's nodes."""

    values: np.ndarray  # when it was built, and 0 for a node that is no constant
    data: np.ndarray
    steps: np.ndarray  # each is a node, and the operation and two operands that give it
    pinned: np.ndarray  # these must keep their values
    nonzero: np.ndarray
    on_tape: np.ndarray  # the tape's varying constants

    def values_for(self, data: np.ndarray) -> np.ndarray | None:
        """The value of each constant node, or None if the data needs other instructions."""
        values = self.values.copy()
        values[self.data] = data
        _fold_all(self.steps, values)
        fits = np.array_equal(values[self.pinned], self.values[self.pinned], equal_nan=True)
        fits = fits and values[self.nonzero].all() and (np.isfinite(values) == np.isfinite(self.values)).all()
        return values if fits else None


class VaryingBuilder(TapeBuilder):
    """Gives each datum, and each constant that is folded from one, a node of its own."""

    def __init__(self) -> None:
        super().__init__()
        self._varying: set[int] = set()
        self._data: list[int] = []
        self._steps: dict[tuple[int, int, int], int] = {}
        self._pinned: set[int] = set()
        self._nonzero: set[int] = set()
        self._on_tape = np.zeros(0, dtype=np.int64)

    def datum(self, value: float) -> int:
        self._data.append(self._add(value))
        return self._if_finite(self._data[-1])

    def pin(self, node: int) -> int:
        if node not in self._varying:
            return node
        self._pinned.add(node)
        return self.constant(self.known[node])

    def _add(self, value: float) -> int:
        node = self._leaf(_CONSTANT)
        self.known[node] = value
        self._varying.add(node)
        return node

    def _if_finite(self, node: int) -> int:
        return node if math.isfinite(self.known[node]) else self.pin(node)

    def _if_nonzero(self, node: int) -> int:
        if node not in self._varying or self.known[node] == 0:
            return self.pin(node)
        self._nonzero.add(node)
        return node

    def apply(self, op: int, left: int, right: int | None = None) -> int:
        if right is None:
            right = left
        varying, known = self._varying, self.known
        if left not in varying and right not in varying:
            return TapeBuilder.apply(self, op, left, right)
        if op == _MUL:  # a factor of 0 removes the other, even an undefined one
            if not math.isfinite(known.get(left, math.nan)):
                right = self._if_nonzero(right)
            elif not math.isfinite(known.get(right, math.nan)):
                left = self._if_nonzero(left)
            if self.zero in (left, right):
                return self.zero
        if left in known and right in known:
            return self._folded(int(op), left, right)
        if op == _POW and right in varying:  # derivatives take their form from the exponent
            return self.apply(op, left, self.pin(right))
        if op == _GUARD and left in varying:
            return self.zero if self._if_nonzero(left) == self.zero else right
        node = self._operations.setdefault((op, left, right), len(self.nodes))
        if node == len(self.nodes):
            self.nodes.append((op, left, right))
        return node

    def _folded(self, op: int, left: int, right: int) -> int:
        node = self._steps.get((op, left, right))
        if node is None:
            node = self._steps[op, left, right] = self._add(fold(op, self.known[left], self.known[right]))
        return self._if_finite(node)

    def finish(self, inputs: Sequence[int], outputs: Sequence[int]) -> Tape:
        tape, constants = self._finish(inputs, outputs, self._varying)
        self._on_tape = constants[: tape.n_varying]
        return tape

    def recipe(self) -> Recipe:
        """The recipe of the last tape that was finished."""
        values = np.zeros(len(self.nodes))
        values[list(self.known)] = list(self.known.values())
        steps = np.array([(node, *step) for step, node in self._steps.items()], dtype=np.int64).reshape(-1, 4)
        data, pinned, nonzero = (np.fromiter(each, np.int64) for each in (self._data, self._pinned, self._nonzero))
        return Recipe(values, data, steps, pinned, nonzero, self._on_tape)
