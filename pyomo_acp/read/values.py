"""The value of a Pyomo expression at a point, by Pyomo's own arithmetic, without touching the model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pyomo.core.expr import Expr_ifExpression, ProductExpression, is_fixed, value
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyomo_acp.read.walk import Walk


class Answered(NamedTuple):
    arguments: Sequence[Any]
    levels: Sequence[float]  # of the arguments, as the call got them
    results: Sequence[float]


class Values(Walk[float]):
    """Like ``pyomo.value``, but NaN where that raises or turns complex.

    An undefined part does no harm in the unused branch of an ``Expr_if``, or beside a factor fixed at 0.
    """

    def __init__(self, assigned: Mapping[int, float], answers: Mapping[int, Answered] | None = None) -> None:
        """Take values and answers by a node's ``id``. Other variables keep their own, and no black box is called."""
        super().__init__()
        self._assigned, self._answers = assigned, answers or {}

    def answer(self, site: Any) -> Sequence[float] | None:
        """A call's results, provided that it was made at this point."""
        answered = self._answers.get(id(site))
        if answered is None:
            return None
        pairs = zip(answered.arguments, answered.levels, strict=False)
        is_here = all(math.isclose(self(argument), level, rel_tol=1e-9, abs_tol=1e-12) for argument, level in pairs)
        return answered.results if is_here else None

    def shortcut(self, node: Any) -> float | None:
        if isinstance(node, ExternalFunctionExpression):
            return (self.answer(node) or [math.nan])[0]
        assigned = self._assigned.get(id(node))
        return None if assigned is None else float(assigned)

    def number(self, value: Any) -> float:
        return math.nan if value is None else float(value)

    def leaf(self, node: Any) -> float:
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
