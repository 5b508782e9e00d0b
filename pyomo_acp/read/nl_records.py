"""The records of a ``.nl`` file, which are the same in its text and its binary form.

A layout has one letter for each field: ``i`` an index or a count, ``d`` a real number, ``h`` and ``l`` a number that
the binary form holds in two and four bytes, and ``s`` a name.
"""

import abc
import codecs
import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from pyomo_acp.errors import ModelError

_HEADER_LINES = 10
_ENCODINGS = {  # by the first two bytes
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"g\0": "utf-16-le",
    b"\0g": "utf-16-be",
}
_FROM_TEXT: dict[str, Callable[[str], Any]] = {"i": int, "s": str, "d": float, "h": float, "l": float}
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}  # by the header's kind of arithmetic
_TOO_SHORT = "it ends too early, so it has probably been truncated"


class Records(abc.ABC):
    """A file that is read from its start to its end."""

    most: int  # records that it could hold
    options: list[str]  # of the first line, once the header is read
    may_be_cut = False  # within its last number

    @abc.abstractmethod
    def header(self) -> list[list[int]]:
        """Read the header. Returns its lines after the first."""

    @abc.abstractmethod
    def keyed(self, layouts: Mapping[str, str]) -> tuple[str, list[Any]]:
        """Read a record that starts with one character. One that is not in ``layouts`` has no fields."""

    @abc.abstractmethod
    def fields(self, layout: str) -> list[Any]:
        """Read a record that has no key."""

    @abc.abstractmethod
    def has_ended(self) -> bool: ...

    @abc.abstractmethod
    def place(self) -> str:
        """Where the reading is, for a message."""


class _Text(Records):
    def __init__(self, text: str) -> None:
        lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        self.most, self.may_be_cut = len(lines), not text[-1].isspace()
        self._line_number = 0
        self._lines = self._without_comments(lines)
        self._ahead: str | None = None

    def _without_comments(self, lines: list[str]) -> Iterator[str]:
        for self._line_number, line in enumerate(lines, 1):
            if content := line.partition("#")[0].strip():
                yield content

    def _line(self) -> str:
        line, self._ahead = self._ahead or next(self._lines, None), None
        if line is None:
            raise ModelError(_TOO_SHORT)
        return line

    def _converted(self, layout: str, words: list[str]) -> list[Any]:
        if len(words) != len(layout):
            raise ModelError(f"it has {len(words)} fields where {len(layout)} belong")
        return [_FROM_TEXT[kind](word) for kind, word in zip(layout, words, strict=True)]

    def header(self) -> list[list[int]]:
        self.options = self._line()[1:].split()
        return [[int(word) for word in self._line().split()] for _ in range(_HEADER_LINES - 1)]

    def keyed(self, layouts: Mapping[str, str]) -> tuple[str, list[Any]]:
        line = self._line()
        key, words = line[0], line[1:].split()
        layout = layouts.get(key, "")
        # Writers add fields to some segments, but a third bound is a fault.
        return key, self._converted(layout, words if key.isdigit() and key in layouts else words[: len(layout)])

    def fields(self, layout: str) -> list[Any]:
        return self._converted(layout, self._line().split())

    def has_ended(self) -> bool:
        self._ahead = self._ahead or next(self._lines, None)
        return self._ahead is None

    def place(self) -> str:
        return f"line {self._line_number}"


class _Binary(Records):
    def __init__(self, data: bytes) -> None:
        self._data, self.most = data, len(data)
        self._offset, self._byte_order = 0, "="

    def _take(self, count: int) -> bytes:
        if not 0 <= count <= len(self._data) - self._offset:
            raise ModelError(_TOO_SHORT)
        self._offset += count
        return self._data[self._offset - count : self._offset]

    def header(self) -> list[list[int]]:
        size = sum(len(line) + 1 for line in self._data.split(b"\n", _HEADER_LINES)[:_HEADER_LINES])
        text = _Text(self._take(size).decode(errors="replace"))
        header, self.options = text.header(), text.options
        arithmetic = header[4][2] if len(header[4]) > 2 else 0
        if arithmetic not in _BYTE_ORDERS:
            raise ModelError("its numbers are not in IEEE format. Export it as text (in AMPL: write gNAME;)")
        self._byte_order = _BYTE_ORDERS[arithmetic]
        return header

    def keyed(self, layouts: Mapping[str, str]) -> tuple[str, list[Any]]:
        key = chr(self._take(1)[0])
        return key, self.fields(layouts.get(key, ""))

    def fields(self, layout: str) -> list[Any]:
        if layout.endswith("s"):  # its length, then its letters
            *numbers, length = self.fields(layout[:-1] + "i")
            return [*numbers, self._take(length).decode(errors="replace")]
        packing = self._byte_order + layout
        return list(struct.unpack(packing, self._take(struct.calcsize(packing))))

    def has_ended(self) -> bool:
        return self._offset == len(self._data)

    def place(self) -> str:
        return f"byte {self._offset}"


def decoded(data: bytes) -> str:
    """Decode UTF-8 or UTF-16. Only comments and names can hold other than ASCII, so a wrong letter does no harm."""
    return data.decode(_ENCODINGS.get(data[:2], "utf-8-sig"), errors="replace")


def open_records(data: bytes) -> Records:
    """The records in the bytes of a file, whose first letter gives its form."""
    if data[:1] == b"b" and not data[1:2].isalpha():
        return _Binary(data)
    text = decoded(data)
    if not text.lstrip().startswith("g"):
        raise ModelError("it is not a .nl file, which starts with the letter g or b" if text else "it is empty")
    return _Text(text)
