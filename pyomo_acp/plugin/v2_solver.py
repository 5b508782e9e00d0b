"""The object that the factory of ``pyomo.contrib.solver`` returns.

This is loaded with Pyomo, so it imports the rest of the package only in ``solve()``.
"""

import datetime
import functools
import io
import sys
from collections.abc import Mapping
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.core.staleflag import StaleFlagManager

from pyomo_acp.errors import OptionError
from pyomo_acp.version import VERSION

_NO_TIME = 1e-9  # seconds, for Pyomo's limit of 0


def _config() -> Any:
    config = BranchAndBoundConfig()
    # Tools that expect Ipopt set these two.
    config.declare("executable", ConfigValue(description="Has no effect: no executable is run."))
    config.declare("writer_config", ConfigDict(implicit=True, description="Has no effect: no file is written."))
    return config


def options_in(config: Any) -> dict[str, Any]:
    """Our options for what a config holds. Pyomo's own fields override ``solver_options``."""
    if config.abs_gap is not None:
        raise OptionError("abs_gap is not supported. Use rel_gap, which is absolute for objectives below 0.01.")
    time_limit = None if config.time_limit is None else max(config.time_limit, _NO_TIME)
    fields = {"time_limit": time_limit, "gap": config.rel_gap, "workers": config.threads or None}
    return config.solver_options.value() | {name: value for name, value in fields.items() if value is not None}


def configured(config: Any, keywords: Mapping[str, Any]) -> Any:
    """A copy of the config, with the keywords set."""
    for keyword in keywords:
        if keyword not in config:
            raise OptionError(
                f"There is no keyword '{keyword}'. Pass options in solver_options, as in {{'seed': 1}}. "
                f"The keywords are: {', '.join(config)}."
            )
    try:
        return config(value=keywords, preserve_implicit=True)
    except ValueError as error:
        raise OptionError(" ".join(str(error).split())) from None


class SolverV2(SolverBase):
    """One of our solvers, behind version 2 of Pyomo's solver interface."""

    CONFIG = _config()

    def __init__(self, solver: str, defaults: Mapping[str, Any], /, **keywords: Any) -> None:
        super().__init__(name=keywords.pop("name", solver))
        self.config: Any = configured(self.config, keywords)
        self._solver, self._defaults = solver, defaults

    @functools.cached_property
    def _memory(self) -> Any:
        from pyomo_acp.interface.memory import Memory

        return Memory()

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in VERSION.split("."))

    def solve(self, model: Any, *, decisions: Any = None, **keywords: Any) -> Any:
        """Search for the best point of ``model``, check it against the model, and load it."""
        from pyomo_acp.interface.log import Log
        from pyomo_acp.interface.settings import read_settings, require_an_end
        from pyomo_acp.plugin import running, v2_results
        from pyomo_acp.read.statements import require_block
        from pyomo_acp.runtime.budget import Budget
        from pyomo_acp.runtime.workers.shared import own_stream

        budget, started = Budget(), datetime.datetime.now(datetime.UTC)
        config = configured(self.config, keywords)
        require_block(model)
        settings = read_settings(self._solver, [self._defaults, options_in(config)])
        require_an_end(settings.options)
        text, timer = io.StringIO(), config.timer or HierarchicalTimer()
        log = Log([text, *(own_stream("stdout") if stream is sys.stdout else stream for stream in config.tee)])
        timer.start("solve")
        try:
            # The multipliers can be asked for after the solve, so they are always wanted.
            solved = running.run(self._solver, model, decisions, settings, True, budget, log, self._memory)
        finally:
            timer.stop("solve")
        StaleFlagManager.mark_all_as_stale()
        results = v2_results.make_results(model, solved)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, text.getvalue()
        results.timing_info.start_timestamp, results.timing_info.timer = started, timer
        v2_results.conclude(results, config)
        return results
