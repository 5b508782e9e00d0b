"""What each command does. Each gives its exit code, and raises ValueError for bad input."""

import contextlib
import json
import os
import sys
import traceback
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from pyomo_acp.errors import OptionError
from pyomo_acp.interface.report import report
from pyomo_acp.interface.settings import read_settings
from pyomo_acp.plugin.registration import lend_name
from pyomo_acp.tools import comparing, tracing
from pyomo_acp.tools.ampl import solve_stub
from pyomo_acp.tools.check import variables
from pyomo_acp.tools.exits import Exit
from pyomo_acp.tools.front import savable
from pyomo_acp.tools.loading import load_model, pairs, prepare
from pyomo_acp.tools.progress import progress_bar
from pyomo_acp.tools.runs import NOT_INSTALLED, finite
from pyomo_acp.tools.table import printable, shown, writable

_VALUES_SHOWN = 40
_STYLES = {
    **{"model": "", "solver": "", "status": "", "objective": ".10g", "bound": ".10g", "gap": ".2%"},
    **{"violation": ".1e", "seed": "", "seconds": ".2f", "evaluations": ","},
}


@contextlib.contextmanager
def _chatter_to_stderr() -> Iterator[None]:
    """Send whatever the model, Pyomo or compiled code prints to standard error, so the result stands alone."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def _options(given: Namespace) -> dict[str, Any]:
    flags = {"seed": given.seed, "time_limit": given.time_limit}
    return pairs("--option", given.option) | {name: value for name, value in flags.items() if value is not None}


def _components(model: Any, flag: str, names: list[str]) -> list[Any]:
    found = [model.find_component(name) for name in names]
    for name, component in zip(names, found, strict=True):
        if component is None:
            raise OptionError(f"{flag} names '{name}', which is not in the model. Write it as Pyomo prints it.")
    return found


def _solution(model: Any, results: Any) -> dict[str, Any]:
    found = report(results)
    every = [*variables(model), *variables(model, pyo.BooleanVar)] if len(results.solution) else []
    if every:
        model.solutions.load_from(results)
    return {
        "model": model.local_name,
        "solver": found.solver,
        "status": str(results.solver.termination_condition),
        "feasible": bool(found.feasible),
        "objective": finite(found.objective),
        "bound": finite(found.bound),
        "gap": finite(found.gap),
        "violation": finite(found.violation),
        "seed": int(found.seed),
        "seconds": found.seconds,
        "evaluations": int(found.evaluations),
        "message": str(results.solver.message),
        "variables": {each.name: finite(each.value) for each in every if each.value is not None},
    }


def _described(solution: dict[str, Any]) -> str:
    lines = [f"{name:<12} {shown(solution[name], style)}" for name, style in _STYLES.items()]
    values = [f"{name} = {value:.8g}" for name, value in solution["variables"].items() if value is not None]
    if len(values) > _VALUES_SHOWN:
        values[_VALUES_SHOWN:] = [f"and {len(values) - _VALUES_SHOWN} more, which --json lists"]
    return "\n".join(map(printable, [*lines, "", solution["message"], "", *values])).rstrip()


def solve(given: Namespace) -> int:
    options = _options(given)
    checked = read_settings(given.solver, [options]).options
    with _chatter_to_stderr():
        model = load_model(given.model, given.data, pairs("--arg", given.arg))
        decisions = _components(model, "--decision", given.decision)
        with progress_bar(given.solver, checked, not given.tee) as log:
            results = pyo.SolverFactory(given.solver).solve(
                model, options=options, decisions=decisions, tee=given.tee, logfile=log, load_solutions=False
            )
        solution = _solution(model, results)
    print(json.dumps(solution, indent=2) if given.json else _described(solution))
    special = {"userInterrupt": Exit.INTERRUPTED, "unbounded": Exit.UNBOUNDED}
    return special.get(solution["status"], Exit.SOLVED if solution["feasible"] else Exit.INFEASIBLE)


def compare(given: Namespace) -> int:
    outputs = [writable(path) for path in given.output]
    solvers = [name for names in given.solvers or ["acp,ipopt"] for name in names.split(",") if name.strip()]
    options, own = dict[str, Any](), dict[str, dict[str, Any]]()
    for name, value in pairs("--option", given.option).items():
        solver, colon, option = name.partition(":")
        if colon:
            own.setdefault(solver, {})[option] = value
        else:
            options[name] = value
    with _chatter_to_stderr():
        model = load_model(given.model, given.data, pairs("--arg", given.arg))
        table = comparing.compare(
            model,
            solvers,
            seeds=given.seeds,
            time_limit=given.time_limit,
            options=options,
            solver_options=own,
            decisions=_components(model, "--decision", given.decision),
        )
    print(table.to_json() if given.json else table)
    for path in outputs:
        table.save(path)
    if any(run.feasible for run in table.runs):
        return Exit.SOLVED
    statuses = {run.status for run in table.runs}
    if statuses <= {"error", NOT_INSTALLED}:
        return Exit.BAD_INPUT
    return Exit.FAILED if statuses <= {"error", NOT_INSTALLED, "crashed", "killed"} else Exit.INFEASIBLE


def pareto(given: Namespace) -> int:
    outputs, options = [savable(path) for path in given.output], _options(given)
    with _chatter_to_stderr():
        model = load_model(given.model, given.data, pairs("--arg", given.arg))
        front = tracing.pareto(
            model,
            _components(model, "--objective", given.objective) or None,
            points=given.points,
            solver=given.solver,
            options=options,
            decisions=_components(model, "--decision", given.decision),
        )
    print(front.to_json() if given.json else front)
    for path in outputs if front else ():
        front.save(path)
    special = {"interrupted": Exit.INTERRUPTED, "diverged": Exit.UNBOUNDED}
    return special.get(front.stop, Exit.SOLVED if front else Exit.INFEASIBLE)


def ampl(given: Namespace) -> int:
    solve_stub(given.stub, given.options)
    return Exit.SOLVED  # how the solve ended is in the .sol file


def run(given: Namespace) -> int:
    options = _options(given)
    read_settings(given.solver, [options])
    code, module = prepare(given.script, "__main__")
    sys.argv = [str(given.script), *given.arguments]
    with contextlib.ExitStack() as stack:
        for name in dict.fromkeys(given.replace or ("ipopt", "baron")):
            stack.enter_context(lend_name(given.solver, name, options))
        try:
            exec(code, vars(module))
        except Exception as error:  # the script's own failure, shown as Python would
            traceback.print_exception(type(error), error, error.__traceback__ and error.__traceback__.tb_next)
            return Exit.FAILED
    return Exit.SOLVED
