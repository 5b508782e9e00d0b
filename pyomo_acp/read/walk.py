"""The walk over a Pyomo expression that the reader and the final check share."""

from collections.abc import Iterator
from typing import Any, Generic, TypeVar

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import numeric_expr as numeric

Result = TypeVar("Result")

_MONOMIAL = numeric.MonomialTermExpression
_ARITHMETIC = frozenset(
    getattr(numeric, f"{name}Expression")
    for name in ("Sum", "Linear", "MonomialTerm", "Product", "Division", "Pow", "Negation")
)


class Walk(Generic[Result]):
    """Visits each node once, however many expressions share it. Pyomo's own visitors take twice as long."""

    def __init__(self) -> None:
        # The node is stored too, which keeps its id from being reused.
        self._seen: dict[int, tuple[Any, Result]] = {}
        self.named: list[Any] = []  # the named Expressions that were met

    def number(self, value: Any) -> Result:
        raise NotImplementedError

    def leaf(self, node: Any) -> Result:
        raise NotImplementedError

    def combine(self, node: Any, arguments: list[Result]) -> Result:
        raise NotImplementedError

    def monomial(self, node: Any, coefficient: Result, variable: Result) -> Result:
        return self.combine(node, [coefficient, variable])

    def shortcut(self, node: Any) -> Result | None:
        """The result for a node that is not to be taken apart. Plain arithmetic always is."""
        return None

    def _whole(self, node: Any) -> Result | None:
        """The result for a node that is met for the first time, or None if it must be taken apart."""
        if not hasattr(node, "is_expression_type"):  # a NumPy scalar that Pyomo has not met yet
            return self.number(node)
        result = self.shortcut(node)
        if result is None:
            if node.is_expression_type():
                return None
            result = self.leaf(node)
        self._seen[id(node)] = node, result
        return result

    def __call__(self, expression: Any) -> Result:
        if expression.__class__ in native_types:
            return self.number(expression)
        seen = self._seen
        node, children = None, iter((expression,))
        arguments: list[Result] = []
        above: list[tuple[Any, Iterator[Any], list[Result]]] = []  # not recursion, as expressions may be deep
        while True:
            for child in children:
                if child.__class__ in native_types:
                    arguments.append(self.number(child))
                elif child.__class__ is _MONOMIAL and child.args[0].__class__ in native_types:
                    factor, variable = child.args  # most nodes of a large model are these
                    coefficient, known = self.number(factor), seen.get(id(variable))
                    term = known[1] if known else self._whole(variable)
                    arguments.append(self.monomial(child, coefficient, self(variable) if term is None else term))
                elif known := seen.get(id(child)):
                    arguments.append(known[1])
                elif child.__class__ in _ARITHMETIC or (result := self._whole(child)) is None:
                    above.append((node, children, arguments))
                    node, children, arguments = child, iter(child.args), []
                    break
                else:
                    arguments.append(result)
            else:
                if node is None:
                    return arguments[0]
                if node.__class__ not in _ARITHMETIC and node.is_named_expression_type():
                    self.named.append(node)
                    result = arguments[0]
                else:
                    result = self.combine(node, arguments)
                seen[id(node)] = node, result
                node, children, arguments = above.pop()
                arguments.append(result)
