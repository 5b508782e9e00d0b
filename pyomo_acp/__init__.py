"""Global, derivative-free and stochastic optimisation for process engineers, inside Pyomo."""

import importlib

from pyomo_acp.plugin.registration import lend_name, register
from pyomo_acp.startup.hook import after_import
from pyomo_acp.version import VERSION as __version__

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pyomo_acp.engine.record import Improvement
    from pyomo_acp.plugin.progress import Progress
    from pyomo_acp.plugin.report import PoolEntry, Report, UncertaintyReport, report
    from pyomo_acp.plugin.simulation import simulate
    from pyomo_acp.plugin.trajectory import Segment, Trajectory
    from pyomo_acp.problem.uncertainty import Interval
    from pyomo_acp.read.blackbox import BlackBox
    from pyomo_acp.read.nl import read_nl
    from pyomo_acp.tools.comparing import compare
    from pyomo_acp.tools.table import Comparison

__all__ = [
    "BlackBox",
    "Comparison",
    "Improvement",
    "Interval",
    "PoolEntry",
    "Progress",
    "Report",
    "Segment",
    "Trajectory",
    "UncertaintyReport",
    "__version__",
    "compare",
    "lend_name",
    "read_nl",
    "report",
    "simulate",
]

# Imported on first use: this package is loaded with every Pyomo script, and pemc must work without Pyomo.
_HOMES = {
    "Improvement": "engine.record",
    "PoolEntry": "plugin.report",
    "Progress": "plugin.progress",
    "Report": "plugin.report",
    "report": "plugin.report",
    "read_nl": "read.nl",
    "Interval": "problem.uncertainty",
    "UncertaintyReport": "plugin.report",
    "BlackBox": "read.blackbox",
    "Segment": "plugin.trajectory",
    "Trajectory": "plugin.trajectory",
    "simulate": "plugin.simulation",
    "compare": "tools.comparing",
    "Comparison": "tools.table",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'pyomo_acp' has no attribute '{name}'")
    return getattr(importlib.import_module(f"pyomo_acp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


after_import("pyomo.opt.base.solvers", register)
del after_import, register
