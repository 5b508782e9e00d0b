"""Put the solvers into Pyomo's two factories. Nothing heavy is imported until one is asked for."""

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

FACTORY_MODULE, V2_FACTORY_MODULE = "pyomo.opt.base.solvers", "pyomo.contrib.solver.common.factory"
_V2 = "_v2"  # ends the name in the first factory of a solver from the second


def _create(solver: str, /, **keywords: "Any") -> "Any":
    return importlib.import_module("pyomo_acp.plugin.solver").Solver(solver, **keywords)


def _subclass(base: "Any", solver: str, defaults: "Mapping[str, Any]") -> type:
    """A class for this one solver, which a factory can call with keywords alone."""

    def initialise(self: "Any", **keywords: "Any") -> None:
        base.__init__(self, solver, defaults, **keywords)

    def reduce(self: "Any") -> "tuple[Any, ...]":  # a pickle could not find this class by its name
        self.config.value()  # Pyomo cannot pickle a field that has never been read
        return base, (solver, defaults), vars(self)

    return type(solver, (base,), {"__init__": initialise, "__reduce__": reduce, "__doc__": SOLVERS[solver]})


def _enter(factory: "Any", name: str, doc: str | None, maker: "Any") -> None:
    """Register in this factory alone. The second one's own method would also take the name in the first."""
    sys.modules["pyomo.common.factory"].Factory.register(factory, name, doc)(maker)


def register() -> None:
    for solver, description in SOLVERS.items():
        maker = functools.partial(_create, solver)
        _enter(sys.modules[FACTORY_MODULE].SolverFactory, solver, f"{description} (pyomo_acp)", maker)


def register_v2() -> None:
    from pyomo_acp.plugin.v2_solver import SolverV2

    for solver, description in SOLVERS.items():
        maker = _subclass(SolverV2, solver, {})
        _enter(sys.modules[V2_FACTORY_MODULE].SolverFactory, solver, f"{description} (pyomo_acp)", maker)


@contextlib.contextmanager
def _lent(factory: "Any", name: str, lent: type) -> Iterator[None]:
    owner = (factory.doc(name), factory.get_class(name)) if name in factory else None
    _enter(factory, name, lent.__doc__, lent)
    try:
        yield
    finally:
        factory.unregister(name)
        if owner is not None:
            _enter(factory, name, *owner)


@contextlib.contextmanager
def lend_name(solver: str, name: str = "ipopt", options: "Mapping[str, Any] | None" = None) -> Iterator[None]:
    """Make Pyomo's factories return our ``solver`` when they are asked for ``name``, within a ``with`` block.

    This is for tools such as MindtPy, parmest and IDAES, which ask for solvers by names that they know.
    The name ``ipopt`` includes ``ipopt_v2``. ``options`` are defaults, which the tool's own options override.
    """
    if solver not in SOLVERS:
        raise OptionError(f"'{solver}' is not a pyomo_acp solver. Choose from: {', '.join(SOLVERS)}.")
    factory = importlib.import_module("pyomo.environ").SolverFactory
    v2_factory = importlib.import_module(V2_FACTORY_MODULE).SolverFactory
    from pyomo_acp.plugin.stand_in import StandIn
    from pyomo_acp.plugin.v2_solver import SolverV2

    stand_in, v2_class = (_subclass(base, solver, dict(options or {})) for base in (StandIn, SolverV2))
    with contextlib.ExitStack() as stack:
        for each in [name, name + _V2] if name + _V2 in factory else [name]:
            stack.enter_context(_lent(factory, each, stand_in))
        for each in dict.fromkeys([name, name.removesuffix(_V2)]):
            stack.enter_context(_lent(v2_factory, each, v2_class))
        yield
