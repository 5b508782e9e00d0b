"""Sparse first and second derivatives of a tape, as a tape.

Gradients go forwards and the Lagrangian's slopes go backwards. The Hessian is then a sum over the nonlinear
operations: the slope in the result, times the operation's curvature, times the outer product of its operands'
gradients. On the wide and shallow graphs of most models this is several times quicker than a trip through CasADi.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.operations import STEPS, Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.collector import without_collections

# x**0.6 has an infinite slope at 0, where a unit that is switched off sits, and 0 * inf would spoil
# the derivatives of its neighbours. This shift keeps the slope finite and changes no other value.
ROOT_SHIFT = 1e-100

_ADD, _SUB, _MUL, _DIV, _POW, _GUARD = map(int, (Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.POW, Op.GUARD))
_SQRT = int(Op.SQRT)


class SparseDerivatives(NamedTuple):
    """Derivatives as a tape from the variables, the outputs' weights and the parameters to three parts.

    They are the objective's gradient, the entries of the rows' Jacobian, and those of the Hessian's upper triangle.
    """

    tape: Tape
    rows: np.ndarray  # of each Jacobian entry its row, of each Hessian entry its first variable
    columns: np.ndarray
    n_jacobian: int


class TooDeep(Exception):
    """Many operations depend on many variables each, which suits CasADi's colouring better."""


def is_root(op: int, exponent: float | None) -> bool:
    """Whether the operand needs ``ROOT_SHIFT``. The exponent is None unless it is a constant."""
    return op == _SQRT or (op == _POW and exponent is not None and 0 < exponent < 2)


class _Rules:
    """The first and second derivatives of single operations."""

    def __init__(self, build: TapeBuilder) -> None:
        self._build, self._minus_one = build, build.constant(-1.0)

    def unary(self, op: int, a: int, value: int) -> tuple[int, int]:
        build = self._build
        apply, number, one = build.apply, build.constant, build.one

        def times(factor: float, node: int) -> int:
            return apply(_MUL, number(factor), node)

        if op in (Op.NEG, Op.DEFINED):
            return self._minus_one if op == Op.NEG else one, build.zero
        if op == Op.SQUARE:
            return times(2.0, a), number(2.0)
        if op == Op.EXP:
            return value, value
        if op in (Op.LOG, Op.LOG10, Op.SQRT):
            top = one if op == Op.LOG else number(0.5 if op == Op.SQRT else 1 / math.log(10))
            slope = apply(_DIV, top, value if op == Op.SQRT else a)
            return slope, times(-0.5 if op == Op.SQRT else -1.0, apply(_DIV, slope, a))
        if op == Op.ABS:
            return apply(_SUB, apply(Op.LT, build.zero, a), apply(Op.LT, a, build.zero)), build.zero
        if op == Op.SIN:
            return apply(Op.COS, a), times(-1.0, value)
        if op == Op.COS:
            return times(-1.0, apply(Op.SIN, a)), times(-1.0, value)
        if op in (Op.SINH, Op.COSH):
            return apply(Op.COSH if op == Op.SINH else Op.SINH, a), value
        sign = 1.0 if op in (Op.TAN, Op.ATAN, Op.ASINH) else -1.0
        if op in (Op.TAN, Op.TANH):
            slope = apply(_ADD, one, times(sign, apply(Op.SQUARE, value)))
            return slope, times(2 * sign, apply(_MUL, value, slope))
        # The inverse functions, whose slopes are powers of 1 + a**2 or 1 - a**2.
        base = apply(_ADD, one, times(sign, apply(Op.SQUARE, a)))
        if op in (Op.ATAN, Op.ATANH):
            slope, power = apply(_DIV, one, base), -1.0
        else:
            root = apply(Op.SQRT, times(-1.0, base) if op == Op.ACOSH else base)
            slope, power = apply(_DIV, self._minus_one if op == Op.ACOS else one, root), -0.5
        return slope, times(2 * sign * power, apply(_DIV, apply(_MUL, a, slope), base))

    def binary(self, op: int, a: int, b: int, value: int) -> tuple[int, int, int, int, int]:
        """The derivatives in a, in b, twice in a, in both, and twice in b."""
        build = self._build
        apply, zero, one = build.apply, build.zero, build.one
        if op in (_ADD, _SUB):
            return one, one if op == _ADD else self._minus_one, zero, zero, zero
        if op == _MUL:
            return b, a, zero, one, zero
        if op == _DIV:
            inverse = apply(_DIV, one, b)
            if b in build.known:
                return inverse, zero, zero, zero, zero
            opposite = apply(_MUL, self._minus_one, inverse)
            in_b = apply(_MUL, value, opposite)
            return inverse, in_b, zero, apply(_MUL, inverse, opposite), apply(_MUL, apply(_ADD, in_b, in_b), opposite)
        if op == _POW:
            return self._power(a, b, value)
        if op == _GUARD:
            return zero, apply(_GUARD, a, one), zero, zero, zero
        pair = (a, b) if op == Op.MIN else (b, a)  # a tie gives each a half
        share = apply(_MUL, build.constant(0.5), apply(_ADD, apply(Op.LE, *pair), apply(Op.LT, *pair)))
        return share, build.negate(share), zero, zero, zero

    def _power(self, a: int, b: int, value: int) -> tuple[int, int, int, int, int]:
        build = self._build
        apply, zero = build.apply, build.zero
        less = apply(_SUB, b, build.one)
        if build.known.get(b, math.inf) < 2:  # the base is shifted or cannot be 0, so dividing saves a power
            once = apply(_DIV, value, a)
            twice = apply(_DIV, once, a)
        else:
            twice = apply(_POW, a, apply(_SUB, less, build.one))
            once = apply(_MUL, twice, a) if b in build.known else apply(_POW, a, less)
        in_a, twice_in_a = apply(_MUL, b, once), apply(_MUL, apply(_MUL, b, less), twice)
        if b in build.known:
            return in_a, zero, twice_in_a, zero, zero
        log = apply(Op.LOG, a)
        in_b = apply(_MUL, value, log)
        return in_a, in_b, twice_in_a, apply(_ADD, once, apply(_MUL, in_a, log)), apply(_MUL, in_b, log)


class _Sweeps:
    """The forward and reverse sweeps. A gradient is a scale times a base's entries, so f(u) copies nothing."""

    def __init__(self, tape: Tape, n_variables: int, budget: Budget, most_effort: float) -> None:
        self._tape, self._budget, self._effort_left = tape, budget, most_effort
        self.build = build = TapeBuilder()
        self.variables = [build.input() for _ in range(n_variables)]
        self.weights = [build.input() for _ in tape.outputs]
        self.parameters = [build.input() for _ in range(tape.n_inputs - n_variables)]
        self._values = [*self.variables, *self.parameters, *map(build.constant, tape.constants.tolist())]
        self._scales = [build.one] * len(tape)
        self._bases = [*range(n_variables), *[-1] * (len(tape) - n_variables)]  # -1 for no gradient
        self._entries = {j: {j: build.one} for j in range(n_variables)}
        self._curved: dict[int, tuple[int, ...]] = {}  # operands and derivatives, at and above nonlinear operations
        self._forward()

    def _spend(self, entries: int) -> None:
        self._effort_left -= entries
        if self._effort_left < 0:
            raise TooDeep
        if entries > 1000:
            self._budget.require()

    def _forward(self) -> None:
        tape, build, values, bases, curved = self._tape, self.build, self._values, self._bases, self._curved
        apply, zero, rules, first = build.apply, build.zero, _Rules(build), tape.first_operation
        uses = np.bincount(np.concatenate([tape.left[first:], tape.right[first:], tape.outputs])).tolist()
        unary, shift = int(Op.NEG), build.constant(ROOT_SHIFT)
        for node, (op, left, right) in enumerate(self._budget.watch(tape.operations()), first):
            a, b = values[left], values[right]
            if op >= _POW and is_root(op, build.known.get(b)):
                a = apply(_ADD, a, shift)
            value = apply(op, a, b if op < unary else a)
            values.append(value)
            if (bases[left] < 0 and bases[right] < 0) or op in STEPS:
                continue
            if op < unary:
                in_a, in_b, aa, ab, bb = rules.binary(op, a, b, value)
            else:
                in_a, aa = rules.unary(op, a, value)
                in_b = ab = bb = zero
            if bases[left] < 0:
                in_a = aa = ab = zero
            if bases[right] < 0:
                in_b = ab = bb = zero
            if not aa == ab == bb == zero or left in curved or right in curved:
                curved[node] = left, right, in_a, in_b, aa, ab, bb
            if op == _GUARD:
                self._guard(node, a, right)
            else:
                # A long sum grows one set of entries, which each partial sum hands on to the next.
                self._combine(node, left, right, in_a, in_b, op <= _SUB and uses[left] == 1 and left >= first)

    def _guard(self, node: int, condition: int, body: int) -> None:
        """Guard each entry of the body's gradient, which may be undefined while the guard is off."""
        if self._bases[body] >= 0:
            entries = self.gradient(body).items()
            self._bases[node] = node
            self._entries[node] = {j: self.build.apply(_GUARD, condition, entry) for j, entry in entries}

    def _combine(self, node: int, left: int, right: int, in_a: int, in_b: int, may_take: bool) -> None:
        build, scales, bases = self.build, self._scales, self._bases
        if in_a == build.zero or in_b == build.zero:
            operand, slope = (right, in_b) if in_a == build.zero else (left, in_a)
            if may_take and bases[operand] == operand == left and slope == scales[left] == build.one:
                bases[node], self._entries[node] = node, self._entries.pop(left)
            else:
                bases[node], scales[node] = bases[operand], build.apply(_MUL, slope, scales[operand])
        elif bases[left] == bases[right]:
            parts = build.apply(_MUL, in_a, scales[left]), build.apply(_MUL, in_b, scales[right])
            bases[node], scales[node] = bases[left], build.apply(_ADD, *parts)
        else:
            entries = self._entries.pop(left) if may_take and bases[left] == left else self.gradient(left, in_a)
            add = self._adder(entries)
            for j, entry in self.gradient(right, in_b).items():
                add(j, entry)
            bases[node], self._entries[node] = node, entries

    def _adder(self, sums: dict[int, int]) -> Callable[[int, int], None]:
        apply = self.build.apply

        def add(key: int, term: int) -> None:
            sums[key] = apply(_ADD, sums[key], term) if key in sums else term

        return add

    def gradient(self, node: int, factor: int | None = None) -> dict[int, int]:
        """A new dict from each variable to the node of the slope in it."""
        apply, one, scale = self.build.apply, self.build.one, self._scales[node]
        entries = self._entries[self._bases[node]] if self._bases[node] >= 0 else {}
        self._spend(len(entries))
        if factor is not None and factor != one:
            scale = apply(_MUL, factor, scale)
        return entries.copy() if scale == one else {j: apply(_MUL, scale, entry) for j, entry in entries.items()}

    def _curvatures(self) -> dict[int, int]:
        """For each pair of bases, as one number, the factor of their outer product in the Hessian."""
        build, scales, bases, curved, size = self.build, self._scales, self._bases, self._curved, len(self._tape)
        apply, zero = build.apply, build.zero
        slopes: dict[int, int] = {}
        factors: dict[int, int] = {}
        add_slope, add_factor = self._adder(slopes), self._adder(factors)
        for node, weight in zip(self._tape.outputs.tolist(), self.weights, strict=True):
            add_slope(node, weight)
        for node in self._budget.watch(reversed(curved)):
            if node not in slopes:
                continue
            slope, (left, right, in_a, in_b, aa, ab, bb) = slopes[node], curved[node]
            for operand, partial in ((left, in_a), (right, in_b)):
                if partial != zero and operand in curved:
                    add_slope(operand, apply(_MUL, slope, partial))
            for one, other, curvature in ((left, left, aa), (left, right, ab), (right, right, bb)):
                if curvature != zero:
                    factor = apply(_MUL, apply(_MUL, apply(_MUL, curvature, scales[one]), scales[other]), slope)
                    add_factor(min(bases[one], bases[other]) * size + max(bases[one], bases[other]), factor)
            if ab != zero and bases[left] == bases[right]:  # the mixed derivative counts twice
                factor = apply(_MUL, apply(_MUL, apply(_MUL, ab, scales[left]), scales[right]), slope)
                add_factor(bases[left] * (size + 1), factor)
        return factors

    def hessian(self) -> dict[int, int]:
        """The upper triangle, by column times the number of variables plus row."""
        apply, n, entries = self.build.apply, len(self.variables), self._entries
        pairs = [(*divmod(pair, len(self._tape)), factor) for pair, factor in self._curvatures().items()]
        self._spend(sum(len(entries[one]) * len(entries[other]) // (1 + (one == other)) for one, other, _ in pairs))
        hessian: dict[int, int] = {}
        add = self._adder(hessian)
        for one, other, factor in self._budget.watch(pairs):
            for i, first in entries[one].items():
                scaled = apply(_MUL, factor, first)
                for j, second in entries[other].items():
                    if one != other or i <= j:
                        term = apply(_MUL, scaled, second)
                        is_doubled = i == j and one != other
                        add(j * n + i if i <= j else i * n + j, apply(_ADD, term, term) if is_doubled else term)
        return hessian


@without_collections()
def differentiate(tape: Tape, n_variables: int, budget: Budget, most_effort: float) -> SparseDerivatives:
    """Differentiate in the first inputs. Raises ``TooDeep`` rather than work on over ``most_effort`` entries."""
    sweeps = _Sweeps(tape, n_variables, budget, most_effort)
    objective, *gradients = (sweeps.gradient(node) for node in budget.watch(tape.outputs.tolist()))
    hessian, zero = sweeps.hessian(), sweeps.build.zero
    entries = [(i, j, node) for i, row in enumerate(gradients) for j, node in row.items() if node != zero]
    n_jacobian = len(entries)
    entries += [(key % n_variables, key // n_variables, node) for key, node in hessian.items() if node != zero]
    rows, columns, nodes = np.array(entries, dtype=np.int64).reshape(-1, 3).T
    outputs = [*(objective.get(j, zero) for j in range(n_variables)), *nodes.tolist()]
    inputs = [*sweeps.variables, *sweeps.weights, *sweeps.parameters]
    return SparseDerivatives(sweeps.build.finish(inputs, outputs), rows, columns, n_jacobian)
