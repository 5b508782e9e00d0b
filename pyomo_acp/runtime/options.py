"""Options as dataclass fields that carry their own meaning and allowed range."""

import dataclasses
import math
import numbers
import sys
from typing import Any, TypeVar

import numpy as np

from pyomo_acp.errors import OptionError

Value = TypeVar("Value")

_TRUTHS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_SYNONYMS = {
    "hss": "hammersley",
    "mc": "monte_carlo",
    "mlhs": "median_lhs",
    "latin_hypercube": "lhs",
    "median_latin_hypercube": "median_lhs",
    "cvodes": "sundials",
    "idas": "sundials",
}


def option(
    default: Value,
    meaning: str,
    least: float = -math.inf,
    most: float = math.inf,
    *,
    kind: type | None = None,
    above: float = -math.inf,
    choices: tuple[str, ...] = (),
) -> Value:
    """Declare an option as a dataclass field. ``kind`` is needed only where the default does not show it."""
    metadata = {"meaning": meaning, "kind": kind or type(default), "choices": choices}
    return dataclasses.field(default=default, metadata=metadata | {"least": least, "most": most, "above": above})


def allowed(field: dataclasses.Field[Any]) -> str:
    """The values that an option takes, in words."""
    kind, least, most, above = (field.metadata[key] for key in ("kind", "least", "most", "above"))
    if kind is bool:
        return "True or False"
    if kind is list:
        return "a list that is not empty"
    if kind is object:  # its owner checks it, and its choices are descriptions
        return " or ".join(field.metadata["choices"])
    if kind is str:
        return " or ".join(map(repr, field.metadata["choices"]))
    noun = "a whole number" if kind is int else "a number"
    if above > -math.inf:
        return f"{noun} above {above:g}" + (f" and at most {most:g}" if most < math.inf else "")
    if most < math.inf:
        return f"{noun} from {least:g} to {most:g}"
    return f"{noun} of at least {least:g}" if least > -math.inf else noun


def _number(value: Any) -> Any:
    if isinstance(value, str):
        for parse in (int, float):
            try:
                return _number(parse(value))
            except ValueError:
                continue
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        return math.nan
    return value if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan


def checked(field: dataclasses.Field[Any], value: Any, name: str) -> Any:
    """The value as the option's own type. Text is accepted, as it comes from a command line."""
    rules = field.metadata
    if rules["kind"] is bool:
        truth = _TRUTHS.get(str(value).strip().lower())
        if truth is not None:
            return truth
    elif rules["kind"] is list:
        if isinstance(value, str | list | tuple) and len(value):
            return value.split(",") if isinstance(value, str) else list(value)
    elif rules["kind"] is str:
        word = str(value).lower().replace("-", "_").replace(" ", "_")
        if _SYNONYMS.get(word, word) in rules["choices"]:
            return _SYNONYMS.get(word, word)
    else:
        number = _number(value.item() if isinstance(value, np.generic) else value)
        if rules["least"] <= number <= rules["most"] and (number > rules["above"] or rules["above"] == -math.inf):
            if rules["kind"] is float or number == field.default:
                return float(number) if rules["kind"] is float else field.default
            if number % 1 == 0:
                return int(number)
    raise OptionError(f"Option '{name}' must be {allowed(field)}, but is {value!r}.")
