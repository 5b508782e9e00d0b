"""The walk over a Pyomo expression that the reader and the final check share."""

from collections.abc import Iterator
from typing import Any, Generic, TypeVar

from pyomo.common.numeric_types import native_types

Result = TypeVar("Result")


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

    def shortcut(self, node: Any) -> Result | None:
        """The result for a node that is not to be taken apart."""
        return None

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
                elif known := seen.get(id(child)):
                    arguments.append(known[1])
                elif not hasattr(child, "is_expression_type"):  # a NumPy scalar that Pyomo has not met yet
                    arguments.append(self.number(child))
                elif (result := self.shortcut(child)) is None and child.is_expression_type():
                    above.append((node, children, arguments))
                    node, children, arguments = child, iter(child.args), []
                    break
                else:
                    arguments.append(self.leaf(child) if result is None else result)
                    seen[id(child)] = child, arguments[-1]
            else:
                if node is None:
                    return arguments[0]
                if node.is_named_expression_type():
                    self.named.append(node)
                    result = arguments[0]
                else:
                    result = self.combine(node, arguments)
                seen[id(node)] = node, result
                node, children, arguments = above.pop()
                arguments.append(result)
