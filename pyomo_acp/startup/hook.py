"""Register the pyomo_acp solvers as soon as ``pyomo.environ`` has been imported.

This runs at every start of Python, so it imports only ``sys``.
Set the environment variable PYOMO_ACP_NO_HOOK=1 to turn it off.
"""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any


class _Loader:
    def __init__(self, loader: "Any", action: "Callable[[], None]") -> None:
        self._loader = loader
        self._action = action

    def __getattr__(self, name: str) -> "Any":
        return getattr(self._loader, name)

    def exec_module(self, module: "ModuleType") -> None:
        self._loader.exec_module(module)
        self._action()


class _Finder:
    """Stays installed, since a mere ``find_spec`` would use up a finder that removed itself."""

    def __init__(self, watched: str, action: "Callable[[], None]") -> None:
        self.watched = watched
        self._action = action

    def find_spec(self, name: str, path: "Any", target: "Any" = None) -> "ModuleSpec | None":
        if name != self.watched:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                spec.loader = _Loader(spec.loader, self._action)  # type: ignore[assignment]
                return spec
        return None


def after_import(name: str, action: "Callable[[], None]") -> None:
    """Run ``action`` once the module has been imported, which may be now."""
    if name in sys.modules:
        action()
    elif not any(isinstance(finder, _Finder) and finder.watched == name for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder(name, action))


def _register() -> None:
    import os

    if os.environ.get("PYOMO_ACP_NO_HOOK", "") not in ("", "0"):
        return
    try:
        import pyomo_acp  # noqa: F401
    except Exception as error:  # a broken install must not break the user's import of Pyomo
        print(f"pyomo_acp could not register its solvers: {error!r}", file=sys.stderr)


def install() -> None:
    after_import("pyomo.environ", _register)
