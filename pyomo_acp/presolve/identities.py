"""Free the rows that hold everywhere because their terms cancel, such as a total flow beside fractions that sum to 1.

Rounding leaves ``0.1 * x + 0.2 * x == 0.3 * x`` a coefficient of 6e-17. Solvers and proofs would take it to mean x = 0.
"""

import dataclasses
import itertools
import math

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape
from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.jit import small_kernel

_ROUNDING = 2e-15  # of the summed sizes of a coefficient's parts
# A size counts as at most this many times its coefficient. Along a recursion sizes compound, but real errors do not.
_MOST_CANCELLED = 1e3
_SUSPECT = 1e-12  # of a row's size: a smaller change between two arbitrary points is looked into
_MOST_WORK, _MOST_FACTORS = 300_000, 8  # terms that are worked on in all, and factors of one
_ADD, _SUB, _NEG, _MUL, _SQUARE, _DIV, _GUARD = map(int, (Op.ADD, Op.SUB, Op.NEG, Op.MUL, Op.SQUARE, Op.DIV, Op.GUARD))
_STRIDES = (0.6180339887498949, 0.41421356237309515)  # irrational, so that each node's value differs

# For each product of nodes, its coefficient and the summed sizes of that one's parts. ``~node`` stands for 1 / node.
Polynomial = dict[tuple[int, ...], tuple[float, float]]


@small_kernel
def _probe(op: np.ndarray, left: np.ndarray, right: np.ndarray, table: np.ndarray, first_operation: int) -> None:
    """Work out the sums, products and quotients in the table. Other operations keep their arbitrary values."""
    for node in range(first_operation, len(op)):
        code, a, b = int(op[node]), left[node], right[node]
        if code in (_ADD, _SUB, _NEG):
            own, other = 0.0 if code == _NEG else 1.0, 1.0 if code == _ADD else -1.0
            table[node, 0] = own * table[a, 0] + other * table[b, 0]
            table[node, 1] = own * table[a, 1] + other * table[b, 1]
            table[node, 2] = own * table[a, 2] + table[b, 2]
        elif code in (_MUL, _SQUARE, _GUARD):
            for k in range(3):
                table[node, k] = table[b, k] * (1.0 if code == _GUARD else table[a, k])
        elif code == _DIV and table[b, 0] != 0.0 and table[b, 1] != 0.0:
            table[node, 0], table[node, 1] = table[a, 0] / table[b, 0], table[a, 1] / table[b, 1]
            table[node, 2] = table[a, 2] / abs(table[b, 0])


def _suspects(tape: Tape) -> np.ndarray:
    """Which rows are the same at two arbitrary points, up to rounding."""
    table = np.empty((len(tape), 3))  # by node: its two values, and its size if nothing cancelled
    table[:, :2], table[:, 2] = 1 + np.outer(np.arange(1, len(tape) + 1), _STRIDES) % 1, 2.0
    table[tape.n_inputs : tape.first_operation] = np.column_stack([*[tape.constants] * 2, np.abs(tape.constants)])
    with np.errstate(all="ignore"):
        _probe(tape.op, tape.left, tape.right, table, tape.first_operation)
        first, second, size = table[tape.outputs[1:]].T
        return np.asarray((np.abs(first - second) < _SUSPECT * size) & (size < np.inf))


def _term(weight: float, size: float) -> tuple[float, float]:
    """A coefficient and its size, or zeros if it is only what rounding has left."""
    if abs(weight) <= _ROUNDING * size < math.inf:
        return 0.0, 0.0
    return weight, min(size, _MOST_CANCELLED * abs(weight))


def _sum(first: Polynomial, second: Polynomial, sign: float) -> Polynomial:
    total = dict(first)
    for factors, (weight, size) in second.items():
        before = total.get(factors, (0.0, 0.0))
        total[factors] = _term(before[0] + sign * weight, before[1] + size)
    return total


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for (own, (a, size_a)), (other, (b, size_b)) in itertools.product(first.items(), second.items()):
        before = total.get(factors := tuple(sorted(own + other)), (0.0, 0.0))
        total[factors] = _term(before[0] + a * b, before[1] + size_a * size_b)
    return total


def _expanded(tape: Tape, roots: np.ndarray) -> dict[int, Polynomial]:
    """The nodes below the roots, with their sums and products multiplied out as far as the work allows."""
    known: dict[int, Polynomial] = {}
    nodes, work = np.flatnonzero(tape.below(roots)), 0
    for node, op, left, right in np.column_stack([nodes, tape.op[nodes], tape.left[nodes], tape.right[nodes]]).tolist():
        a, b = known.get(left, {}), known.get(right, {})
        is_product = op in (_MUL, _SQUARE)
        work += len(a) * len(b) if is_product else len(a) + len(b)
        if work > _MOST_WORK:
            break
        if op == Op.CONSTANT:
            value = float(tape.constants[node - tape.n_inputs])
            known[node] = {(): (value, abs(value))} if value else {}
        elif op in (_ADD, _SUB, _NEG):
            known[node] = _sum({} if op == _NEG else a, b, 1.0 if op == _ADD else -1.0)
        elif is_product and max(map(len, a), default=0) + max(map(len, b), default=0) <= _MOST_FACTORS:
            known[node] = _product(a, b)
        elif op == _DIV and list(b) == [()] and b[()][0]:
            known[node] = _product(a, {(): (1 / b[()][0], 1 / abs(b[()][0]))})
        else:
            known[node] = _product(a, {(~right,): (1.0, 1.0)}) if op == _DIV else {(node,): (1.0, 1.0)}
    return known


def _cancels_within(terms: Polynomial, lower: float, upper: float) -> bool:
    """Whether it has terms in variables, they all cancel, and the constant that is left meets the bounds."""
    constant, size = terms.get((), (0.0, 0.0))
    weights = [weight for factors, (weight, _) in terms.items() if factors]
    is_met = size < math.inf and lower - _ROUNDING * size <= constant <= upper + _ROUNDING * size
    return bool(is_met and weights and not any(weights))


def without_identities(problem: Problem) -> Problem:
    """The problem without bounds on such rows. They stay on the tape, since they may be undefined at some points."""
    tape, is_bounded = problem.tape, np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
    rows = np.flatnonzero(is_bounded & _suspects(tape))
    if not len(rows):
        return problem
    bodies = tape.outputs[1 + rows]
    while (is_guarded := tape.op[bodies] == _GUARD).any():
        bodies = np.where(is_guarded, tape.right[bodies], bodies)
    known = _expanded(tape, bodies)
    freed = [
        row
        for row, body in zip(rows.tolist(), bodies.tolist(), strict=True)
        if _cancels_within(known.get(body, {}), problem.row_lower[row], problem.row_upper[row])
    ]
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    lower[freed], upper[freed] = -np.inf, np.inf
    return dataclasses.replace(problem, row_lower=lower, row_upper=upper)
