"""Global, derivative-free and stochastic optimisation for process engineers, inside Pyomo."""

import importlib

from pyomo_acp.errors import AcpError, CheckpointError, InputError, ModelError, OptionError
from pyomo_acp.moved import keep_old_names
from pyomo_acp.plugin.registration import FACTORY_MODULE, V2_FACTORY_MODULE, lend_name, register, register_v2
from pyomo_acp.startup.hook import after_import
from pyomo_acp.version import VERSION as __version__

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pyomo_acp.interface.progress import Progress
    from pyomo_acp.interface.report import PoolEntry, Report, UncertaintyReport, report
    from pyomo_acp.interface.simulation import simulate
    from pyomo_acp.interface.trajectory import Segment, Trajectory
    from pyomo_acp.problem.outcome import Improvement
    from pyomo_acp.problem.uncertainty import Interval
    from pyomo_acp.read.blackbox import BlackBox
    from pyomo_acp.read.nl import read_nl
    from pyomo_acp.tools.comparing import compare
    from pyomo_acp.tools.front import Design, Front
    from pyomo_acp.tools.table import Comparison
    from pyomo_acp.tools.tracing import pareto

__all__ = [
    "AcpError",
    "BlackBox",
    "CheckpointError",
    "Comparison",
    "Design",
    "Front",
    "Improvement",
    "InputError",
    "Interval",
    "ModelError",
    "OptionError",
    "PoolEntry",
    "Progress",
    "Report",
    "Segment",
    "Trajectory",
    "UncertaintyReport",
    "__version__",
    "compare",
    "lend_name",
    "pareto",
    "read_nl",
    "report",
    "simulate",
]

# Imported on first use: this package is loaded with every Pyomo script, and pemc must work without Pyomo.
_HOMES = {
    "Improvement": "problem.outcome",
    "PoolEntry": "interface.report",
    "Progress": "interface.progress",
    "Report": "interface.report",
    "report": "interface.report",
    "read_nl": "read.nl",
    "Interval": "problem.uncertainty",
    "UncertaintyReport": "interface.report",
    "BlackBox": "read.blackbox",
    "Segment": "interface.trajectory",
    "Trajectory": "interface.trajectory",
    "simulate": "interface.simulation",
    "compare": "tools.comparing",
    "Comparison": "tools.table",
    "pareto": "tools.tracing",
    "Design": "tools.front",
    "Front": "tools.front",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'pyomo_acp' has no attribute '{name}'")
    return getattr(importlib.import_module(f"pyomo_acp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


after_import(FACTORY_MODULE, register)
after_import(V2_FACTORY_MODULE, register_v2)
keep_old_names()
del FACTORY_MODULE, V2_FACTORY_MODULE, after_import, keep_old_names, register, register_v2
