"""Call a model's rules at new times, on a copy, so that the user's model gains no points."""

import contextlib
import functools
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any

from pyomo import core
from pyomo.core.base.component import ComponentBase
from pyomo.dae import DerivativeVar


def rule_function(component: Any) -> Any:
    """What the user gave as the rule, if that is a function."""
    return getattr(getattr(component, "_rule", None), "_fcn", None)


def integrand_rule(integral: Any) -> Callable[..., Any]:
    """Pyomo keeps it only inside the function that applies the trapezoid rule."""
    rule = getattr(rule_function(integral), "__globals__", {}).get("rule")
    if not callable(rule):
        raise ValueError(f"The rule of Integral '{integral.name}' cannot be found. Write it as a state instead.")
    return rule


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(part) for part in code.co_consts if inspect.iscode(part)))


class Copy:
    def __init__(self, model: Any) -> None:
        self._copies: dict[int, Any] = {}
        whole = model.model()
        whole.clone(self._copies)
        variables = whole.component_data_objects((core.Var, DerivativeVar))
        self._originals = {id(self._copies[id(each)]): each for each in variables if id(each) in self._copies}
        self._outer: list[tuple[Callable[[Any], None], Any]] = []  # how to set a name, and what it holds
        seen: set[int] = set()
        for component in whole.component_objects():
            for rule in (rule_function(component), getattr(component, "_default_val", None)):
                self._find_outer_names(rule, seen)
            if component.ctype is core.Param and component.default() is core.Param.NoValue and rule_function(component):
                self.of(component).set_default(rule_function(component))

    def of(self, original: Any) -> Any:
        return self._copies[id(original)]

    def original(self, variable: Any) -> Any:
        return self._originals.get(id(variable), variable)

    def _find_outer_names(self, function: Any, seen: set[int]) -> None:
        function = (
            getattr(function, "__func__", getattr(function, "func", function))
            if callable(function) and not isinstance(function, ComponentBase)
            else None
        )
        if not inspect.isfunction(function) or id(function) in seen:
            return
        seen.add(id(function))
        scope, holders = function.__globals__, []
        is_library = str(function.__module__).split(".")[0] in ("pyomo", "numpy", "scipy", "pandas")
        for name in scope.keys() & ({"rule"} if is_library else _names(function.__code__)):
            holders.append((functools.partial(scope.__setitem__, name), scope[name]))
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # an empty cell
                holders.append((functools.partial(setattr, cell, "cell_contents"), cell.cell_contents))
        for setter, held in holders:
            if isinstance(held, ComponentBase) and id(held) in self._copies:
                self._outer.append((setter, held))
            else:
                self._find_outer_names(held, seen)

    @contextlib.contextmanager
    def in_place_of_original(self) -> Iterator[None]:
        """Many rules use the outer ``model`` and not their own argument. Within the block, that is the copy."""
        try:
            for setter, held in self._outer:
                setter(self.of(held))
            yield
        finally:
            for setter, held in self._outer:
                setter(held)
