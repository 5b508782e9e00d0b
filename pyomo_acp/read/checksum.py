"""A digest of the user's function, the same in every run of the same script.

It covers the code, the user's own code that it names, and the numbers, texts and arrays that those read. It leaves
out lists, dictionaries and whatever the code assigns to: they are often counters, logs and caches.
"""

import dis
import functools
import hashlib
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_PLAIN = (bool, int, float, complex, str, bytes, type(None), type(...), range, slice)
_MOST_DEPTH = 60  # of objects within objects


def checksum(*functions: Any, methods: Iterable[str] = ("__call__",)) -> str:
    """``methods`` are those that will be called on an object."""
    # The first pass learns what the code assigns to, which the second leaves out.
    assigned: set[str] = set()
    for _ in range(2):
        walk = _Walk({_package(function) for function in functions}, assigned)
        for function in functions:
            walk.visit(function, frozenset(methods))
    return walk.digest.hexdigest()[:16]


def _package(item: Any) -> str:
    while isinstance(item, functools.partial):
        item = item.func
    item = inspect.getattr_static(item, "__wrapped__", item)
    owner = item if isinstance(item, FunctionType | MethodType | type) else type(item)
    name = item.__name__ if isinstance(item, ModuleType) else owner.__module__
    return str(name).partition(".")[0]


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = [folder for folder in site.getsitepackages() if folder.endswith("-packages")]
    return (*folders, site.getusersitepackages(), sysconfig.get_path("stdlib"))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _names(code: CodeType) -> frozenset[str]:
    return frozenset(name for each in _nested(code) for name in each.co_names)


def _assignments(code: CodeType) -> Iterator[str]:
    """To attributes, to globals and to the variables of an enclosing function."""
    for each in _nested(code):
        for step in dis.get_instructions(each):
            is_outer = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
            if is_outer or step.opname == "STORE_GLOBAL":
                yield step.argval
            elif step.opname == "STORE_ATTR" and code.co_name != "__init__":
                yield f".{step.argval}"


class _Walk:
    def __init__(self, packages: set[str], assigned: set[str]) -> None:
        self.digest = hashlib.sha256()
        self._packages, self._assigned = packages - {"builtins", "numpy"}, assigned
        self._seen: dict[tuple[int, frozenset[str]], Any] = {}
        self._depth = 0

    def _add(self, *items: Any) -> None:
        self.digest.update(repr(items).encode())

    def _is_users(self, item: Any) -> bool:
        package = _package(item)
        if package in self._packages or package == "__main__":
            return True
        module = sys.modules.get(package)
        places = [getattr(module, "__file__", None) or "", *getattr(module, "__path__", ())]
        return package not in sys.stdlib_module_names and not any(p.startswith(_library_folders()) for p in places)

    def visit(self, item: Any, names: frozenset[str]) -> None:
        """``names`` are the attributes that the code which refers to ``item`` may read."""
        if isinstance(item, np.generic | np.ndarray):
            self._add(str(item.dtype), item.shape)
            self.digest.update(b"" if item.dtype.hasobject else np.asarray(item).tobytes())
        elif isinstance(item, _PLAIN):
            self._add(item)
        elif isinstance(item, frozenset):
            self._add(sorted(repr(member) for member in item if isinstance(member, _PLAIN)))
        elif self._depth < _MOST_DEPTH:
            self._depth += 1
            self._compound(item, names)
            self._depth -= 1

    def _compound(self, item: Any, names: frozenset[str]) -> None:
        if isinstance(item, tuple):
            self._add(len(item))
            for member in item:
                self.visit(member, names)
        elif isinstance(item, CodeType):
            self._add(item.co_code, item.co_names, item.co_varnames)
            self.visit(item.co_consts, names)
        elif isinstance(item, functools.partial):
            self.visit((item.func, item.args, tuple(sorted(item.keywords.items()))), names | _called(item.func))
        elif isinstance(item, MethodType):
            self.visit((item.__func__, item.__self__), _called(item))
        elif isinstance(item, BuiltinFunctionType | np.ufunc):
            self._add(item.__name__)
        elif isinstance(item, FunctionType):
            self._function(item)
        elif not isinstance(item, list | dict | set) and self._is_new(item, names):
            self._object(item, names)

    def _is_new(self, item: Any, names: frozenset[str] = frozenset()) -> bool:
        is_new = (id(item), names) not in self._seen
        self._seen[id(item), names] = item
        return is_new

    def _function(self, function: FunctionType) -> None:
        if not self._is_new(function):
            return
        if not self._is_users(function):
            self.visit((function.__name__, getattr(function, "__wrapped__", None)), frozenset())
            return
        code, names = function.__code__, _names(function.__code__)
        self._assigned.update(_assignments(code))
        self.visit((code, function.__defaults__, tuple(sorted((function.__kwdefaults__ or {}).items()))), names)
        outer = {name: function.__globals__[name] for name in names if name in function.__globals__}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                outer[name] = cell.cell_contents
            except ValueError:  # not yet assigned
                continue
        self._members(outer, "", names)

    def _members(self, members: dict[str, Any], prefix: str, names: frozenset[str]) -> None:
        for name in sorted(members):
            if prefix + name not in self._assigned:
                self._add(name)
                self.visit(members[name], names)

    def _object(self, item: Any, names: frozenset[str]) -> None:
        """An instance, a class or a module."""
        self._add(item.__name__ if isinstance(item, ModuleType | type) else type(item).__name__)
        if (wrapped := inspect.getattr_static(item, "__wrapped__", None)) is not None:  # by numba or functools.cache
            self.visit(wrapped, names)
        elif self._is_users(item):
            members: dict[str, Any] = {}
            waiting = {"__call__", *names, *(["__init__"] if isinstance(item, type) else [])}
            while waiting:
                name = waiting.pop()
                member = members[name] = _attribute(item, name)
                if not isinstance(item, ModuleType):
                    waiting |= _called(member) - members.keys()
            found = {name: member for name, member in members.items() if member is not None}
            self._members(found, ".", frozenset(members))
        elif callable(item):  # a library's polynomial or spline
            held = getattr(item, "__dict__", {})
            self._members({name: each for name, each in held.items() if isinstance(each, np.ndarray)}, ".", names)


def _called(function: Any) -> frozenset[str]:
    function = function.__func__ if isinstance(function, MethodType) else function
    return _names(function.__code__) if isinstance(function, FunctionType) else frozenset()


def _attribute(item: Any, name: str) -> Any:
    """Without running any of the user's code."""
    member = inspect.getattr_static(item, name, None)
    if isinstance(member, property):
        return member.fget
    if isinstance(lazy := inspect.getattr_static(type(item), name, None), functools.cached_property):
        return lazy.func
    if inspect.ismemberdescriptor(member):  # a slot
        return getattr(item, name, None)
    return member.__func__ if isinstance(member, staticmethod | classmethod) else member
