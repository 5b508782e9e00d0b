"""A run's state as JSON and raw numbers. Reading it runs no code, and builds only the kinds that are listed."""

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_PLAIN = {type(None), bool, int, float, str}


class Encoded(NamedTuple):
    text: bytes
    numbers: bytes


def encode(state: Any, kinds: Sequence[type]) -> Encoded:
    """Encode a state. ``kinds`` are its named tuples and dataclasses. One in several places stays one object."""
    numbers, known = bytearray(), set(kinds)
    seen: dict[int, int] = {}

    def place(data: bytes) -> int:
        numbers.extend(data)
        return len(numbers) - len(data)

    def convert(value: Any) -> Any:
        kind = type(value)
        if kind in _PLAIN:
            return value
        if kind is np.ndarray:
            return {"array": [value.dtype.str, value.shape, place(value.tobytes())]}
        if kind in known:
            if id(value) in seen:
                return {"same": seen[id(value)]}
            is_tuple = isinstance(value, tuple)
            fields = value if is_tuple else [getattr(value, field.name) for field in dataclasses.fields(value)]
            converted = [convert(field) for field in fields]
            seen[id(value)] = len(seen)
            return {"record": [kind.__name__, converted]}
        if kind is list:
            return [convert(item) for item in value]
        if kind in (tuple, set):
            return {kind.__name__: [convert(item) for item in value]}
        if kind is dict:
            return {"dict": [[convert(key), convert(item)] for key, item in value.items()]}
        if kind is bytes:
            return {"bytes": [place(value), len(value)]}
        if isinstance(value, np.generic):
            return value.item()
        raise TypeError(f"A checkpoint cannot hold a {kind.__name__}.")

    return Encoded(json.dumps(convert(state), separators=(",", ":")).encode(), bytes(numbers))


def decode(encoded: Encoded, kinds: Sequence[type]) -> Any:
    by_name = {kind.__name__: kind for kind in kinds}
    seen: list[Any] = []

    def convert(tagged: dict[str, Any]) -> Any:
        """The parser calls this from the inside out, which is the order in which records were numbered."""
        ((tag, content),) = tagged.items()
        if tag == "array":
            dtype, shape, offset = content
            return np.frombuffer(encoded.numbers, dtype, math.prod(shape), offset).reshape(shape).copy()
        if tag == "bytes":
            return encoded.numbers[content[0] : content[0] + content[1]]
        if tag == "record":
            seen.append(by_name[content[0]](*content[1]))
            return seen[-1]
        return seen[content] if tag == "same" else {"tuple": tuple, "set": set, "dict": dict}[tag](content)

    return json.loads(encoded.text, object_hook=convert)
