"""How the solves in IDAES's own unit-model tests end when one of our solvers stands in for Ipopt.

It needs ``idaes-pse`` and ``pytest``. It is also a plugin for any other tests: ``pytest -p benchmarks.idaes_units``.
"""

import argparse
import collections
import contextlib
import importlib
import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo
import pytest

from benchmarks.tables import print_table
from pyomo_acp.plugin.solver import Solver
from pyomo_acp.solver_names import SOLVERS

NAMES = ("ipopt", "ipopt_v2")
SOLVER, SECONDS = "acp_ipopt", 20.0


class Solve(NamedTuple):
    test: str
    name: str  # under which the solver was asked for
    condition: str  # "raised" for an exception
    message: str
    seconds: float


solves: list[Solve] = []
tests: dict[str, str] = {}  # the outcome of each


def _stand_in(name: str, solver: str, limit: float) -> type[Solver]:
    class StandIn(Solver):
        def __init__(self, writer_config: Any = None, **keywords: Any) -> None:
            super().__init__(solver, **keywords)
            self.options.update({"time_limit": limit, "seed": 0})

        def solve(self, model: Any, **keywords: Any) -> Any:
            test, began = os.environ.get("PYTEST_CURRENT_TEST", "").rpartition(" ")[0], time.perf_counter()
            try:
                results = super().solve(model, **keywords)
            except Exception as error:
                solves.append(Solve(test, name, "raised", repr(error), time.perf_counter() - began))
                raise
            ending = str(results.solver.termination_condition), str(results.solver.message)
            solves.append(Solve(test, name, *ending, time.perf_counter() - began))
            return results

    return StandIn


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--acp-solver", choices=list(SOLVERS), default=SOLVER, help="stands in for Ipopt")
    parser.addoption("--acp-seconds", type=float, default=SECONDS, help="the time limit of each solve")
    parser.addoption("--acp-record", type=Path, help="a JSON file for every solve and every test's outcome")


def pytest_configure(config: pytest.Config) -> None:
    """Lend the names. Test modules create their solvers on import, so a fixture would be too late."""
    for name in NAMES:
        pyo.SolverFactory.register(name)(_stand_in(name, config.option.acp_solver, config.option.acp_seconds))


def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    if report.when == "call" or not report.passed:
        tests[report.nodeid] = report.outcome


def pytest_sessionfinish(session: pytest.Session) -> None:
    if path := session.config.option.acp_record:
        path.write_text(json.dumps({"solves": [solve._asdict() for solve in solves], "tests": tests}, indent=1))


def _rows() -> Iterator[list[object]]:
    for name, condition in sorted({(solve.name, solve.condition) for solve in solves}):
        seconds = [solve.seconds for solve in solves if (solve.name, solve.condition) == (name, condition)]
        yield [name, condition, len(seconds), f"{sum(seconds):.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to pytest, such as -k flash.")
    parser.add_argument("--solver", choices=list(SOLVERS), default=SOLVER)
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the time limit of each solve")
    parser.add_argument("--record", type=Path, help="a JSON file for every solve and every test's outcome")
    arguments, others = parser.parse_known_args()
    folder = Path(importlib.import_module("idaes").__path__[0]) / "models" / "unit_models" / "tests"
    options = [f"--acp-solver={arguments.solver}", f"--acp-seconds={arguments.seconds}"]
    options += [f"--acp-record={arguments.record.resolve()}"] if arguments.record else []
    options += ["-q", "--tb=no", "--disable-warnings", "--continue-on-collection-errors", "-pno:cacheprovider"]
    home = Path.cwd()
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(sys.stderr):
        os.chdir(scratch)  # away from our own pytest settings; and some tests write files
        try:
            code = pytest.main([str(folder), f"--rootdir={folder}", *options, *others], plugins=[sys.modules[__name__]])
        finally:
            os.chdir(home)
    if code not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        sys.exit(code)
    outcomes = ", ".join(f"{n} {outcome}" for outcome, n in collections.Counter(tests.values()).most_common())
    title = f"{len(solves)} solves by {arguments.solver}. Tests: {outcomes}"
    print_table(title, ["Asked for as", "Termination", "Solves", "Seconds"], _rows())


if __name__ == "__main__":
    main()
