"""``ask`` and ``tell`` for compiled callers. The type of the state picks the method."""

from collections.abc import Callable
from typing import Any

from pyomo_acp.methods import affeda, blind, iga, lares, pham
from pyomo_acp.runtime.jit import OPTIONS, compiler, extension

_MODULES = {module.State: module for module in (lares, iga, affeda, pham, blind)}


def ask(state: Any, trial: Any) -> int:
    return _MODULES[type(state)].ask(state, trial)


def tell(state: Any, trial: Any, objective: Any, violation: Any, moved: Any) -> None:
    _MODULES[type(state)].tell(state, trial, objective, violation, moved)


def _compiled_ask(state: Any, trial: Any) -> Callable[..., int]:
    method_ask = _MODULES[state.instance_class].ask
    return lambda state, trial: method_ask(state, trial)


def _compiled_tell(state: Any, trial: Any, objective: Any, violation: Any, moved: Any) -> Callable[..., None]:
    method_tell = _MODULES[state.instance_class].tell
    return lambda state, trial, objective, violation, moved: method_tell(state, trial, objective, violation, moved)


def waiting(state: Any) -> int:
    """How many points are already known that ``ask`` will want evaluated."""
    module = _MODULES[type(state)]
    return module.waiting(state) if hasattr(module, "waiting") else 0


def peek(state: Any, trial: Any, ahead: Any) -> None:
    """Write one of the waiting points into the trial."""
    _MODULES[type(state)].peek(state, trial, ahead)


def _compiled_waiting(state: Any) -> Callable[..., int]:
    method_waiting = getattr(_MODULES[state.instance_class], "waiting", None)
    return (lambda state: 0) if method_waiting is None else lambda state: method_waiting(state)


def _compiled_peek(state: Any, trial: Any, ahead: Any) -> Callable[..., None]:
    method_peek = getattr(_MODULES[state.instance_class], "peek", None)
    if method_peek is None:
        return lambda state, trial, ahead: None
    return lambda state, trial, ahead: method_peek(state, trial, ahead)


@extension
def _overload() -> None:
    pairs = (ask, _compiled_ask), (tell, _compiled_tell), (waiting, _compiled_waiting), (peek, _compiled_peek)
    for function, choose in pairs:
        compiler().numba.extending.overload(function, jit_options=OPTIONS, strict=False)(choose)
