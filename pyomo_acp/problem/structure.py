"""The structure of a problem: its linear part, and which variables each row uses."""

import functools
import heapq
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape


class Entries(NamedTuple):
    """A sparse matrix by its entries, in the order of the outputs. Output 0 is the objective, and 1 + i is row i."""

    outputs: np.ndarray
    variables: np.ndarray
    values: np.ndarray


def _terms(tape: Tape, constants: dict[int, float], root: int) -> dict[int, float]:
    """Multiply out an output's sums and constant factors. Returns the weight of each node that is left."""
    weights, waiting, terms = {root: 1.0}, [-root], {}
    while waiting:  # users come before their operands, so a shared node has its whole weight when it is reached
        node = -heapq.heappop(waiting)
        op, left, right = int(tape.op[node]), int(tape.left[node]), int(tape.right[node])
        if op in (Op.ADD, Op.SUB):
            parts = [(left, 1.0), (right, 1.0 if op == Op.ADD else -1.0)]
        elif op == Op.NEG:
            parts = [(left, -1.0)]
        elif op == Op.MUL and (left in constants or right in constants):
            parts = [(right, constants[left]) if left in constants else (left, constants[right])]
        elif op == Op.DIV and constants.get(right):
            parts = [(left, 1 / constants[right])]
        else:
            parts, terms[node] = [], weights[node]
        for operand, factor in parts:
            if operand not in weights:
                heapq.heappush(waiting, -operand)
            weights[operand] = weights.get(operand, 0.0) + factor * weights[node]
    return terms


def _entries(by_output: Sequence[Mapping[int, float]], kind: type) -> Entries:
    triples = [(output, *entry) for output, row in enumerate(by_output) for entry in sorted(row.items())]
    outputs, variables, values = np.array(triples, dtype=float).reshape(-1, 3).T
    return Entries(outputs.astype(int), variables.astype(int), values.astype(kind))


class Structure:
    """Each output is its constant, plus its ``linear`` terms, plus nonlinear ones unless it ``is_linear``."""

    def __init__(self, tape: Tape) -> None:
        known = dict(enumerate(tape.constants.tolist(), tape.n_inputs))
        terms = [_terms(tape, known, root) for root in tape.outputs.tolist()]
        self._tape = tape
        self._coefficients = [{k: weight for k, weight in row.items() if k < tape.n_inputs and weight} for row in terms]
        self._nonlinear = [[node for node in row if node >= tape.first_operation] for row in terms]
        self.constants = np.array([sum(weight * known[k] for k, weight in row.items() if k in known) for row in terms])
        self.linear = _entries(self._coefficients, float)
        self.is_linear = np.array([not nodes for nodes in self._nonlinear])

    @functools.cached_property
    def incidence(self) -> Entries:
        """Every variable that an output uses, and whether it does so nonlinearly."""
        curved = (self._tape.sources(np.array(nodes, dtype=int)).tolist() if nodes else () for nodes in self._nonlinear)
        pairs = zip(self._coefficients, curved, strict=True)
        return _entries([dict.fromkeys(linear, False) | dict.fromkeys(others, True) for linear, others in pairs], bool)
