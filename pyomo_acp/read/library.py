"""Call a function of an AMPL library as a solver must: say which arguments are constant, and heed its errors.

Pyomo's own call drops the error message, and gives the library neither its ``funcinfo`` nor the means to write one.
"""

import contextlib
import ctypes
import functools
import math
import os
import threading
from collections.abc import Sequence
from typing import Any

from pyomo.core.base.external import _AMPLEXPORTS, _ARGLIST, AMPLExternalFunction

from pyomo_acp.errors import BadReturn

_PRINTERS = ("PrintF", "SprintF", "VsprintF", "SnprintF", "VsnprintF")
_OF_DERIVATIVES = ("'", '"')  # a message that starts so leaves the value itself defined

_call = threading.local()


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)
def _lend_memory(owner: int, size: int) -> int:
    """AMPL's Tempmem, whose memory lasts until the next call."""
    _call.memory.append(ctypes.create_string_buffer(size))
    return ctypes.addressof(_call.memory[-1])


@functools.cache
def _exports() -> Any:
    """What a function may ask of its solver."""
    exports = _AMPLEXPORTS(ASLdate=20160307, Tempmem=ctypes.cast(_lend_memory, ctypes.c_void_p))
    runtime, prefix = (ctypes.cdll.msvcrt, "_") if os.name == "nt" else (ctypes.CDLL(None), "")
    for field in _PRINTERS:
        name = field.lower()
        with contextlib.suppress(AttributeError):
            printer = getattr(runtime, name, None) or getattr(runtime, prefix + name)
            setattr(exports, field, ctypes.cast(printer, ctypes.c_void_p))
    return exports


class LibraryFunction:
    """A library's function, free of any model so that a worker can get it. ``constant`` flags each argument."""

    def __init__(self, library: str, name: str, constant: Sequence[bool]) -> None:
        self._library, self._name, self._constant = library, name, constant

    def __reduce__(self) -> tuple[Any, ...]:
        return LibraryFunction, (self._library, self._name, self._constant)

    @functools.cached_property
    def _entry(self) -> tuple[Any, int | None]:
        """The function and its ``funcinfo``."""
        twin = AMPLExternalFunction(library=self._library, function=self._name)
        twin.load_library()
        if self._name not in twin._known_functions:
            known = ", ".join(twin._known_functions)
            raise BadReturn(f"Library '{self._library}' has no function '{self._name}'. It has: {known}.")
        function, _, count, information, _ = twin._known_functions[self._name]
        given = len(self._constant)
        if given != count if count >= 0 else given < -count - 1:
            wanted = count if count >= 0 else f"at least {-count - 1}"
            raise BadReturn(f"Function '{self._name}' of '{self._library}' takes {wanted} arguments, not {given}.")
        return function, information

    def __call__(self, given: list[Any], order: int) -> tuple[float, list[float] | None]:
        """The value, and with ``order`` 1 the gradient, which is NaN where the library cannot give it."""
        function, information = self._entry
        arguments, _call.memory = _ARGLIST(given, order, self._constant), []
        arguments.funcinfo, arguments.AE = information, ctypes.addressof(_exports())
        level = function(ctypes.byref(arguments))
        if arguments.Errmsg is not None:
            message = arguments.Errmsg.decode(errors="replace")
            if order and message.startswith(_OF_DERIVATIVES):
                return self(given, 0)[0], [math.nan] * len(given)
            raise ValueError(f"Function '{self._name}' of '{self._library}' failed: {message}")
        if not order:
            return level, None
        return level, [0.0 if flag else arguments.derivs[arguments.at[k]] for k, flag in enumerate(self._constant)]
