"""What the rows are made of at one point: their largest terms, their rounding errors, and whether they could vanish.

A row whose terms are all tiny is one of two things. It may balance traces, such as ions, and then it must hold
relative to those. Or its flows may be switched off, and what is left of them is a solver's noise. The two differ in
whether a constant, a bound or a variable of ordinary size holds the terms away from zero, directly or through
other rows.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.jit import helper, kernel, signed
from pyomo_acp.problem.operations import Op
from pyomo_acp.problem.slopes import Linearisation
from pyomo_acp.problem.tape import Tape

_EPSILON = 2.0**-53
_LEAST_VARIABLE = 1e-12  # a smaller one counts as this large, or a decaying profile would need endless digits
_SHARE = 1e-2  # a term below this share of its sum does not matter to it
_HELD, _MATTERS = 1, 2


class _Graph(NamedTuple):
    n_inputs: int
    first_user: np.ndarray
    users: np.ndarray
    is_real: np.ndarray  # depends on a variable that is not an integer
    largest: np.ndarray  # term, with products multiplied out
    factor: np.ndarray  # the value, without the growth that small denominators cause
    error: np.ndarray
    marks: np.ndarray
    stack: np.ndarray
    is_row: np.ndarray


class Terms:
    """Measures the outputs of a tape. The results of ``measure`` hold until it is called again."""

    def __init__(self, tape: Tape, is_real: np.ndarray) -> None:
        """``is_real`` has an entry for each of the first inputs. The others are exact, like integers."""
        self.linearisation = Linearisation.of(tape)
        size, first = len(tape), tape.first_operation
        operands = np.concatenate([tape.left[first:], tape.right[first:]])
        first_user = np.concatenate([[0], np.cumsum(np.bincount(operands, minlength=size))])
        users = np.tile(np.arange(first, size), 2)[np.argsort(operands, kind="stable")]
        real = np.zeros(size, dtype=bool)
        real[: len(is_real)] = is_real
        largest, factor, error = np.zeros((3, size))
        marks, stack = np.zeros(size, dtype=np.uint8), np.zeros(2 * size, dtype=np.int64)
        self._graph = _Graph(tape.n_inputs, first_user, users, real, largest, factor, error, marks, stack, real.copy())
        self._outputs = tape.outputs

    def measure(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each output, its largest term and a bound on its rounding error."""
        self.linearisation.move_to(inputs)
        _measure(self.linearisation, self._graph)
        return self._graph.largest[self._outputs], self._graph.error[self._outputs]

    def held(self, is_held: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which variables and rows are held away from zero, given some such variables and the rows' nearest bounds.

        A row that has no bound has NaN there.
        """
        _spread(self.linearisation, self._graph, is_held, bounds)
        marks = self._graph.marks
        return marks[: len(is_held)] & _HELD > 0, (marks[self._outputs[1:]] & _HELD > 0) | (np.abs(bounds) > 0)


@helper
def _scaled(slope: float, amount: float) -> float:
    return abs(slope) * amount if slope != 0.0 and amount > 0.0 else 0.0


@helper
def _rounding_error(at: Linearisation, graph: _Graph, node: int) -> float:
    op, size = at.op[node], abs(at.values[node])
    inherited = _scaled(at.in_left[node], graph.error[at.left[node]])
    # The slopes of these are infinite at the edge of their domain, where their errors are not.
    if op == Op.SQRT or (op == Op.POW and 0.0 < at.values[at.right[node]] < 1.0):
        inherited = min(inherited, size)
    elif op == Op.ASIN or op == Op.ACOS or op == Op.ACOSH:
        inherited = min(inherited, math.sqrt(2.0 * graph.error[at.left[node]]))
    return inherited + _scaled(at.in_right[node], graph.error[at.right[node]]) + _EPSILON * size


@kernel
def _measure(at: Linearisation, graph: _Graph) -> None:
    largest, factors = graph.largest, graph.factor
    for node in range(at.first_operation):
        factors[node] = abs(at.values[node])
        largest[node] = max(factors[node], _LEAST_VARIABLE) if graph.is_real[node] else factors[node]
    for node in range(at.first_operation, len(at.op)):
        op, a, b = at.op[node], at.left[node], at.right[node]
        size = factor = abs(at.values[node])
        if op == Op.MUL or op == Op.SQUARE:
            term, factor = max(factors[a] * largest[b], largest[a] * factors[b]), factors[a] * factors[b]
        elif op == Op.DIV:
            # A denominator near 0 magnifies rounding errors, and must not earn the row more room for them.
            divisor = max(abs(at.values[b]), 1.0) if graph.is_real[b] else abs(at.values[b])
            term, factor = largest[a] / divisor, factors[a] / divisor
        elif op == Op.ADD or op == Op.SUB:
            term, factor = max(largest[a], largest[b]), min(size, factors[a] + factors[b])
        elif op == Op.NEG or op == Op.ABS:
            term, factor = largest[a], factors[a]
        elif op == Op.MIN or op == Op.MAX or op == Op.GUARD:
            term = max(_scaled(at.in_left[node], largest[a]), _scaled(at.in_right[node], largest[b]))
        else:
            term = min(_scaled(at.in_left[node], largest[a]), 1.0)
            factor = min(size, 1.0) if op == Op.POW and at.values[b] < 0.0 else size
        is_real = graph.is_real[node] = graph.is_real[a] or graph.is_real[b]
        # Whole numbers that cancel leave no rounding, so a big M that is switched off earns no room.
        largest[node] = max(term, size) if is_real or size != 0.0 else 0.0
        factors[node] = factor if is_real else size
        graph.error[node] = _rounding_error(at, graph, node) if is_real else 0.0


@helper
def _vanishes_with_operand(op: int) -> bool:
    """Whether the operation is 0, or undefined, where its first operand is 0."""
    return not (op == Op.EXP or op == Op.COS or op == Op.COSH or op == Op.ACOS or op == Op.FLOOR or op == Op.CEIL)


@helper
def _is_held(at: Linearisation, graph: _Graph, node: int) -> bool:
    op = signed(at.op[node])
    left, right = graph.marks[at.left[node]] & _HELD > 0, graph.marks[at.right[node]] & _HELD > 0
    if op == Op.MUL:
        return left and right
    if op == Op.ADD or op == Op.SUB or op == Op.MIN or op == Op.MAX or op == Op.GUARD:
        return (left and at.in_left[node] != 0.0) or (right and at.in_right[node] != 0.0)
    if op == Op.LE or op == Op.LT or op == Op.EQ or op == Op.LOG or op == Op.LOG10 or not _vanishes_with_operand(op):
        return at.values[node] != 0.0
    return left


@helper
def _mark(graph: _Graph, node: int, mark: int, height: int) -> int:
    """Returns the stack's new height."""
    if graph.marks[node] & mark:
        return height
    graph.marks[node] |= mark
    graph.stack[height] = node if mark == _HELD else -1 - node
    return height + 1


@helper
def _mark_operands(at: Linearisation, graph: _Graph, node: int, height: int) -> int:
    op = signed(at.op[node])
    is_sum = op == Op.ADD or op == Op.SUB
    for side in range(2 if op < Op.NEG and op != Op.POW else 1):
        operand, slope = signed(at.right[node] if side else at.left[node]), (at.in_right if side else at.in_left)[node]
        has_a_share = not is_sum or graph.largest[operand] >= _SHARE * graph.largest[node]
        if slope != 0.0 and has_a_share and _vanishes_with_operand(op):
            height = _mark(graph, operand, signed(_MATTERS), height)
    return height


@kernel
def _spread(at: Linearisation, graph: _Graph, is_held: np.ndarray, bounds: np.ndarray) -> None:
    """Being held spreads from operands up to rows, and from those down to the variables that matter in them."""
    held, matters, height = signed(_HELD), signed(_MATTERS), signed(0)
    for node in range(len(at.op)):
        graph.marks[node], graph.is_row[node] = 0, False
        if node < len(is_held):
            is_source = is_held[node]
        else:
            is_source = at.values[node] != 0.0 if node < at.first_operation else _is_held(at, graph, node)
        if is_source:
            height = _mark(graph, node, held, height)
    for row in range(len(bounds)):
        node = signed(at.outputs[row + 1])
        graph.is_row[node] |= bounds[row] == 0.0
        if graph.largest[node] >= _SHARE * abs(bounds[row]) > 0.0:
            height = _mark(graph, node, matters, height)
    while height:
        height -= 1
        node = graph.stack[height]
        if node >= 0:
            if graph.is_row[node]:
                height = _mark(graph, node, matters, height)
            for k in range(graph.first_user[node], graph.first_user[node + 1]):
                if _is_held(at, graph, graph.users[k]):
                    height = _mark(graph, graph.users[k], held, height)
        elif -1 - node >= at.first_operation:
            height = _mark_operands(at, graph, -1 - node, height)
        elif abs(at.values[-1 - node]) > _LEAST_VARIABLE:
            height = _mark(graph, -1 - node, held, height)
