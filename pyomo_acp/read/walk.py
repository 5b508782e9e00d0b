"""The walk over a Pyomo expression that the reader and the final check share."""

from typing import Any, Generic, TypeVar

from pyomo.common.numeric_types import native_types
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

Result = TypeVar("Result")


class Walk(StreamBasedExpressionVisitor, Generic[Result]):
    """Visits each node once, however many expressions share it."""

    def __init__(self) -> None:
        super().__init__()
        # The node is stored too, which keeps its id from being reused.
        self._seen: dict[int, tuple[Any, Result]] = {}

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
        return self.walk_expression(expression)

    def initializeWalker(self, expression: Any) -> tuple[bool, Result | None]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, parent: Any, child: Any, position: int) -> tuple[bool, Result | None]:
        if child.__class__ in native_types:
            return False, self.number(child)
        seen = self._seen.get(id(child))
        if seen is None:
            if not hasattr(child, "is_expression_type"):  # a NumPy scalar that Pyomo has not met yet
                return False, self.number(child)
            result = self.shortcut(child)
            if result is None and child.is_expression_type():
                return True, None
            seen = self._seen[id(child)] = child, self.leaf(child) if result is None else result
        return False, seen[1]

    def exitNode(self, node: Any, arguments: list[Result]) -> Result:
        result = arguments[0] if node.is_named_expression_type() else self.combine(node, arguments)
        self._seen[id(node)] = node, result
        return result
