"""A tape linearised at one point: the value of every node, and its slopes in its two operands."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.operations import Op, apply_function, compute
from pyomo_acp.expression.tape import Tape
from pyomo_acp.runtime.jit import helper, kernel, signed, small_kernel

_STEEPEST = 1e100  # stands for the infinite slope of a root at 0, so that a weight of 0 still cancels it


class Linearisation(NamedTuple):
    """A tape with room for its values and slopes at one point, for reverse-mode differentiation."""

    first_operation: int
    op: np.ndarray
    left: np.ndarray
    right: np.ndarray
    outputs: np.ndarray
    values: np.ndarray
    in_left: np.ndarray
    in_right: np.ndarray  # 0 for an operation with one operand
    slopes: np.ndarray  # of a weighted sum of the outputs
    slope_sizes: np.ndarray  # the summed sizes of the terms in each of those

    @classmethod
    def of(cls, tape: Tape) -> "Linearisation":
        values, *others = np.zeros((5, len(tape)))
        values[tape.n_inputs : tape.first_operation] = tape.constants
        return cls(tape.first_operation, tape.op, tape.left, tape.right, tape.outputs, values, *others)


@helper
def _function_slope(op: int, a: float, value: float) -> float:
    if op == Op.EXP:
        return value
    if op == Op.LOG or op == Op.LOG10:
        return (1.0 if op == Op.LOG else 1.0 / math.log(10.0)) / a
    if op == Op.SQRT:
        return 0.5 / value
    if op == Op.ABS:
        return 0.0 if a == 0.0 else a / value
    if op == Op.SIN or op == Op.COS:
        return apply_function(signed(Op.COS), a, a) if op == Op.SIN else -apply_function(signed(Op.SIN), a, a)
    if op == Op.SINH or op == Op.COSH:
        return apply_function(signed(Op.SINH + Op.COSH - op), a, a)
    if op == Op.TAN or op == Op.TANH:
        return 1.0 + value * value if op == Op.TAN else 1.0 - value * value
    if op == Op.ATAN or op == Op.ATANH:
        return 1.0 / (1.0 + a * a if op == Op.ATAN else 1.0 - a * a)
    if op == Op.ASINH:
        return 1.0 / math.sqrt(1.0 + a * a)
    if op == Op.ASIN or op == Op.ACOS or op == Op.ACOSH:
        return (-1.0 if op == Op.ACOS else 1.0) / math.sqrt(abs(1.0 - a * a))
    return 1.0 if op == Op.DEFINED and a == value else 0.0


@helper
def _slopes(op: int, a: float, b: float, value: float) -> tuple[float, float]:
    if op == Op.MUL:
        return b, a
    if op == Op.ADD or op == Op.SUB:
        return 1.0, (1.0 if op == Op.ADD else -1.0)
    if op == Op.DIV:
        return 1.0 / b, -value / b
    if op == Op.NEG or op == Op.SQUARE:
        return (-1.0 if op == Op.NEG else 2.0 * a), 0.0
    if op == Op.POW:
        in_base = b * value / a if a != 0.0 else math.inf if b < 1.0 else 1.0 if b == 1.0 else 0.0
        return in_base, (value * math.log(a) if a > 0.0 else 0.0)
    if op == Op.MIN or op == Op.MAX:
        share = 0.5 if a == b else 1.0 if value == a else 0.0
        return share, 1.0 - share
    if op == Op.GUARD:
        return 0.0, (0.0 if a == 0.0 else 1.0)
    return _function_slope(op, a, value), 0.0


@helper
def _tamed(slope: float) -> float:
    return min(max(slope, -_STEEPEST), _STEEPEST) if slope == slope else 0.0


@small_kernel
def linearise(at: Linearisation, inputs: np.ndarray) -> None:
    """Fill in the values and the slopes of the operations."""
    for node in range(len(inputs)):
        at.values[node] = inputs[node]
    for node in range(at.first_operation, len(at.op)):
        op, a, b = signed(at.op[node]), at.values[at.left[node]], at.values[at.right[node]]
        at.values[node] = compute(op, a, b)
        in_left, in_right = _slopes(op, a, b, at.values[node])
        at.in_left[node], at.in_right[node] = _tamed(in_left), _tamed(in_right)


@small_kernel
def pull_back(at: Linearisation, weights: np.ndarray) -> None:
    """Fill in the slopes, in every node, of the outputs' weighted sum."""
    slopes, sizes = at.slopes, at.slope_sizes
    for node in range(len(slopes)):
        slopes[node] = sizes[node] = 0.0
    for k in range(len(weights)):
        slopes[at.outputs[k]] += weights[k]
        sizes[at.outputs[k]] += abs(weights[k])
    for node in range(len(at.op) - 1, at.first_operation - 1, -1):
        slope, size = _tamed(slopes[node]), _tamed(sizes[node])
        slopes[at.left[node]] += slope * at.in_left[node]
        slopes[at.right[node]] += slope * at.in_right[node]
        sizes[at.left[node]] += size * abs(at.in_left[node])
        sizes[at.right[node]] += size * abs(at.in_right[node])


class Cones(NamedTuple):
    """For each output, the nodes that it depends on, in their order on the tape. So its inputs come first."""

    starts: np.ndarray
    nodes: np.ndarray


@kernel
def differentiate_outputs(
    at: Linearisation, cones: Cones, outputs: np.ndarray, n_inputs: int, entries: np.ndarray, sizes: np.ndarray
) -> None:
    """Evaluate some outputs alone, at the inputs in ``at.values``.

    ``entries`` gets the slopes of each in its inputs, and ``sizes`` the scale of its rounding error.
    """
    entry = 0
    for k in range(len(outputs)):
        first, end = cones.starts[outputs[k]], cones.starts[outputs[k] + 1]
        for place in range(first, end):
            node = cones.nodes[place]
            at.slopes[node] = 0.0
            if node >= at.first_operation:
                op, a, b = signed(at.op[node]), at.values[at.left[node]], at.values[at.right[node]]
                at.values[node] = compute(op, a, b)
                in_left, in_right = _slopes(op, a, b, at.values[node])
                at.in_left[node], at.in_right[node] = _tamed(in_left), _tamed(in_right)
        at.slopes[at.outputs[outputs[k]]], sizes[k] = 1.0, 0.0
        for place in range(end - 1, first - 1, -1):
            node = cones.nodes[place]
            slope = _tamed(at.slopes[node])
            if node >= at.first_operation:
                at.slopes[at.left[node]] += slope * at.in_left[node]
                at.slopes[at.right[node]] += slope * at.in_right[node]
            size = abs(slope * at.values[node])
            sizes[k] = size if size > sizes[k] else sizes[k]
        for place in range(first, end):
            if cones.nodes[place] < n_inputs:
                entries[entry] = _tamed(at.slopes[cones.nodes[place]])
                entry += 1
