"""What the rows are made of at one point: their largest terms, their rounding errors, and whether they could vanish.

A row whose terms are all tiny is one of two things. It may balance traces, such as ions, and then it must hold
relative to those. Or its flows may be switched off, and what is left of them is a solver's noise. The two differ in
whether a constant, a bound or a variable of ordinary size holds the terms away from zero, directly or through
other rows.

Worst cases compound along a recursion, such as an integrator that is written out, whose real errors die away. So each
node is also disturbed in two arbitrary ways, and no term or error counts as far larger than what those amount to.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.slopes import Linearisation
from pyomo_acp.expression.tape import Tape
from pyomo_acp.runtime.jit import helper, signed

_EPSILON = 2.0**-53
_LEAST_VARIABLE = 1e-12  # a smaller one counts as this large, or a decaying profile would need endless digits
_SHARE = 1e-2  # a term below this share of its sum does not matter to it
_STRIDES = (0.6180339887498949, 0.41421356237309515)  # irrational, so that each node's disturbance differs
_LUCK = 1000.0  # the factor by which both may have cancelled by chance
HELD, _MATTERS = 1, 2


class Terms(NamedTuple):
    """The graph of a tape, and what is measured on it."""

    first_user: np.ndarray
    users: np.ndarray
    is_real: np.ndarray  # depends on a variable that is not an integer
    largest: np.ndarray  # term, with products multiplied out
    factor: np.ndarray  # the value, without the growth that small denominators cause
    error: np.ndarray  # a bound on the rounding error
    drift: np.ndarray  # by node and disturbance: the change in the value, in units of the rounding
    marks: np.ndarray
    stack: np.ndarray
    is_row: np.ndarray

    @classmethod
    def of(cls, tape: Tape, is_real: np.ndarray) -> "Terms":
        """Make room for a tape. ``is_real`` covers its first inputs; the others are exact, like integers."""
        real, is_row = np.zeros((2, len(tape)), dtype=bool)
        real[: len(is_real)] = is_real
        largest, factor, error = np.zeros((3, len(tape)))
        marks, stack = np.zeros(len(tape), dtype=np.uint8), np.zeros(2 * len(tape), dtype=np.int64)
        return cls(*tape.users(), real, largest, factor, error, np.zeros((len(tape), 2)), marks, stack, is_row)


@helper
def _scaled(slope: float, amount: float) -> float:
    return abs(slope) * amount if slope != 0.0 and amount > 0.0 else 0.0


@helper
def _rounding_error(at: Linearisation, terms: Terms, node: int) -> float:
    op, size = at.op[node], abs(at.values[node])
    inherited = _scaled(at.in_left[node], terms.error[at.left[node]])
    # The slopes of these are infinite at the edge of their domain, where their errors are not.
    if op == Op.SQRT or (op == Op.POW and 0.0 < at.values[at.right[node]] < 1.0):
        inherited = min(inherited, size)
    elif op == Op.ASIN or op == Op.ACOS or op == Op.ACOSH:
        inherited = min(inherited, math.sqrt(2.0 * terms.error[at.left[node]]))
    return inherited + _scaled(at.in_right[node], terms.error[at.right[node]]) + _EPSILON * size


@helper
def _disturbance(node: int, way: int) -> float:
    """Between -1 and 1."""
    turns = (node + 1) * _STRIDES[way]
    return 2.0 * (turns - int(turns)) - 1.0


@helper
def _cap_by_drift(at: Linearisation, terms: Terms, node: int) -> None:
    size, drift = abs(at.values[node]), terms.drift
    for way in range(2):
        inherited = at.in_left[node] * drift[at.left[node], way] if at.in_left[node] != 0.0 else 0.0
        inherited += at.in_right[node] * drift[at.right[node], way] if at.in_right[node] != 0.0 else 0.0
        drift[node, way] = inherited + _disturbance(node, way) * size
    reach = _LUCK * (abs(drift[node, 0]) + abs(drift[node, 1])) + size
    if reach < terms.largest[node]:
        terms.largest[node] = reach
    if _EPSILON * reach < terms.error[node]:
        terms.error[node] = _EPSILON * reach


@helper
def measure_terms(at: Linearisation, terms: Terms) -> None:
    """Fill in the largest term and the rounding error of every node."""
    largest, factors = terms.largest, terms.factor
    for node in range(at.first_operation):
        factors[node] = abs(at.values[node])
        largest[node] = max(factors[node], _LEAST_VARIABLE) if terms.is_real[node] else factors[node]
        for way in range(2):
            terms.drift[node, way] = _disturbance(node, way) * largest[node]
    for node in range(at.first_operation, len(at.op)):
        op, a, b = at.op[node], at.left[node], at.right[node]
        size = factor = abs(at.values[node])
        if op == Op.MUL or op == Op.SQUARE:
            term, factor = max(factors[a] * largest[b], largest[a] * factors[b]), factors[a] * factors[b]
        elif op == Op.DIV:
            # A denominator near 0 magnifies rounding errors, and must not earn the row more room for them.
            divisor = max(abs(at.values[b]), 1.0) if terms.is_real[b] else abs(at.values[b])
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
        is_real = terms.is_real[node] = terms.is_real[a] or terms.is_real[b]
        # Whole numbers that cancel leave no rounding, so a big M that is switched off earns no room.
        largest[node] = max(term, size) if is_real or size != 0.0 else 0.0
        factors[node] = factor if is_real else size
        terms.error[node] = _rounding_error(at, terms, node) if is_real else 0.0
        _cap_by_drift(at, terms, node)


@helper
def _vanishes_with_operand(op: int) -> bool:
    """Whether the operation is 0, or undefined, where its first operand is 0."""
    return not (op == Op.EXP or op == Op.COS or op == Op.COSH or op == Op.ACOS or op == Op.FLOOR or op == Op.CEIL)


@helper
def _is_held(at: Linearisation, terms: Terms, node: int) -> bool:
    op = signed(at.op[node])
    left, right = terms.marks[at.left[node]] & HELD > 0, terms.marks[at.right[node]] & HELD > 0
    if op == Op.MUL:
        return left and right
    if op == Op.ADD or op == Op.SUB or op == Op.MIN or op == Op.MAX or op == Op.GUARD:
        return (left and at.in_left[node] != 0.0) or (right and at.in_right[node] != 0.0)
    if op == Op.LE or op == Op.LT or op == Op.EQ or op == Op.LOG or op == Op.LOG10 or not _vanishes_with_operand(op):
        return at.values[node] != 0.0
    return left


@helper
def _mark(terms: Terms, node: int, mark: int, height: int) -> int:
    """Mark a node and push it, unless it has the mark. Returns the stack's new height."""
    if terms.marks[node] & mark:
        return height
    terms.marks[node] |= mark
    terms.stack[height] = node if mark == HELD else -1 - node
    return height + 1


@helper
def _mark_operands(at: Linearisation, terms: Terms, node: int, height: int) -> int:
    op = signed(at.op[node])
    is_sum = op == Op.ADD or op == Op.SUB
    for side in range(2 if op < Op.NEG and op != Op.POW else 1):
        operand, slope = signed(at.right[node] if side else at.left[node]), (at.in_right if side else at.in_left)[node]
        has_a_share = not is_sum or terms.largest[operand] >= _SHARE * terms.largest[node]
        if slope != 0.0 and has_a_share and _vanishes_with_operand(op):
            height = _mark(terms, operand, signed(_MATTERS), height)
    return height


@helper
def mark_held(at: Linearisation, terms: Terms, is_held: np.ndarray, bounds: np.ndarray) -> None:
    """Mark the nodes held away from zero: from operands up to rows, then down to the variables that matter.

    ``is_held`` names the variables that it starts from. ``bounds`` has each row's nearest one, or NaN.
    """
    held, matters, height = signed(HELD), signed(_MATTERS), signed(0)
    for node in range(len(at.op)):
        terms.marks[node], terms.is_row[node] = 0, False
        if node < len(is_held):
            is_source = is_held[node]
        else:
            is_source = at.values[node] != 0.0 if node < at.first_operation else _is_held(at, terms, node)
        if is_source:
            height = _mark(terms, node, held, height)
    for row in range(len(bounds)):
        node = signed(at.outputs[row + 1])
        terms.is_row[node] |= bounds[row] == 0.0
        if terms.largest[node] >= _SHARE * abs(bounds[row]) > 0.0:
            height = _mark(terms, node, matters, height)
    while height:
        height -= 1
        node = terms.stack[height]
        if node >= 0:
            if terms.is_row[node]:
                height = _mark(terms, node, matters, height)
            for k in range(terms.first_user[node], terms.first_user[node + 1]):
                if _is_held(at, terms, terms.users[k]):
                    height = _mark(terms, terms.users[k], held, height)
        elif -1 - node >= at.first_operation:
            height = _mark_operands(at, terms, -1 - node, height)
        elif abs(at.values[-1 - node]) > _LEAST_VARIABLE:
            height = _mark(terms, -1 - node, held, height)
