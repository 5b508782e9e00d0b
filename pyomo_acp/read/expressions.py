"""Pyomo expression nodes to tape nodes."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr import value
from pyomo.gdp.disjunct import AutoLinkedBinaryVar

from pyomo_acp.errors import ModelError
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.read.walk import Walk

Rule = Callable[[TapeBuilder, Any, list[int]], int]

_MUL = int(Op.MUL)
_FUNCTIONS = {op.name.lower(): op for op in Op if Op.ABS <= op <= Op.ATANH}


def _plain(op: Op) -> Rule:
    code = int(op)
    return lambda build, node, arguments: build.apply(code, *arguments)


def _chained(op: Op, empty: float = 0.0) -> Rule:
    return lambda build, node, arguments: build.chain(op, arguments, empty)


def _function(build: TapeBuilder, node: Any, arguments: list[int]) -> int:
    if node.getname() not in _FUNCTIONS:
        raise ModelError(f"The function '{node.getname()}' is not supported. Write it with Pyomo's own functions.")
    return build.apply(_FUNCTIONS[node.getname()], arguments[0])


def _ordered(build: TapeBuilder, node: Any, arguments: list[int]) -> int:
    strict = node.strict if isinstance(node.strict, tuple) else (node.strict,)
    pairs = zip(strict, itertools.pairwise(arguments), strict=True)
    return build.chain(Op.MIN, [build.apply(Op.LT if sharp else Op.LE, *pair) for sharp, pair in pairs])


def _different(build: TapeBuilder, node: Any, arguments: list[int]) -> int:
    equal = [build.apply(Op.EQ, *pair) for pair in itertools.combinations(arguments, 2)]
    return build.negate(build.chain(Op.MAX, equal))


def _counted(op: Op, count_first: bool) -> Rule:
    def rule(build: TapeBuilder, node: Any, arguments: list[int]) -> int:
        count, limit = build.chain(Op.ADD, arguments[1:]), arguments[0]
        return build.apply(op, count, limit) if count_first else build.apply(op, limit, count)

    return rule


_RULES: dict[type, Rule] = {
    numeric.SumExpression: _chained(Op.ADD),
    numeric.ProductExpression: _plain(Op.MUL),
    numeric.DivisionExpression: _plain(Op.DIV),
    numeric.PowExpression: _plain(Op.POW),
    numeric.NegationExpression: _plain(Op.NEG),
    numeric.UnaryFunctionExpression: _function,
    numeric.MaxExpression: _chained(Op.MAX),
    numeric.MinExpression: _chained(Op.MIN),
    numeric.Expr_ifExpression: lambda build, node, arguments: build.select(*arguments),
    relational.EqualityExpression: _plain(Op.EQ),
    relational.InequalityExpression: _ordered,
    relational.RangedExpression: _ordered,
    relational.NotEqualExpression: _different,
    logical.NotExpression: lambda build, node, arguments: build.negate(arguments[0]),
    logical.AndExpression: _chained(Op.MIN, empty=1.0),
    logical.OrExpression: _chained(Op.MAX),
    logical.XorExpression: _different,
    logical.ImplicationExpression: _plain(Op.LE),
    logical.EquivalenceExpression: _plain(Op.EQ),
    logical.ExactlyExpression: _counted(Op.EQ, count_first=True),
    logical.AtMostExpression: _counted(Op.LE, count_first=True),
    logical.AtLeastExpression: _counted(Op.LE, count_first=False),
    logical.AllDifferentExpression: _different,
    logical.CountIfExpression: _chained(Op.ADD),
}


@functools.cache
def _rule_for(node_class: type) -> Rule:
    for ancestor in node_class.__mro__:
        if ancestor in _RULES:
            return _RULES[ancestor]
    raise ModelError(
        f"Expressions of type {node_class.__name__} are not supported. "
        "Apply the Pyomo transformation that turns them into algebra, or write them out."
    )


class ExpressionReader(Walk[int]):
    """Puts expressions on a tape. Params and fixed variables become constants; ``variable`` gives any other's node."""

    def __init__(
        self,
        build: TapeBuilder,
        variable: Callable[[Any], int],
        shortcut: Callable[[Any], int | None] = lambda node: None,
    ) -> None:
        super().__init__()
        self._build = build
        self._variable = variable
        self._shortcut = shortcut
        self.fixed: list[Any] = []  # the fixed Vars that were met
        self.data: list[Any] = []  # those, fixed Booleans and Params, in the order of the builder's data

    def number(self, value: Any) -> int:
        if isinstance(value, str):
            raise ModelError(f"It holds the text {value!r} where a number is needed.")
        if value is None:
            raise ModelError("It uses an Expression that has not been given an expression.")
        return self._build.constant(float(value))

    def monomial(self, node: Any, coefficient: int, variable: int) -> int:
        return self._build.apply(_MUL, coefficient, variable)

    def shortcut(self, node: Any) -> int | None:
        return self._shortcut(node)

    def leaf(self, node: Any) -> int:
        if node.is_variable_type() and not node.fixed:
            return self._variable(node)
        if node.is_indexed():
            raise ModelError(
                f"'{node.name}' is indexed by a variable or a template, which is not supported. "
                "Write the choice with binary variables or a Disjunction."
            )
        number = value(node, exception=False)
        if number is not None and not hasattr(number, "__float__"):
            raise ModelError(f"'{node.name}' has the value {number!r}. Give it a real number.")
        if number is None or math.isnan(number):
            if node.is_variable_type():
                raise ModelError(f"Variable '{node.name}' is fixed but has no value. Give it one, or unfix it.")
            raise ModelError(f"Param '{node.name}' has no value. Give it one, or declare it with a default.")
        if node.is_variable_type() and node.is_numeric_type():
            self.fixed.append(node)
        if not (node.is_variable_type() or node.is_parameter_type()):  # such as a unit
            return self._build.constant(float(number))
        self.data.append(node)
        datum = self._build.datum(float(number))
        # Truth values decide which rows there are.
        return self._build.pin(datum) if node.is_logical_type() or isinstance(node, AutoLinkedBinaryVar) else datum

    def combine(self, node: Any, arguments: list[int]) -> int:
        return _rule_for(node.__class__)(self._build, node, arguments)
