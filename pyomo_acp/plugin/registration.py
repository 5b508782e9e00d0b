"""Put the solvers into Pyomo's SolverFactory. Nothing heavy is imported until one is asked for."""

import contextlib
import functools
import importlib
import sys
from collections.abc import Iterator, Mapping

from pyomo_acp.errors import OptionError
from pyomo_acp.solver_names import SOLVERS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def _create(solver: str, defaults: "Mapping[str, Any]", /, **keywords: "Any") -> "Any":
    created = importlib.import_module("pyomo_acp.plugin.solver").Solver(solver, **keywords)
    for name, value in defaults.items():
        created.options.setdefault(name, value)
    return created


def register() -> None:
    factory = sys.modules["pyomo.opt.base.solvers"].SolverFactory
    for solver, description in SOLVERS.items():
        factory.register(solver, doc=f"{description} (pyomo_acp)")(functools.partial(_create, solver, {}))


@contextlib.contextmanager
def lend_name(solver: str, name: str = "ipopt", options: "Mapping[str, Any] | None" = None) -> Iterator[None]:
    """Within the ``with`` block, ``SolverFactory(name)`` gives our ``solver``, with these default options.

    This is for tools such as MindtPy and parmest, which accept only solver names that they know.
    """
    if solver not in SOLVERS:
        raise OptionError(f"'{solver}' is not a pyomo_acp solver. Choose from: {', '.join(SOLVERS)}.")
    factory = importlib.import_module("pyomo.environ").SolverFactory
    owner = (factory.get_class(name), factory.doc(name)) if name in factory else None
    factory.register(name, doc=SOLVERS[solver])(functools.partial(_create, solver, dict(options or {})))
    try:
        yield
    finally:
        factory.unregister(name)
        if owner is not None:
            factory.register(name, doc=owner[1])(owner[0])
