"""``ask`` and ``tell`` for compiled callers. The type of the state picks the method."""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from pyomo_acp.jit import OPTIONS
from pyomo_acp.search import affeda, blind, iga, lares, pham

_MODULES = {module.State: module for module in (lares, iga, affeda, pham, blind)}


def ask(state: Any, trial: Any) -> int:
    return _MODULES[type(state)].ask(state, trial)


def tell(state: Any, trial: Any, objective: Any, violation: Any, moved: Any) -> None:
    _MODULES[type(state)].tell(state, trial, objective, violation, moved)


@overload(ask, jit_options=OPTIONS, strict=False)
def _compiled_ask(state: Any, trial: Any) -> Callable[..., int]:
    method_ask = _MODULES[state.instance_class].ask
    return lambda state, trial: method_ask(state, trial)


@overload(tell, jit_options=OPTIONS, strict=False)
def _compiled_tell(state: Any, trial: Any, objective: Any, violation: Any, moved: Any) -> Callable[..., None]:
    method_tell = _MODULES[state.instance_class].tell
    return lambda state, trial, objective, violation, moved: method_tell(state, trial, objective, violation, moved)
