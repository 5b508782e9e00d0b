"""``pyomo-acp STUB -AMPL``: a ``.nl`` file in and a ``.sol`` file out, as AMPL's solvers do it."""

import math
import os
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from pyomo_acp.errors import InputError, OptionError
from pyomo_acp.interface.report import Report, report
from pyomo_acp.interface.settings import read_settings
from pyomo_acp.read.nl import NlFile, read_file
from pyomo_acp.solver_names import SOLVERS
from pyomo_acp.tools.loading import pairs
from pyomo_acp.tools.table import printable
from pyomo_acp.version import VERSION

_OPTIONS_VARIABLE = "pyomo_acp_options"
# AMPL's solve_result_num, by the termination condition.
_CODES = {
    **dict.fromkeys(("optimal", "locallyOptimal", "globallyOptimal"), 0),
    "feasible": 100,
    **dict.fromkeys(("infeasible", "noSolution"), 200),
    **dict.fromkeys(("unbounded", "infeasibleOrUnbounded"), 300),
    **dict.fromkeys(("maxTimeLimit", "maxEvaluations", "maxIterations", "minFunctionValue", "userInterrupt"), 400),
    "error": 500,
}
_LIMIT, _LIMIT_WITHOUT_A_POINT = 400, 470


def _words_of_the_environment() -> list[str]:
    """The options as NAME=VALUE. AMPL's users also write NAME = VALUE and NAME VALUE."""
    lexer = shlex.shlex(re.sub(r"\s*=\s*", "=", os.environ.get(_OPTIONS_VARIABLE, "")), posix=True)
    lexer.whitespace_split, lexer.escape = True, ""  # a Windows path keeps its backslashes
    try:
        words = iter(list(lexer))
    except ValueError as error:
        raise OptionError(f"Cannot read {_OPTIONS_VARIABLE}: {str(error).lower()}.") from None
    return [word if "=" in word else f"{word}={next(words, '')}" for word in words]


def _solver_and_options(words: Sequence[str]) -> tuple[str, dict[str, Any], bool]:
    """The solver's name, its options, and whether to print its log."""
    options = pairs("An option", [*_words_of_the_environment(), *words])
    solver = options.pop("solver", "acp")
    solver = options.pop("subsolver", solver)  # Pyomo keeps 'solver' for the executable
    if str(solver) not in SOLVERS:
        raise OptionError(f"'{solver}' is not a pyomo_acp solver. Choose from: {', '.join(SOLVERS)}.")
    level = options.pop("outlev", 1)
    if level not in (0, 1):
        raise OptionError(f"Option 'outlev' must be 0 or 1, but is {level!r}.")
    read_settings(solver, [options])
    return solver, options, bool(level)


def _level(variable: Any) -> float:
    """The variable's value. One that nothing uses was not solved for, and is moved into its bounds."""
    if not variable.stale:
        return float(variable.value)
    level = variable.value or 0.0
    lower, upper = -math.inf if variable.lb is None else variable.lb, math.inf if variable.ub is None else variable.ub
    level = min(max(level, lower), upper)
    if variable.is_integer():
        level = math.ceil(level) if math.ceil(level) <= upper else math.floor(level)
    return float(level)


def _code(condition: str, found: Report) -> int:
    code = _CODES[condition]
    return _LIMIT_WITHOUT_A_POINT if code == _LIMIT and not found.feasible else code


def _sol_text(file: NlFile, message: str, code: int, has_point: bool) -> str:
    model, n_rows = file.model, len(file.model.c.index_set())
    values = [_level(variable) for variable in model.x.values()] if has_point else []
    # A row that is a complementarity condition is not in c.
    duals = [float(model.dual[model.c[row]]) if row in model.c else 0.0 for row in range(n_rows if model.dual else 0)]
    count = int(file.options[0]) if file.options else 0
    settings, tolerance = file.options[1 : count + 1], file.options[count + 1 : count + 2]
    sizes = [n_rows, len(duals), len(model.x), len(values)]
    head = ["Options", count + 2 * len(tolerance), *settings, *sizes, *tolerance]
    return "".join(f"{line}\n" for line in [message, "", *head, *duals, *values, f"objno 0 {code}"])


def solve_stub(stub: str, words: Sequence[str]) -> None:
    """Solve ``stub.nl`` and write ``stub.sol``."""
    solver, options, tee = _solver_and_options(words)
    path = Path(stub if stub.lower().endswith(".nl") else f"{stub}.nl")
    file, target = read_file(path), path.with_suffix(".sol")
    if target.is_dir() or not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"Cannot write '{target}'. Put the .nl file in a folder that can be written to.")
    model = file.model
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory(solver).solve(model, options=options, tee=tee, load_solutions=False)
    found = report(results)
    code = _code(str(results.solver.termination_condition), found)
    has_point = bool(len(results.solution)) and results.solver.status != pyo.SolverStatus.error
    if has_point:
        results.solver.status = pyo.SolverStatus.ok  # or Pyomo would repeat the message as a warning
        model.solutions.load_from(results)
    figures = [f" Objective {found.objective:.10g}."] if found.feasible and hasattr(model, "obj") else []
    figures += [f" Bound {found.bound:.10g}."] if figures and math.isfinite(found.bound) else []
    message = printable(f"pyomo-acp {VERSION} ({solver}): {results.solver.message}{''.join(figures)}")
    target.write_text(_sol_text(file, message, code, has_point), encoding="ascii", errors="backslashreplace")
