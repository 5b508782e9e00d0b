"""Interval arithmetic: the range of an operation, and what a range says about its operands."""

import math

from pyomo_acp.expression.operations import Op, apply_function
from pyomo_acp.runtime.jit import helper, routine

INF = math.inf
_ROUNDING = 1e-7  # a difference of this share must not decide between two cases
_CLEARLY_APART = 1e-6  # a relative gap between ranges that proves a guard to be off
Interval = tuple[float, float]


@helper
def _times(a: float, b: float) -> float:
    return 0.0 if a == 0.0 or b == 0.0 else a * b


@routine
def _product(al: float, ah: float, bl: float, bh: float) -> Interval:
    p, q, r, s = _times(al, bl), _times(al, bh), _times(ah, bl), _times(ah, bh)
    return min(min(p, q), min(r, s)), max(max(p, q), max(r, s))


@routine
def _quotient(al: float, ah: float, bl: float, bh: float) -> Interval:
    """The range of a quotient, over the non-zero divisors."""
    if bl >= 0.0 and bh > 0.0:
        return _product(al, ah, 1.0 / bh, 1.0 / abs(bl))
    if bh <= 0.0 and bl < 0.0:
        return _product(al, ah, -1.0 / abs(bh), 1.0 / bl)
    return -INF, INF


@helper
def _magnitude(low: float, high: float) -> Interval:
    return max(max(low, -high), 0.0), max(-low, high)


@helper
def _span(a: float, b: float) -> Interval:
    return min(a, b), max(a, b)


@routine
def _factor(low: float, high: float, other_low: float, other_high: float) -> Interval:
    """One factor, given the product and the other factor."""
    if low <= 0.0 <= high and other_low <= 0.0 <= other_high:
        return -INF, INF
    return _quotient(low, high, other_low, other_high)


@helper
def _signed(low: float, high: float, al: float, ah: float) -> Interval:
    """An operand in [al, ah] whose size is in [low, high]."""
    near = low - _ROUNDING * low
    return (low if al > -near else -high), (-low if ah < near else high)


@helper
def _exceeds(a: float, b: float) -> bool:
    """Whether ``a`` exceeds ``b`` by more than rounding."""
    return a - b > _ROUNDING * (1.0 + min(abs(a), abs(b)))


@routine
def forward(op: int, al: float, ah: float, bl: float, bh: float) -> Interval:
    """Encloses the results wherever the operation is defined. A NaN end means no bound."""
    if op == Op.ADD:
        return al + bl, ah + bh
    if op == Op.SUB:
        return al - bh, ah - bl
    if op == Op.MUL:
        return _product(al, ah, bl, bh)
    if op == Op.DIV:
        return _quotient(al, ah, bl, bh)
    if op == Op.NEG:
        return -ah, -al
    if op == Op.SQUARE:
        low, high = _magnitude(al, ah)
        return low * low, high * high
    if op == Op.ABS:
        return _magnitude(al, ah)
    if op == Op.GUARD:
        if al == 0.0 and ah == 0.0:
            return 0.0, 0.0
        return (bl, bh) if al > 0.0 else (min(bl, 0.0), max(bh, 0.0))
    if op == Op.LE:
        return (1.0 if ah <= bl else 0.0), (1.0 if al <= bh else 0.0)
    if op == Op.LT:
        return (1.0 if ah < bl else 0.0), (1.0 if al < bh else 0.0)
    if op == Op.EQ:
        return (1.0 if ah <= bl and bh <= al else 0.0), (1.0 if al <= bh and bl <= ah else 0.0)
    if op == Op.POW:
        if al < 0.0 and (bl != bh or bl % 1.0 == 0.0):
            return (0.0 if bl == bh and bl % 2.0 == 0.0 else -INF), INF
        al, ah = abs(max(al, 0.0)), abs(max(ah, 0.0))
        p, q = _span(al**bl, al**bh)
        r, s = _span(ah**bl, ah**bh)
        return min(p, r), max(q, s)
    if op == Op.MIN or op == Op.MAX:
        return apply_function(op, al, bl), apply_function(op, ah, bh)
    if op <= Op.ASINH or al == ah:  # rising, or at a single point
        al = max(al, 0.0) if op == Op.SQRT else al
        return apply_function(op, al, al), apply_function(op, ah, ah)
    if op == Op.SIN or op == Op.COS:
        return -1.0, 1.0
    return -INF, INF


@routine
def backward(op: int, low: float, high: float, al: float, ah: float, bl: float, bh: float) -> tuple[Interval, Interval]:
    """Encloses both operands, given that the operation is defined and its result is in [low, high]."""
    free = (-INF, INF)
    if op == Op.ADD:
        return (low - bh, high - bl), (low - ah, high - al)
    if op == Op.SUB:
        return (low + bl, high + bh), (al - high, ah - low)
    if op == Op.MUL:
        return _factor(low, high, bl, bh), _factor(low, high, al, ah)
    if op == Op.DIV:
        return _product(low, high, bl, bh), _factor(al, ah, low, high)
    if op == Op.NEG:
        return (-high, -low), free
    if op == Op.SQUARE:
        return _signed(math.sqrt(max(low, 0.0)), math.sqrt(max(high, 0.0)), al, ah), free
    if op == Op.ABS:
        return _signed(max(low, 0.0), high, al, ah), free
    if op == Op.SQRT:
        return (max(low, 0.0) * low, high * high), free
    if op == Op.EXP:
        return (math.log(low) if low > 0.0 else -INF, math.log(high) if high > 0.0 else INF), free
    if op == Op.LOG:
        return (math.exp(low), math.exp(high)), free
    if op == Op.LOG10:
        return (10.0**low, 10.0**high), free
    if op == Op.POW and bl == bh and bl != 0.0 and (al >= 0.0 or bl % 1.0 != 0.0):
        return _span(abs(max(low, 0.0)) ** (1.0 / bl), abs(max(high, 0.0)) ** (1.0 / bl)), free
    if op == Op.MIN:
        return (low, high if _exceeds(bl, high) else INF), (low, high if _exceeds(al, high) else INF)
    if op == Op.MAX:
        return (low if _exceeds(low, bh) else -INF, high), (low if _exceeds(low, ah) else -INF, high)
    if op == Op.GUARD:
        if al > 0.0:
            return free, (low, high)
        if bl - high > _CLEARLY_APART * (1.0 + abs(high)) or low - bh > _CLEARLY_APART * (1.0 + abs(low)):
            return (0.0, 0.0), free
    if op == Op.EQ and low > 0.0:
        return (bl, bh), (al, ah)
    if op == Op.LE or op == Op.LT:
        if low > 0.0:
            return (-INF, bh), (al, INF)
        if high < 1.0:
            return (bl, INF), (-INF, ah)
    if op == Op.ASIN or op == Op.ACOS or op == Op.ATANH:
        return (-1.0, 1.0), free
    return free, free
