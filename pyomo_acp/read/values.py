"""The value of a Pyomo expression at a point, by Pyomo's own arithmetic, without touching the model."""

import math
from collections.abc import Mapping
from typing import Any

from pyomo.core.expr import Expr_ifExpression, ProductExpression, is_fixed, value

from pyomo_acp.read.walk import Walk


class Values(Walk[float]):
    """Like ``pyomo.value``, but NaN where that raises or turns complex.

    An undefined part does no harm in the unused branch of an ``Expr_if``, or beside a factor fixed at 0.
    """

    def __init__(self, assigned: Mapping[int, float]) -> None:
        """``assigned`` gives values by the ``id`` of the variable. Other variables keep their own."""
        super().__init__()
        self._assigned = assigned

    def number(self, value: Any) -> float:
        return math.nan if value is None else float(value)

    def leaf(self, node: Any) -> float:
        if id(node) in self._assigned:
            return float(self._assigned[id(node)])
        return self.number(value(node, exception=False))

    def combine(self, node: Any, arguments: list[float]) -> float:
        if any(map(math.isnan, arguments)):
            if isinstance(node, Expr_ifExpression) and not math.isnan(arguments[0]):
                return arguments[1] if arguments[0] else arguments[2]
            if isinstance(node, ProductExpression) and 0 in arguments:
                return 0.0 if is_fixed(node.args[arguments.index(0)]) else math.nan
            return math.nan
        try:
            is_logic = node.is_logical_type() and all(argument in (0, 1) for argument in arguments)
            return float(node._apply_operation(list(map(bool, arguments)) if is_logic else arguments))
        except (ArithmeticError, ValueError, TypeError):
            return math.nan
