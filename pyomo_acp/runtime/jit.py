"""The one way in which this package compiles a function with numba.

Importing numba takes longer than a small solve, so that waits until a kernel is needed. Until then, one that is marked
``small`` runs as plain Python, which gives the same bits.
"""

import contextlib
import functools
import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np  # before the watchers are taken out: Pyomo must see it, to register NumPy's number types

from pyomo_acp.runtime import first_use, plain_python
from pyomo_acp.runtime.collector import without_collections

# numba imports SciPy only to check its version, and we use little of it. Pyomo, seeing that, would load most of SciPy.
_watchers = [finder for finder in sys.meta_path if type(finder).__name__ == "DeferredImportCallbackFinder"]
sys.meta_path[:] = [finder for finder in sys.meta_path if finder not in _watchers]
try:
    import scipy  # noqa: F401
finally:
    sys.meta_path[:0] = _watchers

Function = TypeVar("Function", bound=Callable[..., Any])

# In a kernel, unsigned plus signed is a float, and int() leaves an unsigned number as it is.
signed = cast(Callable[[Any], int], np.int64)

# Kernels allocate nothing, so they can do without reference counts, which would cost two atomic
# operations per array per call.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Seconds of plain Python that are worth spending to spare loading the kernels, and to spare compiling them.
_INSTEAD_OF_LOADING, _INSTEAD_OF_COMPILING = 0.15, 5.0
_SECONDS_PER_ITEM = 1e-5  # of the longest array that a small kernel is given

_extensions: list[Callable[[], object]] = []
_lock = threading.RLock()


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


@functools.cache
def compiler() -> Any:
    """The module that has numba's ``types`` and ``cgutils``."""
    with first_use.waiting(), without_collections():
        from pyomo_acp.runtime import compiler

    compiler.extensions.append(_extend)
    return compiler


def _extend() -> None:
    while _extensions:
        _extensions.pop(0)()


def extension(register: Function) -> Function:
    """Have a function that extends numba called before anything is compiled."""
    _extensions.append(register)
    return register


class _Routine(plain_python.Twinned):
    """A function that only kernels call."""

    def __init__(self, function: Callable[..., Any], is_inlined: bool = False) -> None:
        functools.update_wrapper(self, function)
        self.py_func, self._is_inlined = cast(FunctionType, function), is_inlined

    @functools.cached_property
    def _routine(self) -> Any:
        return compiler().routine(self.py_func, OPTIONS | {"forceinline": self._is_inlined})

    @property
    def _numba_type_(self) -> Any:
        return self._routine._numba_type_

    @functools.cached_property
    def twin(self) -> Callable[..., Any]:
        return plain_python.twin_of(self.py_func)

    def __call__(self, *arguments: Any) -> Any:
        return plain_python.run(self.twin, arguments)

    def __reduce__(self) -> str:
        return self.py_func.__name__


class _Choice:
    """Whether small kernels still run as plain Python in this process."""

    seconds = 0.0  # spent so
    is_compiled = False
    rehearse: Callable[["Kernel", tuple[Any, ...]], None] | None = None


class Kernel(_Routine):
    """A function that Python calls, too."""

    is_small = False

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba checks only a kernel's own file, so it would serve stale code after a callee changed.
        self._stored_as = f"{function.__qualname__}_{_fingerprint(function.__module__):08x}"
        self._run: Callable[..., Any] = self._choose

    @functools.cached_property
    def entry(self) -> Any:
        """numba's dispatcher."""
        return compiler().entry(self, self._stored_as, OPTIONS)

    def __call__(self, *arguments: Any) -> Any:
        return self._run(*arguments)

    def _choose(self, *arguments: Any) -> Any:
        if _Choice.rehearse is not None:
            _Choice.rehearse(self, arguments)
            return plain_python.run(self.twin, arguments)
        with _lock:
            if self.is_small and self._suits_python(arguments):
                began = time.perf_counter()
                with first_use.waiting():
                    result = plain_python.run(self.twin, arguments)
                _Choice.seconds += time.perf_counter() - began
                return result
            _Choice.is_compiled |= not self.is_small
            self._run = self.entry
        return self._run(*arguments)

    def _suits_python(self, arguments: tuple[Any, ...]) -> bool:
        if _Choice.is_compiled:
            return False
        seconds = _Choice.seconds + _SECONDS_PER_ITEM * plain_python.longest_array(arguments)
        if seconds < _INSTEAD_OF_LOADING:
            return True
        if seconds < _INSTEAD_OF_COMPILING and not compiler().is_on_disk(self.entry):
            return True
        _Choice.is_compiled = True
        return False


def kernel(function: Function) -> Function:
    """Compile ``function`` at its first call, and keep the result on disk."""
    return cast(Function, Kernel(function))


def small_kernel(function: Function) -> Function:
    """A kernel that a solve without a search calls only a few times."""
    made = Kernel(function)
    made.is_small = True
    return cast(Function, made)


def helper(function: Function) -> Function:
    """Compile a function into each kernel that calls it."""
    return cast(Function, _Routine(function, is_inlined=True))


def routine(function: Function) -> Function:
    """Like ``helper``, for a long function that is called from several places."""
    return cast(Function, _Routine(function))


def stop_interpreting() -> None:
    """Say that so many calls will follow that no kernel should run as plain Python."""
    _Choice.is_compiled = True


@contextlib.contextmanager
def rehearsing(note: Callable[[Kernel, tuple[Any, ...]], None]) -> Iterator[None]:
    """Run every kernel that has not been compiled as plain Python, and ``note`` its arguments first."""
    _Choice.rehearse = note
    try:
        yield
    finally:
        _Choice.rehearse = None


class _Intrinsic(plain_python.Twinned):
    def __init__(self, definition: Callable[..., Any], twin: Callable[..., Any] | None) -> None:
        self.__module__ = definition.__module__  # for the fingerprints of the kernels that call it
        self._definition, self.twin = definition, twin
        extension(self._register)

    def _register(self) -> None:
        self._intrinsic = compiler().numba.extending.intrinsic(self._definition)

    @property
    def _numba_type_(self) -> Any:
        return compiler().type_of_global(self._intrinsic)


def intrinsic(definition: Callable[..., Any], twin: Callable[..., Any] | None = None) -> Any:
    """numba's ``intrinsic``. The ``twin`` does the same in plain Python."""
    return _Intrinsic(definition, twin)


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading ``array[index]`` into the cache. An index out of range does no harm."""
    cgutils, ir = compiler().cgutils, compiler().cgutils.ir

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        for_reading, keep_close, as_data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(hint, [address, for_reading, keep_close, as_data])

    return compiler().types.void(array, index), generate
