"""numba, set up to compile and load kernels quickly. Only ``jit.py`` imports this, and only when it must."""

import collections
import contextlib
import functools
import itertools
import logging
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
import numba.extending
from numba.core import (
    caching,
    cgutils,
    codegen,
    compiler,
    compiler_machinery,
    ir,
    lowering,
    registry,
    typed_passes,
    types,
)
from numba.core.runtime import rtsys

from pyomo_acp.runtime import first_use
from pyomo_acp.runtime.collector import without_collections

__all__ = ["cgutils", "numba", "types"]

_TESTED_NUMBA = (0, 68)
# Kernels have no array expressions, closures or with-blocks.
_NEEDLESS_PASSES = {"NopythonRewrites", "InlineClosureLikes", "WithLifting", "InlineOverloads", "InlineInlinables"}

extensions: list[Callable[[], None]] = []  # called before each compilation


def key_of(function: Any, signature: Any) -> str:
    """The same in every process."""
    return f"{function.__module__}.{function.__name__}.{zlib.crc32(repr(tuple(signature)).encode()):08x}"


class _Files(caching.IndexDataCacheFile):
    """One file for each signature, which holds its own key and appears whole or not at all.

    numba numbers a kernel's files in a shared index. Two processes can take one number, and then one signature gets
    the code of another. Without an index there is nothing to lock.
    """

    def _name(self, key: Any) -> str:
        return self._data_name(zlib.crc32(repr((numba.__version__, key)).encode()))

    def has_any(self) -> bool:
        return any(Path(self._cache_path).glob(self._data_name_pattern.replace("{number:d}", "*")))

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
        if (found := self._load(signature, context)) is None:
            first_use.before_compiling(key_of(self._py_func, signature))
        return found or self._load(signature, context)

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except (AttributeError, TypeError):  # a numba that is built otherwise
            return super().load_overload(signature, context)


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Only take apart the tuples of arrays. All else is done once, when the whole kernel is optimised."""
        module.data_layout = self._codegen._data_layout
        manager = llvm.create_new_function_pass_manager()
        manager.add_sroa_pass()
        manager.add_instruction_combine_pass()
        manager.add_simplify_cfg_pass()
        for function in module.functions:
            if not function.is_declaration:
                manager.run(function, self._codegen._pass_builder())


class _LinkedOnly(_Library):
    """The code of a routine. Each kernel optimises its own copy, so this one needs neither that nor machine code."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _NeverLinked(_Library):
    """The code of an entry. Its file need only name its functions, which makes it quicker to load."""

    def _get_module_for_linking(self) -> Any:
        names = (function.name for function in self.get_defined_functions())
        return llvm.parse_assembly("".join(f'define void @"{name}"() {{ ret void }}\n' for name in names))


class _Lower(lowering.Lower):
    """Keeps what the first block assigns once, such as the arguments, out of memory.

    numba would store a whole tuple of arrays, and load all of it for each use. Undoing that is most of LLVM's work.
    """

    def init(self) -> None:
        super().init()
        assigned = {
            label: [each.target.name for each in block.find_insts(ir.Assign)] for label, block in self.blocks.items()
        }
        counts = collections.Counter(itertools.chain.from_iterable(assigned.values()))
        self._kept: dict[str, Any] = {name: None for name in assigned[min(assigned)] if counts[name] == 1}

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._kept:
            self._kept[name] = value
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> Any:
        return self._kept[name] if name in self._kept else super().loadvar(name)

    def delvar(self, name: str) -> None:
        """Kernels count no references, so there is nothing to release."""


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "pyomo_acp_lowering"
    lowering_class = _Lower


class _StockPipeline(compiler.Compiler):
    """numba's own, with our extensions, and with its time kept off the budget."""

    def __init__(self, *arguments: Any) -> None:
        with first_use.waiting():
            for extend in extensions:
                extend()
            super().__init__(*arguments)

    def compile_extra(self, function: Any) -> Any:
        with first_use.waiting(), without_collections():
            return super().compile_extra(function)


class _ShortPipeline(_StockPipeline):
    def __init__(self, typing: Any, target: Any, library: Any, args: Any, result: Any, flags: Any, local: Any) -> None:
        library = (_LinkedOnly if flags.no_cpython_wrapper else _NeverLinked)(target.codegen(), "pyomo_acp")
        library.enable_object_caching()
        super().__init__(typing, target, library, args, result, flags, local)

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes[:] = [
                (_Lowering if step is typed_passes.NativeLowering else step, description)
                for step, description in pipeline.passes
                if step.__name__ not in _NEEDLESS_PASSES
            ]
            pipeline.finalize()
        return pipelines


# The short one reaches deep into numba, so any other release gets numba's own, which compiles more slowly.
_PIPELINE = _ShortPipeline if numba.version_info.short == _TESTED_NUMBA else _StockPipeline


def routine(function: FunctionType, options: Mapping[str, Any]) -> Any:
    """What kernels call."""
    return numba.njit(no_cpython_wrapper=True, pipeline_class=_PIPELINE, **options)(function)


def entry(callee: Any, stored_as: str, options: Mapping[str, Any]) -> Any:
    """What Python calls. It only passes its arguments on, so the callee is typed once for Python and for kernels."""
    source = callee.py_func.__code__
    names = ", ".join(source.co_varnames[: source.co_argcount])
    function = eval(f"lambda {names}: callee({names})", {"callee": callee, "__name__": callee.__module__})
    function.__code__ = function.__code__.replace(co_filename=source.co_filename, co_firstlineno=source.co_firstlineno)
    function.__name__, function.__qualname__ = source.co_name, stored_as
    dispatcher = numba.njit(pipeline_class=_PIPELINE, **options)(function)
    with contextlib.suppress(RuntimeError):  # no folder can be written
        dispatcher._cache = _QuickCache(function)
    return dispatcher


def is_on_disk(dispatcher: Any) -> bool:
    return isinstance(dispatcher._cache, _QuickCache) and dispatcher._cache._cache_file.has_any()


def type_of_global(value: Any) -> Any:
    return registry.cpu_target.typing_context.resolve_value_type(value)
