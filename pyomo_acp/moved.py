"""Let pickled results find the classes that earlier releases kept in other modules."""

import functools
import importlib
import sys
from types import ModuleType

# By old module, the new one and the classes.
_MOVED = {
    "engine.record": ("problem.outcome", ("Improvement",)),
    "plugin.report": ("interface.report", ("PoolEntry", "Report", "UncertaintyReport")),
    "plugin.trajectory": ("interface.trajectory", ("DiscretisedTrajectory", "Segment", "SimulatedTrajectory")),
    "problem.tape": ("expression.tape", ("Tape",)),
}


def _find(home: str, classes: tuple[str, ...], name: str) -> object:
    if name not in classes:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"pyomo_acp.{home}"), name)


def keep_old_names() -> None:
    for old, (home, classes) in _MOVED.items():
        module = sys.modules[f"pyomo_acp.{old}"] = ModuleType(f"pyomo_acp.{old}")
        vars(module)["__getattr__"] = functools.partial(_find, home, classes)
