"""The operators of a ``.nl`` file, as Pyomo expressions."""

import operator
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr, relational_expr

LIST = -1  # the number of operands follows the operator


def _truth(condition: Any) -> Any:
    return pyo.Expr_if(IF=condition, THEN=1, ELSE=0)


def _compared(compare: Callable[[Any, Any], Any]) -> tuple[int, Callable[..., Any]]:
    return 2, lambda a, b: _truth(compare(a, b))


_FUNCTION_CODES = {
    **{13: "floor", 14: "ceil", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10"},
    **{43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "atanh", 49: "atan", 50: "asinh", 51: "asin"},
    **{52: "acosh", 53: "acos"},
}
# By code, the number of operands and the function. Truth values are 0 and 1 throughout.
OPERATORS: dict[int, tuple[int, Callable[..., Any]]] = {
    0: (2, operator.add),
    1: (2, operator.sub),
    2: (2, operator.mul),
    3: (2, operator.truediv),
    5: (2, operator.pow),
    6: (2, lambda a, b: numeric_expr.MaxExpression((a - b, 0))),
    11: (LIST, lambda *terms: numeric_expr.MinExpression(terms)),
    12: (LIST, lambda *terms: numeric_expr.MaxExpression(terms)),
    15: (1, abs),
    16: (1, operator.neg),
    20: (2, lambda a, b: numeric_expr.MaxExpression((a, b))),
    21: (2, operator.mul),
    22: _compared(operator.lt),
    23: _compared(operator.le),
    24: _compared(operator.eq),
    28: _compared(operator.ge),
    29: _compared(operator.gt),
    30: _compared(lambda a, b: relational_expr.NotEqualExpression((a, b))),
    34: (1, lambda a: 1 - a),
    35: (3, lambda test, then, otherwise: pyo.Expr_if(IF=test >= 0.5, THEN=then, ELSE=otherwise)),
    54: (LIST, lambda *terms: sum(terms)),
    76: (2, operator.pow),  # to a constant power
    77: (1, lambda a: a**2),
    78: (2, operator.pow),  # of a constant
    **{code: (1, getattr(pyo, name)) for code, name in _FUNCTION_CODES.items()},
}
