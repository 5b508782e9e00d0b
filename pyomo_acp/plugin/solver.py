"""The object that ``SolverFactory`` returns."""

import difflib
import functools
import logging
import shlex
import traceback
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict
from pyomo.opt import OptSolver

from pyomo_acp.errors import OptionError
from pyomo_acp.interface.log import open_log
from pyomo_acp.interface.memory import Memory
from pyomo_acp.interface.report import Report
from pyomo_acp.interface.settings import read_settings, require_an_end
from pyomo_acp.plugin.results import load, make_results, wanted_multipliers
from pyomo_acp.plugin.running import run
from pyomo_acp.read.statements import require_block
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.collector import without_collections
from pyomo_acp.version import VERSION

logger = logging.getLogger("pyomo.acp")

# These concern the files of a solver executable. A solve always starts from the current values.
_WITHOUT_EFFECT = (
    *("keepfiles", "symbolic_solver_labels", "solnfile", "file_determinism", "export_nonlinear_variables"),
    *("warmstart", "io_options", "export_defined_variables", "skip_trivial_constraints"),
)
_KEYWORDS = (
    *("tee", "logfile", "timelimit", "load_solutions", "options", "options_string", "suffixes"),
    *("report_timing", "select", "decisions"),
)
_OF_THE_CONSTRUCTOR = ("options", "solver_io", "executable", "validate")


def _parse(text: str) -> dict[str, str]:
    if not isinstance(text, str):
        raise OptionError(f"options_string must be text, but is {text!r}. For a dictionary, use options.")
    try:
        tokens = shlex.split(text)
        if len(tokens) == 1 and text.lstrip()[0] in "'\"":  # as in Pyomo, the whole text may stand in quotes
            tokens = shlex.split(tokens[0])
    except ValueError as error:
        raise OptionError(f"Cannot read options_string {text!r}: {str(error).lower()}.") from None
    pairs = [token.partition("=") for token in tokens]
    for name, equals, _ in pairs:
        if not equals:
            raise OptionError(f"Options must be written as name=value, but '{name}' has no value.")
    return {name: value for name, _, value in pairs}


def _refuse_unknown(keywords: Iterable[str]) -> None:
    for keyword in keywords:
        if keyword not in _WITHOUT_EFFECT:
            close = difflib.get_close_matches(keyword, _KEYWORDS, 1, cutoff=0.7)
            hint = f"Did you mean '{close[0]}'?" if close else f"Pass an option as options={{'{keyword}': ...}}."
            raise OptionError(f"solve() has no keyword '{keyword}'. {hint}")


def _warn_lbb_of_an_open_gap(found: Report) -> None:
    """GDPopt's logic-based branch and bound takes the first leaf with the least bound for the optimum."""
    if found.stop == "proved":
        return
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    if "pyomo.contrib.gdpopt.branch_and_bound" in callers:
        logger.warning(
            "GDPopt's lbb needs each subproblem to be proved, and this one is not, so its answer may not be optimal. "
            "Give the option 'gap' with the extra 'proof', or solve the GDP model with 'acp' directly."
        )


class Solver(OptSolver):
    def __init__(self, solver: str, /, **keywords: Any) -> None:
        super().__init__(type=solver)
        self._solver = solver
        # The factory would hide an error raised here, so what is left over is checked as options in solve().
        self.options.update(keywords.get("options") or {})
        self.options.update({key: value for key, value in keywords.items() if key not in _OF_THE_CONSTRUCTOR})
        self.config = ConfigDict()  # IDAES sets options of the .nl writer on any solver, here without effect
        self.config.declare("writer_config", ConfigDict(implicit=True))
        self._capabilities = Bunch(
            linear=True, integer=True, quadratic_objective=True, quadratic_constraint=True, sos1=True, sos2=True
        )

    @functools.cached_property
    def _memory(self) -> Memory:
        return Memory()

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in VERSION.split("."))

    def warm_start_capable(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        logfile: Any = None,
        timelimit: float | None = None,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        options_string: str | None = None,
        suffixes: Iterable[str] | None = None,
        report_timing: bool = False,
        select: int | None = 0,
        decisions: Any = None,
        **keywords: Any,
    ) -> Any:
        """Search for the best point of ``model``, check it against the model, and load it."""
        budget = Budget()
        _refuse_unknown(keywords)
        require_block(model)
        if options is not None and not hasattr(options, "items"):
            raise OptionError(f"options must be a dictionary, but is {options!r}. For text, use options_string.")
        if select not in (0, None):
            raise OptionError(
                f"select must be 0 or None, but is {select!r}: the results hold only the best point. "
                "The others are in pyomo_acp.report(results).pool."
            )
        multipliers = wanted_multipliers(model, suffixes or ())
        settings = read_settings(self._solver, [self.options, options or {}, _parse(options_string or "")])
        if timelimit is not None:
            limit = read_settings(self._solver, [{"timelimit": timelimit}]).options.time_limit
            limit = min(limit, settings.options.time_limit)
            settings = settings.with_options(time_limit=limit)
        require_an_end(settings.options)
        with open_log(tee, logfile) as log:
            answer, statuses, stages = run(
                self._solver, model, decisions, settings, bool(multipliers), budget, log, self._memory
            )
        _warn_lbb_of_an_open_gap(answer.report)
        if report_timing:
            for stage, seconds in stages.items():
                print(f"      {seconds:6.2f} seconds required to {stage}")
        with without_collections():
            results = make_results(model, answer, statuses, multipliers, is_named=not load_solutions or select is None)
            if load_solutions:
                load(model, results, select)
        return results
