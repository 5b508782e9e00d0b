"""The solver that ``SolverFactory`` returns under a lent name."""

from collections.abc import Mapping
from typing import Any

from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.opt import check_optimal_termination

from pyomo_acp.errors import OptionError
from pyomo_acp.plugin.solver import Solver
from pyomo_acp.plugin.v2_solver import SolverV2, configured, options_in

_RAISES = "raise_exception_on_nonoptimal_result"


class StandIn(Solver):
    """Also takes the ``config`` and the keywords of ``ipopt_v2``, which is Pyomo's wrapper around its new interface."""

    def __init__(self, solver: str, defaults: Mapping[str, Any], /, **keywords: Any) -> None:
        fields = {name: keywords.pop(name) for name in list(keywords) if name in SolverV2.CONFIG}
        super().__init__(solver, **keywords)
        self.config = configured(SolverV2.CONFIG, {_RAISES: False} | fields)
        for name, value in defaults.items():
            self.options.setdefault(name, value)

    def solve(self, model: Any, **keywords: Any) -> Any:
        fields = {name: keywords.pop(name) for name in ("solver_options", "writer_config", _RAISES) if name in keywords}
        config = configured(self.config, {name: value for name, value in fields.items() if value is not None})
        if options := options_in(config):
            given = keywords.get("options") or {}
            if not hasattr(given, "items"):
                raise OptionError(f"options must be a dictionary, but is {given!r}.")
            keywords["options"] = options | dict(given.items())
        results = super().solve(model, **{"tee": bool(config.tee), "load_solutions": config.load_solutions} | keywords)
        if config[_RAISES] and not check_optimal_termination(results):
            raise NoOptimalSolutionError(f"{results.solver.message} {NoOptimalSolutionError.default_message}")
        return results
