"""Checks of arguments. Each returns its argument in the one type that the library works with."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from pyomo_acp.errors import InputError, InputTypeError


def number(value: Any, name: str, *, positive: bool = False) -> float:
    """Require a finite number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputTypeError(f"{name} must be a number, not {value!r}")
    result = float(value)
    if not math.isfinite(result) or result < 0 or (positive and result == 0):
        raise InputError(f"{name} must be finite and {'above' if positive else 'at least'} 0, not {value}")
    return result


def whole_number(value: Any, name: str, least: int) -> int:
    if number(value, name) < least or value != int(value):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value}")
    return int(value)


def numbers(values: Any, name: str, *, positive: bool = False) -> np.ndarray:
    """Require one or more finite numbers that are not negative, and copy them."""
    try:
        result = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputTypeError(f"{name} must be a list of numbers, not {values!r}") from None
    if result.ndim != 1 or not result.size:
        raise InputError(f"{name} must be a flat list of at least one number; its shape is {result.shape}")
    for extreme in (result.min(), result.max()):
        number(extreme, name, positive=positive)
    return result


def increasing(values: Any, name: str) -> np.ndarray:
    result = numbers(values, name)
    faults = np.flatnonzero(np.diff(result) <= 0)
    if len(faults):
        before, after = result[faults[0] : faults[0] + 2]
        raise InputError(f"{name} must increase, but {after:g} follows {before:g}: sort them and drop repeats")
    return result


def one_of(value: Any, name: str, choices: Collection[Any]) -> Any:
    if value not in list(choices):
        known = ", ".join(map(repr, choices))
        raise InputError(f"{name} must be one of {known or '(there are none)'}, not {value!r}")
    return value


def label(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise InputTypeError(f"{name} must be a string, not {value!r}")
    return value


def named(values: Any, name: str) -> dict[str, Any]:
    if values is None:
        return {}
    if not isinstance(values, Mapping):
        raise InputTypeError(f"{name} must be a dict such as {{'binder': 0.1}}, not {values!r}")
    return {label(key, f"each key of {name}"): value for key, value in values.items()}


def amounts(values: Any, name: str) -> dict[str, float]:
    return {key: number(value, f"{name}[{key!r}]") for key, value in named(values, name).items()}


def list_of(values: Any, name: str, classes: tuple[type, ...], example: str) -> list[Any]:
    """Require one object of the classes, or a list of them."""
    result = list(values) if isinstance(values, list | tuple) else [values]
    for value in result:
        if not isinstance(value, classes):
            raise InputTypeError(f"{name} must be made by {example}, or be a list of those; found {value!r}")
    return result
