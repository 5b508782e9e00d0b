"""Settings of the whole process that solves in several threads may want at once.

The usual context managers each put back what they found, so two that overlap leave the setting changed for good.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, Literal, TextIO, cast


class _Shared:
    """A context that the first user enters and the last one leaves."""

    def __init__(self, make: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._make, self._stack = make, contextlib.ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._make())
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


_targets = threading.local()


class _Switch:
    """Stands in for a stream, and passes on what a thread writes to that thread's target."""

    def __init__(self, name: str) -> None:
        self._stream_name, self._original = name, getattr(sys, name)

    def __getattr__(self, attribute: str) -> Any:
        return getattr(getattr(_targets, self._stream_name, None) or self._original, attribute)


_switches = {
    "stdout": _Shared(lambda: contextlib.redirect_stdout(cast(TextIO, _Switch("stdout")))),
    "stderr": _Shared(lambda: contextlib.redirect_stderr(cast(TextIO, _Switch("stderr")))),
}


@contextlib.contextmanager
def redirected(name: Literal["stdout", "stderr"], target: Any) -> Iterator[None]:
    """Like ``contextlib.redirect_stdout``, for this thread only."""
    outer = getattr(_targets, name, None)
    with _switches[name]:
        setattr(_targets, name, target)
        try:
            yield
        finally:
            setattr(_targets, name, outer)


def own_stream(name: Literal["stdout", "stderr"]) -> Any:
    """Where this thread's output goes now. A target that wrote to a stand-in would be writing to itself."""
    stream = getattr(sys, name)
    return getattr(_targets, name, None) or stream._original if isinstance(stream, _Switch) else stream


def _blas_limit() -> contextlib.AbstractContextManager[Any]:
    import threadpoolctl

    return threadpoolctl.threadpool_limits(1, user_api="blas")


one_blas_thread = _Shared(_blas_limit)
