"""Constraints and complementarity conditions as bodies between bounds."""

import math
from typing import Any, NamedTuple

from pyomo.core.expr import EqualityExpression, RangedExpression, is_fixed

from pyomo_acp.errors import ModelError


class Sides(NamedTuple):
    """``lower <= body <= upper``, where the bounds are numbers or fixed expressions."""

    lower: Any
    body: Any
    upper: Any


def _sides(lower: Any, body: Any, upper: Any) -> Sides:
    return Sides(-math.inf if lower is None else lower, body, math.inf if upper is None else upper)


def constraint_sides(constraint: Any) -> list[Sides]:
    """A constraint in Pyomo's own form, to which duals refer. A range with a variable end is split in two."""
    if isinstance(getattr(constraint, "expr", None), RangedExpression):  # a row of a matrix has none
        lower, body, upper = constraint.expr.args
        if not (is_fixed(lower) and is_fixed(upper)):
            return [
                _sides(lower, body, None) if is_fixed(lower) else _sides(0, body - lower, None),
                _sides(None, body, upper) if is_fixed(upper) else _sides(None, body - upper, 0),
            ]
    return [_sides(*constraint.to_bounded_expression())]


def complementarity_cases(condition: Any) -> list[list[Sides]]:
    """The ways in which the condition can hold."""
    pair = [condition._canonical_expression(part) for part in condition._args]
    for part, form in zip(condition._args, pair, strict=True):
        if isinstance(part, EqualityExpression):
            return [[Sides(form[0], form[1], form[0])]]
    ends = [sum(end is not None for end in (form[0], form[2])) for form in pair]
    if sum(ends) != 2:
        raise ModelError("A complementarity condition needs exactly two finite bounds between its two parts.")
    if ends == [1, 1]:
        first, second = (upper - body if lower is None else body - lower for lower, body, upper in pair)
        return [[Sides(0, first, 0), Sides(0, second, math.inf)], [Sides(0, first, math.inf), Sides(0, second, 0)]]
    (lower, ranged, upper), (_, free, _) = pair if ends[0] else reversed(pair)
    return [
        [Sides(lower, ranged, lower), Sides(0, free, math.inf)],
        [Sides(lower, ranged, upper), Sides(0, free, 0)],
        [Sides(upper, ranged, upper), Sides(-math.inf, free, 0)],
    ]
