"""What rules reach besides their arguments: globals, closures, defaults, and the containers and objects in them."""

import contextlib
import functools
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any

from pyomo.core.base.component import ComponentBase

_LIBRARIES = {"pyomo", "pyomo_acp", "numpy", "scipy", "pandas", "builtins"}
_LARGEST_CONTAINER = 10_000  # items; a larger one is not looked into
_DEEPEST = 12  # references from a rule that are followed
_MOST_TIMES = 300  # hints; more are thinned out


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(part) for part in code.co_consts if inspect.iscode(part)))


def _is_library(module_name: Any) -> bool:
    return str(module_name).split(".")[0] in _LIBRARIES


class Scope:
    """Points rules at the copy of the model, since many use the outer ``model`` and not their own argument."""

    def __init__(self, copies: dict[int, Any]) -> None:
        self._copies = copies
        self._swaps: list[tuple[Callable[[Any], None], Any, Any]] = []  # how to set a place, its own and the copy
        self._seen: dict[tuple[int, frozenset[str]], Any] = {}
        self._numbers: set[float] = set()

    def times_within(self, start: float, end: float) -> list[float]:
        """The numbers in this span that the rules can reach, any of which may be the time of a switch."""
        inside = sorted(number for number in self._numbers if start <= number <= end)
        return inside[:: 1 + len(inside) // _MOST_TIMES]

    @contextlib.contextmanager
    def with_copies(self) -> Iterator[None]:
        try:
            for setter, _, copy in self._swaps:
                setter(copy)
            yield
        finally:
            for setter, own, _ in self._swaps:
                setter(own)

    def explore(self, held: Any, names: frozenset[str] = frozenset(), depth: int = 0) -> Any:
        """Returns what must stand in for ``held``. Of objects and modules, only attributes in ``names`` count."""
        if isinstance(held, ComponentBase):
            return self._copies.get(id(held), held)
        key = id(held), frozenset() if inspect.isfunction(held) else names
        if isinstance(held, int | float):
            self._numbers.add(held)
        elif type(held) is tuple and len(held) <= _LARGEST_CONTAINER:
            items = tuple(self.explore(item, names, depth + 1) for item in held)
            return items if any(new is not old for new, old in zip(items, held, strict=True)) else held
        elif depth < _DEEPEST and key not in self._seen:
            self._seen[key] = held  # kept, so that its id is not reused
            self._look_inside(held, names, depth + 1)
        return held

    def _look_inside(self, held: Any, names: frozenset[str], depth: int) -> None:
        def place(setter: Callable[[Any], None], content: Any) -> None:
            if (copy := self.explore(content, names, depth)) is not content:
                self._swaps.append((setter, content, copy))

        if inspect.iscode(held):
            self.explore(held.co_consts, depth=depth)
        elif inspect.isfunction(held):
            # Pyomo wraps the user's function, and keeps it in a global of this name.
            names = frozenset({"rule"} if _is_library(held.__module__) else _names(held.__code__))
            if not _is_library(held.__module__):
                self.explore(held.__code__, depth=depth)
            for name in held.__globals__.keys() & names:
                place(functools.partial(held.__globals__.__setitem__, name), held.__globals__[name])
            for cell in held.__closure__ or ():
                with contextlib.suppress(ValueError):  # an empty cell
                    place(functools.partial(setattr, cell, "cell_contents"), cell.cell_contents)
            place(functools.partial(setattr, held, "__defaults__"), held.__defaults__)
            self.explore(held.__kwdefaults__, names, depth)
        elif inspect.ismethod(held):
            code = getattr(held.__func__, "__code__", None)
            self.explore((held.__func__, held.__self__), frozenset(_names(code)) if code else names, depth)
        elif isinstance(held, functools.partial):
            self.explore(held.func, depth=depth)  # a clone of the model has its own arguments
        elif isinstance(held, dict | list):
            if len(held) <= _LARGEST_CONTAINER:
                for key, content in list(held.items() if isinstance(held, dict) else enumerate(held)):
                    self.explore(key, names, depth)
                    place(functools.partial(held.__setitem__, key), content)
        elif not _is_library(held.__name__ if inspect.ismodule(held) else type(held).__module__):
            attributes = getattr(held, "__dict__", {})
            for name in names & attributes.keys() if isinstance(attributes, dict) else ():
                place(functools.partial(attributes.__setitem__, name), attributes[name])
            for name in names | {"__call__"}:
                if inspect.isfunction(method := inspect.getattr_static(type(held), name, None)):
                    self.explore(method, depth=depth)
                    self.explore(held, names | _names(method.__code__), depth)
