"""What we know of other people's solvers: how to get them, and how to give them a seed and a time limit."""

import contextlib
import difflib
import importlib
import math
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

_SOURCES = {
    "baron": "BARON needs a licence from minlp.com, and its executable on PATH.",
    "scip": "Put the scip executable on PATH, or use 'scip_direct' after: pip install pyscipopt",
    "scip_direct": "Get it with: pip install pyscipopt",
    "scip_persistent": "Get it with: pip install pyscipopt",
    "appsi_maingo": "Get it with: pip install maingopy",
    "pounce": "Get it with: pip install pyomo-pounce",
    "ripopt": "Get it with: pip install pyomo-ripopt",
    "highs": "Get it with: pip install highspy",
    "appsi_highs": "Get it with: pip install highspy",
}
_PLUGINS = {"pounce": "pyomo_pounce", "ripopt": "pyomo_ripopt"}
# To these, Pyomo's `timelimit` means killing the process, and its point is lost.
_TIME_OPTIONS = {"ipopt": "max_cpu_time", "pounce": "max_wall_time", "ripopt": "max_wall_time"}
SEED_OPTIONS = dict.fromkeys(("scip", "scip_direct", "scip_persistent"), "randomization/randomseedshift")


def import_plugin(name: str) -> None:
    if name in _PLUGINS:
        with contextlib.suppress(ImportError):
            importlib.import_module(_PLUGINS[name])


def is_installed(name: str) -> bool:
    import_plugin(name)
    # Pyomo logs a traceback for an unknown name, and interfaces raise what they like.
    with LoggingIntercept(module="pyomo"), contextlib.suppress(Exception):
        return bool(pyo.SolverFactory(name).available(exception_flag=False))
    return False


def how_to_get(name: str) -> str:
    if name in _SOURCES:
        return _SOURCES[name]
    if name in pyo.SolverFactory:
        return "Install the solver, and put its executable on PATH or its Python package in this environment."
    close = difflib.get_close_matches(name.lower(), [*pyo.SolverFactory, *_SOURCES], 1)
    hint = f"Did you mean '{close[0]}'?" if close else "Import the package that registers it."
    return f"Pyomo has no solver of this name, and none is on PATH. {hint}"


def keywords(name: str, seed: int | None, time_limit: float, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for a peer's ``solve()`` that set its seed, time limit and options."""
    options: dict[str, Any] = {}
    if name in SEED_OPTIONS:
        # SCIP can block for ever on writing its log.
        options |= {SEED_OPTIONS[name]: seed, "display/verblevel": 0}
    if name == "baron":
        options["MaxTime"] = math.ceil(time_limit)
    elif name in _TIME_OPTIONS:
        options[_TIME_OPTIONS[name]] = float(time_limit)
    else:
        return {"options": {**options, **given}, "timelimit": time_limit}
    return {"options": {**options, **given}}
