"""The structure of a problem: its linear part, and which variables each row uses."""

import functools
import heapq
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape

_ADD, _SUB, _MUL, _DIV, _NEG = map(int, (Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.NEG))  # an enum is slow in a loop


class Entries(NamedTuple):
    """A sparse matrix by its entries, in the order of the outputs. Output 0 is the objective, and 1 + i is row i."""

    outputs: np.ndarray
    variables: np.ndarray
    values: np.ndarray


class Sums:
    """Multiplies out the sums and constant factors of a tape's nodes."""

    def __init__(self, tape: Tape) -> None:
        self.op, self.left, self.right = tape.op.tolist(), tape.left.tolist(), tape.right.tolist()
        self.constants = dict(enumerate(tape.constants.tolist(), tape.n_inputs))

    def terms(self, root: int) -> dict[int, float]:
        """The weight of each node that is left: the inputs, the constants and the nonlinear operations."""
        weights, waiting, terms, constants = {root: 1.0}, [-root], {}, self.constants
        parts: tuple[tuple[int, float], ...]
        while waiting:  # users come before their operands, so a shared node has its whole weight when it is reached
            node = -heapq.heappop(waiting)
            op, left, right, weight = self.op[node], self.left[node], self.right[node], weights[node]
            if op in (_ADD, _SUB):
                parts = (left, weight), (right, weight if op == _ADD else -weight)
            elif op == _MUL and (left in constants or right in constants):
                parts = ((right, weight * constants[left]) if left in constants else (left, weight * constants[right]),)
            elif op == _NEG:
                parts = ((left, -weight),)
            elif op == _DIV and constants.get(right):
                parts = ((left, weight / constants[right]),)
            else:
                terms[node] = weight
                continue
            for operand, share in parts:
                if operand in weights:
                    weights[operand] += share
                else:
                    weights[operand] = share
                    heapq.heappush(waiting, -operand)
        return terms


def _entries(by_output: Sequence[Mapping[int, float]], kind: type) -> Entries:
    triples = [(output, *entry) for output, row in enumerate(by_output) for entry in sorted(row.items())]
    outputs, variables, values = np.array(triples, dtype=float).reshape(-1, 3).T
    return Entries(outputs.astype(int), variables.astype(int), values.astype(kind))


class Structure:
    """Each output is its constant, plus its ``linear`` terms, plus nonlinear ones unless it ``is_linear``."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape

    @functools.cached_property
    def sums(self) -> Sums:
        return Sums(self._tape)

    @functools.cached_property
    def terms(self) -> list[dict[int, float]]:
        """By output, as ``Sums.terms`` gives them."""
        return [self.sums.terms(root) for root in self._tape.outputs.tolist()]

    @functools.cached_property
    def _weights(self) -> Entries:
        """The same as arrays, with nodes in place of variables."""
        outputs = np.repeat(np.arange(len(self.terms)), [len(row) for row in self.terms])
        nodes = np.fromiter(itertools.chain.from_iterable(self.terms), np.int64, len(outputs))
        weights = np.fromiter(itertools.chain.from_iterable(row.values() for row in self.terms), float, len(outputs))
        order = np.lexsort((nodes, outputs))
        return Entries(outputs[order], nodes[order], weights[order])

    def _among(self, first: int, end: int) -> Entries:
        _, nodes, weights = self._weights
        return Entries(*(field[(first <= nodes) & (nodes < end) & (weights != 0)] for field in self._weights))

    @functools.cached_property
    def linear(self) -> Entries:
        return self._among(0, self._tape.n_inputs)

    @functools.cached_property
    def constants(self) -> np.ndarray:
        tape = self._tape
        outputs, nodes, weights = self._among(tape.n_inputs, tape.first_operation)
        return np.bincount(outputs, weights * tape.constants[nodes - tape.n_inputs], len(tape.outputs)).astype(float)

    @functools.cached_property
    def is_linear(self) -> np.ndarray:
        outputs, nodes, _ = self._weights
        return np.bincount(outputs[nodes >= self._tape.first_operation], minlength=len(self.terms)) == 0

    @functools.cached_property
    def incidence(self) -> Entries:
        """Every variable that an output uses, and whether it does so nonlinearly."""
        tape, by_output = self._tape, []
        for row in self.terms:
            curved = np.array([node for node in row if node >= tape.first_operation], dtype=int)
            linear = {node: False for node, weight in row.items() if node < tape.n_inputs and weight}
            by_output.append(linear | dict.fromkeys(tape.sources(curved).tolist() if len(curved) else (), True))
        return _entries(by_output, bool)

    @functools.cached_property
    def nonlinear_nodes(self) -> np.ndarray:
        """The operations at which ``sums`` stops, operands before their users."""
        tape = self._tape
        is_constant, divisors = tape.op == Op.CONSTANT, np.zeros(len(tape))
        divisors[is_constant] = tape.constants
        is_linear = np.isin(tape.op, (Op.INPUT, Op.CONSTANT, Op.ADD, Op.SUB, Op.NEG))
        is_linear |= (tape.op == Op.MUL) & (is_constant[tape.left] | is_constant[tape.right])
        return np.flatnonzero(~(is_linear | ((tape.op == Op.DIV) & (divisors[tape.right] != 0))))
