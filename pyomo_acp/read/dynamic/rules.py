"""Call a model's rules at new times, on a copy, so that the user's model gains no points."""

from collections.abc import Callable
from typing import Any

from pyomo import core
from pyomo.core.expr.compare import compare_expressions
from pyomo.dae import DerivativeVar

from pyomo_acp.errors import ModelError
from pyomo_acp.read.dynamic.scope import Scope


def rule_function(component: Any) -> Any:
    """What the user gave as the rule, if that is a function."""
    return getattr(getattr(component, "_rule", None), "_fcn", None)


def integrand_rule(integral: Any) -> Callable[..., Any]:
    """The rule of an Integral's integrand. Pyomo keeps it only inside the function for the trapezoid rule."""
    rule = getattr(rule_function(integral), "__globals__", {}).get("rule")
    if not callable(rule):
        raise ModelError(f"The rule of Integral '{integral.name}' cannot be found. Write it as a state instead.")
    return rule


def param_rule(param: Any) -> Any:
    """What gives the Param at a new time: a number, a function, or None."""
    if param.default() is not core.Param.NoValue:
        return param.default()
    constant = getattr(param._rule, "val", None)
    return constant if param.is_indexed() and isinstance(constant, int | float) else rule_function(param)


class Copy:
    """A clone of the model, with the way from each component to its copy and back."""

    def __init__(self, model: Any) -> None:
        self._copies: dict[int, Any] = {}
        whole = model.model()
        whole.clone(self._copies)
        mutable = (param for param in whole.component_objects(core.Param) if param.mutable)
        params = (each for param in mutable for each in param.sparse_values())
        variables = [*whole.component_data_objects((core.Var, DerivativeVar)), *params]
        self._originals = {id(self._copies[id(each)]): each for each in variables if id(each) in self._copies}
        self.scope = Scope(self._copies)
        for component in whole.component_objects():
            bounds = getattr(getattr(component, "_rule_bounds", None), "_initializer", None)
            scheme = component._expr if isinstance(component, DerivativeVar) and hasattr(component, "_expr") else None
            for rule in (rule_function(component), getattr(bounds, "_fcn", None), scheme):
                self.scope.explore(rule)
            if component.ctype is core.Param:
                self.scope.explore(component.default())
                if component.default() is core.Param.NoValue and (rule := param_rule(component)) is not None:
                    self.of(component).set_default(rule)
                for member in () if component.is_indexed() else component.sparse_values():
                    self.scope.explore(getattr(member, "_value", member))

    def of(self, original: Any) -> Any:
        return self._copies[id(original)]

    def original(self, variable: Any) -> Any:
        return self._originals.get(id(variable), variable)


def follows_rule(member: Any) -> bool:
    """Whether the rule of a Constraint or Expression still gives this member."""
    component = member.parent_component()
    again = core.Constraint() if component.ctype is core.Constraint else core.Expression()
    again.construct()
    try:
        again.set_value(component._rule(component.parent_block(), member.index()))
        return bool(len(again) and compare_expressions(again.expr, member.expr))
    except (ValueError, LookupError, TypeError, ArithmeticError):
        return False
