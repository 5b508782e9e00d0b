"""Run a kernel's source as plain Python, with the machine's arithmetic: NaN and infinity where Python would raise."""

import enum
import math
from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

_FUNCTIONS = ("sqrt", "exp", "log", "log10", "fabs", "sin", "cos", "tan", "asin", "acos", "atan")
_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")


class Twinned:
    """Something that kernels call, and for which its ``twin`` stands in plain Python."""

    twin: Any


def _lenient(name: str) -> Callable[[float], np.float64]:
    """The C library's function, which NumPy's own may differ from in the last bit."""
    strict, special = getattr(math, name), getattr(np, f"arc{name[1:]}" if name.startswith("a") else name)

    def function(value: float) -> np.float64:
        try:
            return np.float64(strict(value))
        except (ValueError, OverflowError):
            return np.float64(special(value))

    return function


_MATH = SimpleNamespace(
    **vars(math)
    | {name: _lenient(name) for name in _FUNCTIONS + _HYPERBOLIC}
    | {"inf": np.float64(math.inf), "nan": np.float64(math.nan)}
)


def _for_python(value: Any) -> Any:
    if isinstance(value, Twinned):
        return _with_machine_reals(value.twin)
    if isinstance(value, enum.EnumType):  # NumPy takes long to compare a number with a member
        return SimpleNamespace(**{name: member.value for name, member in vars(value)["_member_map_"].items()})
    return _MATH if value is math else value


def _with_machine_reals(function: Callable[..., Any]) -> Callable[..., Any]:
    """Python's own floats raise on a division by 0, and NumPy's do not."""
    return lambda *arguments: function(*[np.float64(each) if type(each) is float else each for each in arguments])


def twin_of(function: FunctionType) -> Callable[..., Any]:
    """A copy of the function that calls the twins of other kernels."""
    names = function.__globals__
    used = {name: _for_python(names[name]) for name in function.__code__.co_names if name in names}
    return FunctionType(function.__code__, used, function.__name__, function.__defaults__, function.__closure__)


def _boxed(result: Any) -> Any:
    if isinstance(result, tuple):
        return tuple(map(_boxed, result))
    return result.item() if isinstance(result, np.generic) else result


def run(twin: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with np.errstate(all="ignore"):
        return _boxed(_with_machine_reals(twin)(*arguments))


def longest_array(value: Any) -> int:
    if isinstance(value, tuple):
        return max(map(longest_array, value), default=0)
    return value.size if isinstance(value, np.ndarray) else 0
