"""An expression graph as a flat list of instructions, and the builder that makes one."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from pyomo_acp.expression.operations import Op, fold
from pyomo_acp.runtime.cache import Cache

# The builder runs once per node of every tape, and looking up a member of an enum would be half of its time.
_ADD, _SUB, _MUL, _DIV, _POW, _GUARD = map(int, (Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.POW, Op.GUARD))
_INPUT, _CONSTANT, _SQUARE = map(int, (Op.INPUT, Op.CONSTANT, Op.SQUARE))


@dataclasses.dataclass(frozen=True, eq=False)
class Tape:
    """An expression graph: node i is ``op[i](left[i], right[i])``. Inputs come first, then constants, then the rest.

    Operands always precede their users, and a unary operation has ``right == left``.
    """

    op: np.ndarray
    left: np.ndarray
    right: np.ndarray
    n_inputs: int
    constants: np.ndarray
    outputs: np.ndarray
    n_varying: int = 0  # the first constants stand for Params and fixed values, which the next solve may change
    # Shared by the tapes that differ only in those, for what does not depend on their values.
    cache: Cache = dataclasses.field(default_factory=Cache, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.op)

    @property
    def first_operation(self) -> int:
        return self.n_inputs + len(self.constants)

    @property
    def varying(self) -> np.ndarray:
        return self.constants[: self.n_varying]

    def with_varying(self, values: np.ndarray) -> "Tape":
        """The same instructions and cache, with other values of the varying constants."""
        tape = dataclasses.replace(self, constants=np.concatenate([values, self.constants[self.n_varying :]]))
        object.__setattr__(tape, "cache", self.cache)
        return tape

    def lifted(self) -> "Tape":
        """The tape with its varying constants as its last inputs. What is built from that holds for any values."""
        count = self.n_varying
        op = self.op.copy()
        op[self.n_inputs : self.n_inputs + count] = _INPUT
        return Tape(op, self.left, self.right, self.n_inputs + count, self.constants[count:], self.outputs)

    def bound(self, values: np.ndarray) -> "Tape":
        """The reverse of ``lifted``: the last inputs become varying constants, with these values."""
        first, op = self.n_inputs - len(values), self.op.copy()
        op[first : self.n_inputs] = _CONSTANT
        constants = np.concatenate([values, self.constants])
        return Tape(op, self.left, self.right, first, constants, self.outputs, len(values))

    def operations(self) -> Iterable[tuple[int, int, int]]:
        """(op, left, right) of every node from ``first_operation`` on."""
        first = self.first_operation
        return zip(self.op[first:].tolist(), self.left[first:].tolist(), self.right[first:].tolist(), strict=True)

    def users(self) -> tuple[np.ndarray, np.ndarray]:
        """For each node, where its users start in the second array, which lists the operations that use each node."""
        first, size = self.first_operation, len(self)
        operands = np.concatenate([self.left[first:], self.right[first:]])
        starts = np.concatenate([[0], np.cumsum(np.bincount(operands, minlength=size))])
        return starts, np.tile(np.arange(first, size), 2)[np.argsort(operands, kind="stable")]

    def dependencies(self, groups: Sequence[Iterable[int]]) -> list[int]:
        """For each output, a bit mask of the groups of inputs that it depends on."""
        masks = [0] * self.first_operation
        for bit, group in enumerate(groups):
            for node in group:
                masks[node] |= 1 << bit
        for _, left, right in self.operations():
            masks.append(masks[left] | masks[right])
        return [masks[node] for node in self.outputs.tolist()]

    def sources(self, nodes: np.ndarray) -> np.ndarray:
        """The inputs that these nodes depend on."""
        return np.flatnonzero(self.below(nodes)[: self.n_inputs])

    def below(self, nodes: np.ndarray) -> np.ndarray:
        """Which nodes these depend on, themselves included."""
        reached, frontier = np.zeros(len(self), dtype=bool), nodes
        while len(frontier):
            reached[frontier] = True
            operands = np.union1d(self.left[frontier], self.right[frontier])
            frontier = operands[~reached[operands]]
        return reached


class TapeBuilder:
    """Builds a tape. Nodes are integers, equal expressions share a node, and constants are folded."""

    def __init__(self) -> None:
        self.nodes: list[tuple[int, int, int]] = []
        self.known: dict[int, float] = {}
        self._constants: dict[float, int] = {}
        self._operations: dict[tuple[int, int, int], int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.undefined = self._leaf(_CONSTANT)
        self.known[self.undefined] = math.nan

    def _leaf(self, op: int) -> int:
        node = len(self.nodes)
        self.nodes.append((op, node, node))
        return node

    def input(self) -> int:
        return self._leaf(_INPUT)

    def constant(self, value: float) -> int:
        node = self._constants.get(value)
        if node is None:
            if math.isnan(value):
                return self.undefined
            node = self._constants[value] = self._leaf(_CONSTANT)
            self.known[node] = float(value)
        return node

    def datum(self, value: float) -> int:
        """The node of a number that the user may change. Only a ``VaryingBuilder`` tells that from a constant."""
        return self.constant(value)

    def pin(self, node: int) -> int:
        """The node of a constant whose value decides what is built, so that it must not vary."""
        return node

    def apply(self, op: int, left: int, right: int | None = None) -> int:
        """The node of an operation on these nodes."""
        if right is None:
            right = left
        if left in self.known or right in self.known:
            simpler = self._simplify(op, left, right)
            if simpler is not None:
                return simpler
        elif left == right and op == _MUL:
            op = _SQUARE
        key = (op, left, right)
        node = self._operations.get(key)
        if node is None:
            node = self._operations[key] = len(self.nodes)
            self.nodes.append(key)
        return node

    def _simplify(self, op: int, left: int, right: int) -> int | None:
        a, b = self.known.get(left), self.known.get(right)
        if op == _MUL:
            # Models rely on w*log(w) being 0 when w is fixed at 0, as it is in Pyomo's NL writer.
            if a == 0 or b == 0:
                return self.zero
            if a == 1 or b == 1:
                return right if a == 1 else left
            if (a is None or b is None) and left != self.undefined != right:
                return None
        if a is not None and b is not None:
            return self.constant(fold(int(op), a, b))
        if op == _GUARD:
            return None if a is None else {self.zero: self.zero, self.undefined: left}.get(left, right)
        if self.undefined in (left, right):
            return self.undefined
        if (b == 0 and op in (_ADD, _SUB)) or (b == 1 and op in (_DIV, _POW)):
            return left
        if a == 0 and op == _ADD:
            return right
        if op == _POW and b in (2, 3, 4):
            square = self.apply(_SQUARE, left)
            return square if b == 2 else self.apply(_MUL, square, left if b == 3 else square)
        return None

    def chain(self, op: Op, nodes: Iterable[int], empty: float = 0.0) -> int:
        """``op`` over all the nodes, from left to right."""
        code, listed, operations = int(op), self.nodes, self._operations
        known, result = self.known, None
        for node in nodes:
            if result is None:
                result = node
            elif code != _ADD or result in known or node in known:
                result = self.apply(code, result, node)
            else:  # as ``apply`` would, whose call is half the cost of a long sum
                key = (code, result, node)
                result = operations.setdefault(key, len(listed))
                if result == len(listed):
                    listed.append(key)
        return self.constant(empty) if result is None else result

    def negate(self, truth: int) -> int:
        """The logical negation of a node that is 0 or 1."""
        return self.apply(_SUB, self.one, truth)

    def select(self, condition: int, then: int, otherwise: int) -> int:
        is_false = self.apply(Op.EQ, condition, self.zero)
        return self.apply(_ADD, self.apply(_GUARD, condition, then), self.apply(_GUARD, is_false, otherwise))

    def clip(self, node: int, lower: float, upper: float) -> int:
        if lower > -math.inf:
            node = self.apply(Op.MAX, node, self.constant(lower))
        return self.apply(Op.MIN, node, self.constant(upper)) if upper < math.inf else node

    def copy(self, tape: Tape, inputs: Sequence[int]) -> list[int]:
        """Add ``tape``, applied to the given nodes. Returns the new node for each of its nodes."""
        nodes = [*inputs, *map(self.constant, tape.constants.tolist())]
        for op, left, right in tape.operations():
            nodes.append(self.apply(op, nodes[left], nodes[right]))
        return nodes

    def call(self, tape: Tape, inputs: Sequence[int]) -> list[int]:
        """Like ``copy``, but returns the outputs alone."""
        nodes = self.copy(tape, inputs)
        return [nodes[node] for node in tape.outputs.tolist()]

    def substitute(self, source: "TapeBuilder", mapped: dict[int, int], root: int) -> int:
        """Copy the expression at ``root`` of another builder. Its inputs must all be in ``mapped``."""
        pending = [root]
        while pending:
            node = pending[-1]
            op, left, right = source.nodes[node]
            if node in mapped:
                pending.pop()
            elif op == _CONSTANT:
                mapped[node] = self.constant(source.known[node])
            elif op == _INPUT:
                raise KeyError(node)
            elif left in mapped and right in mapped:
                mapped[node] = self.apply(op, mapped[left], mapped[right])
            else:
                pending += [left, right]
        return mapped[root]

    def finish(self, inputs: Sequence[int], outputs: Sequence[int]) -> Tape:
        """The tape of the nodes that ``outputs`` need."""
        return self._finish(inputs, outputs, ())[0]

    def _finish(
        self, inputs: Sequence[int], outputs: Sequence[int], varying: Collection[int]
    ) -> tuple[Tape, np.ndarray]:
        """The tape, and the node of each of its constants."""
        needed = [False] * len(self.nodes)
        for node in outputs:
            needed[node] = True
        for is_needed, (_, left, right) in zip(reversed(needed), reversed(self.nodes), strict=True):
            if is_needed:
                needed[left] = needed[right] = True
        table = np.fromiter(itertools.chain.from_iterable(self.nodes), np.int64).reshape(-1, 3)
        kinds = np.where(needed, table[:, 0], _INPUT)
        constants, operations = np.flatnonzero(kinds == _CONSTANT), np.flatnonzero(kinds > _CONSTANT)
        is_varying = np.array([node in varying for node in constants.tolist()], dtype=bool)
        constants = np.concatenate([constants[is_varying], constants[~is_varying]])
        order = np.concatenate([np.array(inputs, dtype=np.int64), constants, operations])
        renumbered = np.zeros(len(table), dtype=np.uint32)
        renumbered[order] = np.arange(len(order))
        tape = Tape(
            op=table[order, 0].astype(np.uint8),
            left=renumbered[table[order, 1]],
            right=renumbered[table[order, 2]],
            n_inputs=len(inputs),
            constants=np.array([self.known[node] for node in constants.tolist()], dtype=float),
            outputs=renumbered[np.array(outputs, dtype=np.int64)],
            n_varying=int(is_varying.sum()),
        )
        return tape, constants
