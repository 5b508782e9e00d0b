"""Find the suffixes that declare uncertainty."""

from collections.abc import Iterator
from typing import Any

from pyomo import core

from pyomo_acp.errors import ModelError


def entries(model: Any, name: str) -> Iterator[tuple[Any, Any]]:
    """Yield each member in the suffixes of this name, with its value. Indexed components are expanded."""
    for suffix in (model.model() or model).component_objects(core.Suffix, active=True):
        for component, value in suffix.items() if suffix.local_name == name else ():
            if not hasattr(component, "is_indexed"):
                raise ModelError(
                    f"Suffix '{suffix.name}' has the key {component!r}, which is not a component. "
                    "If that is a member of a Param, declare the Param with mutable=True."
                )
            is_immutable = component.ctype is core.Param and not component.parent_component().mutable
            if is_immutable:
                raise ModelError(
                    f"Param '{component.name}' is in Suffix '{suffix.name}', so declare it with mutable=True."
                )
            yield from ((member, value) for member in (component.values() if component.is_indexed() else [component]))


def uncertain_params(model: Any) -> list[Any]:
    """The Params and fixed variables in the ``uncertain`` suffix."""
    declared = [component for component, _ in entries(model, "uncertain")]
    for component in declared:
        if component.ctype not in (core.Param, core.Var):
            raise ModelError(f"'{component.name}' is in Suffix 'uncertain', which takes only Params and Vars.")
    for name in ("chance", "statistic") if not declared else ():
        for component, _ in entries(model, name):
            raise ModelError(
                f"'{component.name}' is in Suffix '{name}', but no Suffix 'uncertain' says what is uncertain."
            )
    return [component for component in declared if component.ctype is core.Param or component.fixed]


def is_uncertain(model: Any) -> bool:
    return next(entries(model, "uncertain"), None) is not None
