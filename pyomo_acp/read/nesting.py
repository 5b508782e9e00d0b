"""Disjuncts within Disjuncts, with the meaning that ``gdp.bigm`` and ``gdp.hull`` give them.

A component holds where all the Disjuncts around it are selected. Elsewhere its Disjunctions do not hold either, so
their indicators are free. Most of those matter to nothing else, and the search does better with them switched off.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo import core
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity

from pyomo_acp.read.external import is_grey_box
from pyomo_acp.read.walk import Walk

_NONE: frozenset[int] = frozenset()


@dataclass(eq=False)
class Scope:
    """The inside of a Disjunct. Iterating gives it and the Disjuncts around it, from the inside out."""

    disjunct: Any
    outer: "Scope | None"
    free: set[int] = field(default_factory=set)  # ids of the inner Disjuncts that must not be switched off with it

    def __iter__(self) -> Iterator[Any]:
        scope: Scope | None = self
        while scope is not None:
            yield scope.disjunct
            scope = scope.outer

    def deciding(self) -> list[Any]:
        """The Disjuncts whose indicators tell whether it holds, given that those which are not free follow."""
        if self.outer is None or id(self.disjunct) not in self.outer.free:
            return [self.disjunct]
        return [self.disjunct, *self.outer.deciding()]


def is_within(scope: Scope | None, other: Scope | None) -> bool:
    """Whether ``scope`` lies inside ``other``. None is the whole model, and a scope is within itself."""
    return other is None or any(disjunct is other.disjunct for disjunct in scope or ())


class _Mentions(Walk[frozenset[int]]):
    """Which of some binaries an expression uses, by their ids."""

    def __init__(self, binaries: Iterable[int]) -> None:
        super().__init__()
        self._binaries = set(binaries)

    def number(self, value: Any) -> frozenset[int]:
        return _NONE

    def leaf(self, node: Any) -> frozenset[int]:
        if node.is_variable_type() and node.is_logical_type() and not node.is_indexed():
            node = node.get_associated_binary()
        return frozenset([id(node)]) if id(node) in self._binaries else _NONE

    def combine(self, node: Any, arguments: list[frozenset[int]]) -> frozenset[int]:
        return _NONE.union(*arguments) if any(arguments) else _NONE


def _expressions(component: Any) -> Iterable[Any]:
    if component.ctype in (Disjunct, Disjunction):
        return ()
    if component.ctype is core.SOSConstraint:
        return component.get_variables()
    if component.ctype is Complementarity:
        return component._args
    if is_grey_box(component.ctype):
        has_model = component.get_external_model() is not None
        return [*component.inputs.values(), *component.outputs.values()] if has_model else ()
    return (component.expr,)


def mark_free_indicators(placed: list[tuple[Any, Scope | None]]) -> None:
    """Fill in ``Scope.free``: the inner indicators that are held at 1, or used outside their parent."""
    inner = {
        id(component.binary_indicator_var): (component, scope)
        for component, scope in placed
        if scope is not None and component.ctype is Disjunct
    }
    for key, (disjunct, parent) in list(inner.items()):
        binary = disjunct.binary_indicator_var
        if binary.value if binary.fixed else binary.lb:
            parent.free.add(id(disjunct))
        if binary.fixed:
            del inner[key]
    mentions = _Mentions(inner)
    for component, scope in placed if inner else ():
        for key in _NONE.union(*map(mentions, _expressions(component))):
            disjunct, parent = inner[key]
            if not is_within(scope, parent):
                parent.free.add(id(disjunct))
