"""Keep what is slow to build, for later solves of the same model."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Built = TypeVar("Built")


class Cache:
    """Things that were built, by name. A pickle or a deep copy is empty."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[Hashable, Any]] = {}

    def get(self, name: str, build: Callable[[], Built], version: Hashable = None) -> Built:
        """The entry, which is built unless that version of it was the last to be built."""
        entry = self._entries.get(name)
        if entry is None or entry[0] != version:
            entry = self._entries[name] = version, build()
        return entry[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()
