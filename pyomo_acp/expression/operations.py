"""The operations that a model is made of, and what each one computes.

Where Python would raise (log of a negative number, division by zero, overflow) the result is NaN.
NaN passes through every operation but GUARD and DEFINED, so no undefined point can look good.
"""

import math
from enum import IntEnum

import numpy as np

from pyomo_acp.expression.elementary import exp, log, power
from pyomo_acp.runtime.jit import helper, routine, small_kernel


class Op(IntEnum):
    """The kinds of node. Code compares their numbers, so the order matters."""

    INPUT = 0
    CONSTANT = 1
    ADD = 2
    SUB = 3
    MUL = 4
    DIV = 5
    POW = 6
    MIN = 7
    MAX = 8
    LE = 9
    LT = 10
    EQ = 11
    GUARD = 12  # b if a else 0, even where b is undefined
    NEG = 13  # from here on, one operand
    SQUARE = 14
    ABS = 15
    SQRT = 16
    EXP = 17
    LOG = 18
    LOG10 = 19
    FLOOR = 20
    CEIL = 21
    ATAN = 22
    SINH = 23
    TANH = 24
    ASINH = 25
    SIN = 26
    COS = 27
    TAN = 28
    ASIN = 29
    ACOS = 30
    COSH = 31
    ACOSH = 32
    ATANH = 33
    DEFINED = 34  # a, or 0 where a is undefined


STEPS = frozenset((Op.LE, Op.LT, Op.EQ, Op.FLOOR, Op.CEIL))  # piecewise constant


@helper
def _finite(value: float) -> float:
    return value - (value - value)  # infinity becomes NaN


@helper
def compute(op: int, a: float, b: float) -> float:
    """The result of one operation. Arithmetic comes first: inlined, it is the interpreter's fast path."""
    if op == Op.MUL:
        return a * b
    if op == Op.ADD:
        return a + b
    if op == Op.SUB:
        return a - b
    if op == Op.NEG:
        return -a
    if op == Op.DIV:
        return _finite(a / b)
    if op == Op.SQUARE:
        return a * a
    return apply_function(op, a, b)


@routine
def apply_function(op: int, a: float, b: float) -> float:
    """The result of an operation that is not arithmetic."""
    if op == Op.DEFINED:
        return a if a - a == 0.0 else 0.0
    if op == Op.GUARD:
        return 0.0 if a == 0.0 else b - (a - a)
    if a != a or b != b:
        return math.nan
    if op == Op.POW:
        return power(a, b)
    if op == Op.EXP:
        return exp(a)
    if op == Op.LOG:
        return log(a)
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.MIN:
        return a if a < b else b
    if op == Op.MAX:
        return a if a > b else b
    if op == Op.LE:
        return 1.0 if a <= b else 0.0
    if op == Op.LT:
        return 1.0 if a < b else 0.0
    if op == Op.EQ:
        return 1.0 if a == b else 0.0
    if op == Op.ABS:
        return math.fabs(a)
    if op == Op.LOG10:
        return _finite(math.log10(a))
    if op == Op.FLOOR:
        return np.floor(a)
    if op == Op.CEIL:
        return np.ceil(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.TAN:
        return math.tan(a)
    if op == Op.ASIN:
        return math.asin(a)
    if op == Op.ACOS:
        return math.acos(a)
    if op == Op.ATAN:
        return math.atan(a)
    if op == Op.SINH:
        return _finite(math.sinh(a))
    if op == Op.COSH:
        return _finite(math.cosh(a))
    if op == Op.TANH:
        return math.tanh(a)
    if op == Op.ASINH:
        return math.asinh(a)
    if op == Op.ACOSH:
        return math.acosh(a)
    return _finite(math.atanh(a))


@small_kernel
def fold(op: int, a: float, b: float) -> float:
    """One operation on constants, for Python callers."""
    return compute(op, a, b)
