"""The one way in which this package compiles a function with numba."""

import contextlib
import functools
import logging
import sys
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np  # before the watchers are taken out: Pyomo must see it, to register NumPy's number types
from llvmlite import ir

# numba imports SciPy only to check its version. Pyomo, seeing that, would load most of SciPy.
_watchers = [finder for finder in sys.meta_path if type(finder).__name__ == "DeferredImportCallbackFinder"]
sys.meta_path[:] = [finder for finder in sys.meta_path if finder not in _watchers]
try:
    import numba
    from numba.core import caching, cgutils, event
    from numba.core.runtime import rtsys
    from numba.extending import intrinsic
finally:
    sys.meta_path[:0] = _watchers

Function = TypeVar("Function", bound=Callable[..., Any])

# In a kernel, unsigned plus signed is a float, and int() leaves an unsigned number as it is.
signed = cast(Callable[[Any], int], np.int64)

# Kernels allocate nothing, so they can do without reference counts, which would cost two atomic
# operations per array per call.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@functools.cache
def _fingerprint(module_name: str) -> int:
    """A checksum of a module and of the modules of ours that it uses."""
    module = sys.modules[module_name]
    used = {
        value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        for value in vars(module).values()
    }
    checksum = zlib.crc32(Path(module.__file__ or "").read_bytes())
    for name in sorted(str(name) for name in used if str(name).startswith("pyomo_acp.") and name != module_name):
        checksum = zlib.crc32(str(_fingerprint(name)).encode(), checksum)
    return checksum


class _Files(caching.IndexDataCacheFile):
    """One file for each signature, which holds its own key and appears whole or not at all.

    numba numbers a kernel's files in a shared index. Two processes can take one number, and then one signature gets
    the code of another. Without an index there is nothing to lock.
    """

    def _name(self, key: Any) -> str:
        return self._data_name(zlib.crc32(repr((numba.__version__, key)).encode()))

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._name(key), (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        try:
            stamp, stored_key, data = self._load_data(self._name(key))
        except Exception:  # missing, or damaged in any of the ways that unpickling shows: it is compiled again
            return None
        return data if (stamp, stored_key) == (self._source_stamp, key) else None


@functools.cache
def _warn_once(reason: str | None) -> None:
    logging.getLogger("pyomo.acp").warning(
        f"Compiled code could not be kept on disk: {reason}. The next process will compile it again. "
        "To keep it elsewhere, set NUMBA_CACHE_DIR."
    )


class _QuickCache(caching.FunctionCache):
    """A kernel cache that, unlike numba's own, loads neither the whole compiler nor SciPy's linear algebra."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, self._impl.locator.get_source_stamp())

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _warn_once(error.strerror)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except (AttributeError, TypeError):  # a numba that is built otherwise
            return super().load_overload(signature, context)


def kernel(function: Function) -> Function:
    """Compile ``function`` at its first call, and keep the result on disk."""
    # numba checks only a kernel's own file, so it would serve stale code after a callee changed.
    function.__qualname__ += f"_{_fingerprint(function.__module__):08x}"
    compiled = numba.njit(**OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder can be written
        compiled._cache = _QuickCache(function)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. Having no Python entry halves its compile time."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(function))


def routine(function: Function) -> Function:
    """Like ``helper``, for a long function that is called from several places."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **OPTIONS)(function))


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading ``array[index]`` into the cache. An index out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        for_reading, keep_close, as_data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(hint, [address, for_reading, keep_close, as_data])

    return numba.types.void(array, index), generate


class _CompileTimer(event.Listener):
    def __init__(self) -> None:
        self.seconds = 0.0
        self._depth = 0
        self._started = 0.0

    def on_start(self, compiling: Any) -> None:
        if self._depth == 0:
            self._started = time.perf_counter()
        self._depth += 1

    def on_end(self, compiling: Any) -> None:
        self._depth -= 1
        if self._depth == 0 and str(compiling.data["dispatcher"].py_func.__module__).startswith("pyomo_acp."):
            self.seconds += time.perf_counter() - self._started


_timer = _CompileTimer()
event.register("numba:compile", _timer)


def compile_seconds() -> float:
    """How long this process has spent compiling kernels, which happens once per install."""
    return _timer.seconds
