"""A model's structure as a flat list of objects, which shows by identity alone whether it has changed.

Pyomo's expressions are immutable, so a constraint that holds the same object still says the same. What expressions
refer to and can change is watched by ``refresh.py``: variables, Params and named Expressions.
"""

import operator
import weakref
from collections.abc import Callable, Iterable
from typing import Any

from pyomo import core
from pyomo.dae import DerivativeVar
from pyomo.gdp import Disjunct, Disjunction

from pyomo_acp.read.blackbox import BlackBox
from pyomo_acp.read.statements import PASSIVE

_UNCERTAINTY_SUFFIXES = ("uncertain", "chance", "statistic")
_VARIABLES = (core.Var, DerivativeVar, core.BooleanVar)
_is_active, _expression = operator.attrgetter("active"), operator.attrgetter("expr")


class _Unwatchable(Exception):
    """The model has a part that can change unseen, or whose reading depends on the variables' values."""


def is_same(first: list[Any], second: list[Any]) -> bool:
    """Whether two lists hold the same objects. Pyomo gives ``==`` another meaning."""
    return len(first) == len(second) and all(map(operator.is_, first, second))


def _members(component: Any) -> list[Any]:
    data = component._data  # ``values()`` sorts by the index set, and takes ten times as long
    return list(data.values() if type(data) is dict else component.values())


def _indicator(disjunct: Any) -> Iterable[Any]:
    binary = disjunct.binary_indicator_var
    return binary.fixed, binary.fixed and binary.value, bool(binary.lb)


def _disjunction(disjunction: Any) -> Iterable[Any]:
    yield disjunction.xor
    for disjunct in disjunction.disjuncts:
        yield from (weakref.ref(disjunct), *_indicator(disjunct))


_DETAILS: dict[type, Callable[[Any], Iterable[Any]]] = {
    core.Block: lambda block: (),
    core.Objective: operator.attrgetter("expr", "sense"),
    core.LogicalConstraint: lambda constraint: (constraint.expr,),
    Disjunct: _indicator,
    Disjunction: _disjunction,
}


def _passive(component: Any) -> Iterable[Any]:
    """What reading takes from a component that requires nothing."""
    if component.ctype is core.ExternalFunction or isinstance(component, BlackBox):
        raise _Unwatchable
    if component.ctype is core.Suffix and len(component):
        if component.local_name in _UNCERTAINTY_SUFFIXES:
            raise _Unwatchable
        if component.local_name == "scaling_factor":
            yield weakref.ref(component)
            for key, factor in component.items():
                yield weakref.ref(key) if hasattr(key, "ctype") else key
                yield core.value(factor, exception=False) if hasattr(factor, "is_expression_type") else factor


def _add_block(block: Any, is_in_force: bool, marks: list[Any]) -> list[tuple[Any, bool]]:
    """Add the marks of a block's own components. Returns the blocks in it, and whether each is in force."""
    blocks = []
    for component in block.component_objects(descend_into=False):
        ctype, is_active = component.ctype, is_in_force and component.active
        # While it lives, an object has one plain weak reference. A strong one could hold the model through a rule.
        marks += weakref.ref(component), component.local_name, ctype, is_active
        if ctype in _VARIABLES:
            marks += _members(component) if component.is_indexed() and not component.is_reference() else ()
        elif ctype in (core.Block, Disjunct):
            for member in _members(component):
                marks += weakref.ref(member), member.active, *_DETAILS[ctype](member)
                blocks.append((member, is_active and member.active))
        elif is_active and ctype in PASSIVE:
            marks += _passive(component)
        elif is_active:
            members = list(filter(_is_active, _members(component))) if hasattr(component, "_data") else [component]
            marks += members
            if ctype is core.Constraint:
                marks += map(_expression, members)
            elif ctype in _DETAILS:
                marks += (mark for member in members for mark in _DETAILS[ctype](member))
            elif members:
                raise _Unwatchable
    return blocks


def snapshot(model: Any) -> list[Any] | None:
    """The marks of the model's structure, or None if a change to it could go unseen."""
    marks: list[Any] = []
    blocks, seen = [(model, True)], set()
    if model.ctype not in (core.Block, Disjunct):
        return None
    try:
        for block, is_in_force in blocks:
            if (id(block), is_in_force) not in seen:  # a Reference shows a block again
                seen.add((id(block), is_in_force))
                blocks += _add_block(block, is_in_force, marks)
        whole = model.model()
        if whole is not None and whole is not model:
            for component in whole.component_objects((core.Suffix, core.ExternalFunction, core.Expression), True):
                marks += _passive(component)
    except (_Unwatchable, AttributeError, ValueError, TypeError, ArithmeticError):  # the reader words the errors
        return None
    return marks
