"""Make one call, and say how it went."""

import contextlib
import ctypes
import math
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pyomo_acp.errors import RunError


class WorkerLost(RunError):
    """The call kept killing the process that ran it."""


class Reply(NamedTuple):
    value: Any  # None on failure
    error: BaseException | None  # what the function raised, or WorkerLost or TimeoutError
    traceback: str  # as formatted where it was raised
    seconds: float


def failure(error: BaseException, seconds: float) -> Reply:
    return Reply(None, error, "".join(traceback.format_exception(error)), seconds)


def overdue(name: str, timeout: float) -> Reply:
    return failure(TimeoutError(f"'{name}' did not return within {timeout:g} s."), timeout)


def call(function: Callable[..., Any], arguments: Sequence[Any]) -> Reply:
    started = time.perf_counter()
    try:
        return Reply(function(*arguments), None, "", time.perf_counter() - started)
    except BaseException as error:  # even sys.exit() must not end a worker
        return failure(error, time.perf_counter() - started)


def call_within(function: Callable[..., Any], arguments: Sequence[Any], name: str, timeout: float) -> Reply:
    """Make a call with a timeout, in a process that is not ours to kill: it ends at its next line of Python."""
    if timeout == math.inf:
        return call(function, arguments)
    replies: list[Reply] = []
    thread = threading.Thread(target=lambda: replies.append(call(function, arguments)), daemon=True)
    thread.start()
    thread.join(min(timeout, threading.TIMEOUT_MAX))
    if replies:
        return replies[0] if replies[0].seconds <= timeout else overdue(name, timeout)
    with contextlib.suppress(AttributeError):  # only CPython has it
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
    return overdue(name, timeout)
