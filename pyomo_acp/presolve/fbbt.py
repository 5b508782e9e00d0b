"""Bound tightening on the tape, and fixing integers one by one under it.

Every node has an interval. When one shrinks, its users and its operands are looked at again.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.intervals import Interval, backward, forward
from pyomo_acp.expression.operations import Op
from pyomo_acp.problem.problem import Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.jit import helper, signed, small_kernel

_ROUNDING = 1e-15  # derived bounds are moved outward by this share
_SLACK = 1e-7  # bounds that cross by less than this share are taken to touch
_ENCLOSURE_SLACK = 1e-12  # and by this share after a pass over the whole tape
_PROGRESS = 0.01  # a smaller share of the interval is not worth passing on
_HUGE = 1e15
_WHOLE = 1e-6  # a bound may miss a whole number by this much
_LARGEST_COUNT = 1e6
_VALUES_TRIED = 12
_NEGLIGIBLE = 1e-10  # a violation
_WORK_PER_VISIT = 25.0
_WORK_PER_CALL = 15_000.0

_HEAD, _QUEUED, _TRAIL, _VISITS = range(4)


class Network(NamedTuple):
    op: np.ndarray
    left: np.ndarray
    right: np.ndarray
    first_user: np.ndarray
    users: np.ndarray
    whole: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    # Only a node that must be defined restricts its operands. One behind a guard that may be off need not be.
    required: np.ndarray
    queue: np.ndarray
    is_queued: np.ndarray
    trail: np.ndarray  # the nodes changed since the last fixing, and below their state before it
    is_saved: np.ndarray
    saved: np.ndarray
    counters: np.ndarray


@helper
def _enqueue(net: Network, node: int) -> None:
    if not net.is_queued[node] and net.op[node] > Op.CONSTANT:
        net.is_queued[node] = True
        place = net.counters[_HEAD] + net.counters[_QUEUED]
        net.queue[place - len(net.queue) if place >= len(net.queue) else place] = node
        net.counters[_QUEUED] += 1


@helper
def _save(net: Network, node: int) -> None:
    if not net.is_saved[node]:
        net.is_saved[node] = True
        net.saved[node, 0], net.saved[node, 1] = net.lower[node], net.upper[node]
        net.saved[node, 2] = 1.0 if net.required[node] else 0.0
        net.trail[net.counters[_TRAIL]] = node
        net.counters[_TRAIL] += 1


@helper
def _narrow(net: Network, node: int, low: float, high: float, source: int) -> bool:
    """Intersect a node's interval with another. False if nothing is left."""
    old_low, old_high = net.lower[node], net.upper[node]
    if not (low > old_low or high < old_high):
        return True
    if net.whole[node]:
        low, high = np.ceil(low - _WHOLE), np.floor(high + _WHOLE)
    elif low != high:
        low, high = low - _ROUNDING * abs(low), high + _ROUNDING * abs(high)
    low = low if old_low < low < _HUGE else old_low
    high = high if old_high > high > -_HUGE else old_high
    if low > high:
        if low - high > _SLACK * (1.0 + abs(low)) or net.whole[node]:
            return not net.required[node]
        low = high = min(max(low, old_low), old_high)
    _save(net, node)
    net.lower[node], net.upper[node] = low, high
    scale = old_high - old_low
    if scale == math.inf:
        scale = 1.0 + min(abs(low), abs(high))
    step = _PROGRESS * scale + 1e-12
    if low - old_low > step or old_high - high > step or (low == high and old_low != old_high):
        if node != source:
            _enqueue(net, node)
        for k in range(net.first_user[node], net.first_user[node + 1]):
            if net.users[k] != source:
                _enqueue(net, net.users[k])
    return True


@helper
def _without_ties(net: Network, node: int, side: int, low: float, high: float, other: Interval) -> Interval:
    """Tighten a comparison's whole operand, where it is known to differ from the other operand."""
    op, is_true, is_false = net.op[node], net.lower[node] > 0.0, net.upper[node] < 1.0
    if op == Op.EQ and is_false and other[0] == other[1]:  # unequal to a known value, which can only cut off an end
        operand = net.right[node] if side else net.left[node]
        low = other[0] + 1.0 if net.lower[operand] == other[0] else low
        high = other[0] - 1.0 if net.upper[operand] == other[0] else high
    elif (op == Op.LE and is_false) or (op == Op.LT and is_true):
        if is_true == (side == 0):
            high = np.ceil(other[1]) - 1.0
        else:
            low = np.floor(other[0]) + 1.0
    return low, high


@helper
def _settle(net: Network, most_visits: int) -> bool:
    """Work through the queue. False if the rows contradict each other."""
    consistent = True
    while net.counters[_QUEUED]:
        node = net.queue[net.counters[_HEAD]]
        net.counters[_HEAD] = net.counters[_HEAD] + 1 if net.counters[_HEAD] + 1 < len(net.queue) else 0
        net.counters[_QUEUED] -= 1
        net.is_queued[node] = False
        most_visits -= 1
        if not consistent or most_visits < 0:
            continue
        net.counters[_VISITS] += 1
        op, a, b = signed(net.op[node]), signed(net.left[node]), signed(net.right[node])
        al, ah, bl, bh = net.lower[a], net.upper[a], net.lower[b], net.upper[b]
        low, high = forward(op, al, ah, bl, bh)
        consistent = _narrow(net, node, low, high, node)
        if not (consistent and net.required[node]):
            continue
        if op == Op.GUARD and net.op[b] == Op.SUB and net.op[net.right[b]] == Op.CONSTANT:
            # The row was shifted to end at 0, but its rounding goes by the size of its bound.
            slack = _SLACK * abs(net.lower[net.right[b]])
            bl, bh = bl - slack, bh + slack
        ranges = backward(op, net.lower[node], net.upper[node], al, ah, bl, bh)
        for side in range(1 if op >= Op.NEG or (op == Op.GUARD and al <= 0.0) else 2):
            operand, other_low, other_high = (b, al, ah) if side else (a, bl, bh)
            if not net.required[operand]:
                _save(net, operand)
                net.required[operand] = True
                _enqueue(net, operand)
            low, high = ranges[side]
            if Op.LE <= op <= Op.EQ and net.whole[operand]:
                low, high = _without_ties(net, node, side, low, high, (other_low, other_high))
            consistent = consistent and _narrow(net, operand, low, high, node)
    return consistent


@small_kernel
def _restrict(net: Network, node: int, low: float, high: float, most_visits: int) -> bool:
    """Narrow one node and draw the consequences, or change nothing if they are contradictory."""
    consistent = _narrow(net, node, low, high, len(net.op))
    consistent = _settle(net, most_visits) and consistent
    for k in range(net.counters[_TRAIL]):
        changed = net.trail[k]
        net.is_saved[changed] = False
        if not consistent:
            net.lower[changed], net.upper[changed] = net.saved[changed, 0], net.saved[changed, 1]
            net.required[changed] = net.saved[changed, 2] != 0.0
    net.counters[_TRAIL] = 0
    return consistent


@small_kernel
def _restrict_all(net: Network, lower: np.ndarray, upper: np.ndarray, most_visits: int) -> bool:
    for node in range(len(lower)):
        is_tighter = lower[node] > net.lower[node] or upper[node] < net.upper[node]
        if is_tighter and not _restrict(net, node, lower[node], upper[node], most_visits):
            return False
    return True


@small_kernel
def _fix_in_order(net: Network, order: np.ndarray, point: np.ndarray, most_visits: int) -> int:
    """Fix each integer as near to ``point`` as the rows allow. Returns how many could be fixed."""
    for position in range(len(order)):
        node = order[position]
        wanted = point[node]
        low, high = net.lower[node], net.upper[node]
        value = min(max(np.floor(wanted + 0.5), low), high)
        below, above = value - 1.0, value + 1.0
        fixed = low == high
        for _ in range(0 if fixed else _VALUES_TRIED):
            fixed = _restrict(net, node, value, value, most_visits)
            if fixed or (below < low and above > high):
                break
            if above > high or (below >= low and wanted - below < above - wanted):
                value, below = below, below - 1.0
            else:
                value, above = above, above + 1.0
        if not fixed:
            return position
        point[node] = value
    return len(order)


@small_kernel
def _enclose(net: Network, first_operation: int, lower: np.ndarray, upper: np.ndarray) -> None:
    """The range of every node over the box of the inputs, whatever the rows say."""
    for node in range(first_operation, len(lower)):
        a, b = net.left[node], net.right[node]
        low, high = forward(signed(net.op[node]), lower[a], upper[a], lower[b], upper[b])
        lower[node], upper[node] = (low if low == low else -math.inf), (high if high == high else math.inf)


@small_kernel
def _spread_wholeness(op: np.ndarray, left: np.ndarray, right: np.ndarray, whole: np.ndarray) -> None:
    """Counts and logic over whole numbers are whole. Products are left out, since their rounding may be large."""
    for node in range(len(op)):
        if op[node] == Op.ADD or op[node] == Op.SUB or op[node] == Op.MIN or op[node] == Op.MAX:
            whole[node] = whole[left[node]] and whole[right[node]]


class Ranges(NamedTuple):
    """An interval for every node of the tape, or for its inputs alone."""

    lower: np.ndarray
    upper: np.ndarray


class Enclosure(NamedTuple):
    """The range of every node of the tape, over the points of a box that meet the rows."""

    lower: np.ndarray
    upper: np.ndarray
    is_defined: np.ndarray  # at all of those points. The range of another node holds wherever it is defined


def _network(problem: Problem) -> Network:
    tape, size = problem.tape, len(problem.tape)
    whole = (tape.op >= Op.LE) & (tape.op <= Op.EQ)
    whole[: tape.n_inputs] = problem.integer
    whole[tape.n_inputs : tape.first_operation] = (np.floor(tape.constants) == tape.constants) & (
        np.abs(tape.constants) < _LARGEST_COUNT
    )
    _spread_wholeness(tape.op, tape.left, tape.right, whole)
    return Network(
        tape.op,
        tape.left,
        tape.right,
        *tape.users(),
        whole=whole,
        lower=np.full(size, -math.inf),
        upper=np.full(size, math.inf),
        required=np.zeros(size, dtype=bool),
        queue=np.zeros(size, dtype=np.int64),
        is_queued=np.zeros(size, dtype=bool),
        trail=np.zeros(size, dtype=np.int64),
        is_saved=np.zeros(size, dtype=bool),
        saved=np.zeros((size, 3)),
        counters=np.zeros(4, dtype=np.int64),
    )


class Propagator:
    """Holds the ranges that the bounds and rows imply: of every node in ``root``, and in ``variables``."""

    def __init__(self, problem: Problem, budget: Budget, use_rows: bool = True) -> None:
        self._problem = problem
        self._budget = budget
        self._net = _network(problem)
        self._most_visits = 10 * len(problem.tape) + 1000
        # A contradiction may be rounding, and the user wants the nearest point anyway, so go on without rows.
        self.consistent = use_rows and self._tighten(use_rows=True)
        if not self.consistent:
            self._tighten(use_rows=False)
        self.root = Ranges(self._net.lower.copy(), self._net.upper.copy())
        self.is_defined = self._net.required.copy()  # by node, at every feasible point
        self._least_widths = 0.1 * _NEGLIGIBLE * np.minimum(problem.upper - problem.lower, 1.0)
        self.variables = self._variable_ranges()

    def _tighten(self, use_rows: bool) -> bool:
        net, problem, tape = self._net, self._problem, self._problem.tape
        operations = np.arange(tape.first_operation, len(tape))
        unbounded = np.full(len(operations), math.inf)
        net.lower[:] = np.concatenate([problem.lower, np.nan_to_num(tape.constants, nan=-math.inf), -unbounded])
        net.upper[:] = np.concatenate([problem.upper, np.nan_to_num(tape.constants, nan=math.inf), unbounded])
        net.required[:] = False
        if use_rows:
            np.maximum.at(net.lower, tape.outputs[1:], problem.row_lower)
            np.minimum.at(net.upper, tape.outputs[1:], problem.row_upper)
            net.lower[net.whole] = np.ceil(net.lower[net.whole] - _WHOLE)
            net.upper[net.whole] = np.floor(net.upper[net.whole] + _WHOLE)
            net.required[tape.outputs] = True
            if (net.lower > net.upper).any():
                return False
        # Forwards and then backwards, so that a long sum is crossed in two sweeps.
        for order in (operations, operations[::-1]):
            net.queue[: len(order)] = order
            net.is_queued[order] = True
            net.counters[_HEAD], net.counters[_QUEUED] = 0, len(order)
            if not _restrict(net, 0, -math.inf, math.inf, self._most_visits):
                return False
        return True

    def narrow(self, lower: np.ndarray, upper: np.ndarray, cutoff: float = math.inf) -> Ranges | None:
        """The variables' ranges within a box and under an objective, or None if the rows rule that out."""
        self._reset()
        objective = int(self._problem.tape.outputs[0])
        possible = _restrict(self._net, objective, -math.inf, cutoff, self._most_visits)
        possible = possible and _restrict_all(self._net, lower, upper, self._most_visits)
        self._charge()
        return self._variable_ranges() if possible else None

    def enclose(self, lower: np.ndarray, upper: np.ndarray, cutoff: float = math.inf) -> Enclosure | None:
        """Like ``narrow``, but for every node."""
        if self.narrow(lower, upper, cutoff) is None:
            return None
        net, tape = self._net, self._problem.tape
        low, high = net.lower.copy(), net.upper.copy()
        _enclose(net, tape.first_operation, low, high)  # small steps are not passed on while narrowing
        slack = _ENCLOSURE_SLACK * (low < high)
        low, high = (
            np.fmax(net.lower, low * (1 - slack * np.sign(low))),
            np.fmin(net.upper, high * (1 + slack * np.sign(high))),
        )
        return Enclosure(np.minimum(low, high), np.maximum(low, high), net.required.copy())

    def fix(self, point: np.ndarray, order: np.ndarray) -> tuple[int, Ranges]:
        """Move the integers in ``order`` to the nearest values that the rows and earlier ones allow.

        ``point`` is changed in place. Returns how many were fixed before a dead end, and the new ranges.
        """
        self._reset()
        fixed = _fix_in_order(self._net, order, point, self._most_visits)
        self._charge()
        return fixed, self._variable_ranges()

    def _reset(self) -> None:
        net = self._net
        net.lower[:], net.upper[:], net.required[:] = self.root.lower, self.root.upper, self.is_defined
        net.counters[_VISITS] = 0

    def _charge(self) -> None:
        visits = int(self._net.counters[_VISITS])
        self._budget.spend(2 * _WORK_PER_CALL + _WORK_PER_VISIT * visits + len(self._net.op))

    def _variable_ranges(self) -> Ranges:
        """A range that only rounding keeps open is closed, since a local solver cannot work inside it."""
        n = self._problem.n_variables
        lower, upper = self._net.lower[:n], self._net.upper[:n]
        value = np.minimum(np.maximum(lower, 0.0), upper)
        is_closed = upper - lower <= _NEGLIGIBLE * np.abs(value) + self._least_widths
        return Ranges(np.where(is_closed, value, lower), np.where(is_closed, value, upper))

    def region(self, lower: np.ndarray, upper: np.ndarray) -> Region:
        """The box, without the rows that hold all over it."""
        problem, tape = self._problem, self._problem.tape
        if problem.calls:  # a result is what its call makes it, so the rows on it must stay rows
            lower, upper = (np.where(problem.is_result, -math.inf, lower), np.where(problem.is_result, math.inf, upper))
        low, high = self.root.lower.copy(), self.root.upper.copy()
        low[: tape.n_inputs], high[: tape.n_inputs] = lower, upper
        _enclose(self._net, tape.first_operation, low, high)
        low, high = low[tape.outputs[1:]], high[tape.outputs[1:]]
        self._budget.spend(_WORK_PER_CALL + 8.0 * len(tape))
        holds = (low >= problem.row_lower - _NEGLIGIBLE) & (high <= problem.row_upper + _NEGLIGIBLE)
        return Region(
            lower, upper, np.where(holds, -math.inf, problem.row_lower), np.where(holds, math.inf, problem.row_upper)
        )
