"""What a new process waits for: the first solve after an install, which compiles, and later ones."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import METHODS, PLANT_6, print_table

BUILD = "import pyomo.environ as pyo; from models import batch_plant; model = batch_plant.build(6)\n"
SOLVE = "pyo.assert_optimal_termination(pyo.SolverFactory({!r}).solve(model, options={!r}))"


def seconds_for(script: str, cache: str) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], env=environment, check=True)
    return time.perf_counter() - began


def row(solver: str, repeats: int) -> list[str]:
    script = BUILD + SOLVE.format(solver, {"seed": 0, "target": PLANT_6.target()})
    with tempfile.TemporaryDirectory() as cache:
        first = seconds_for(script, cache)
        later = statistics.median(seconds_for(script, cache) for _ in range(repeats))
        bare = statistics.median(seconds_for(BUILD, cache) for _ in range(repeats))
    return [solver, *(f"{seconds:.2f}" for seconds in (bare, first, later, later - bare))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=("acp", *METHODS), default=("lares", "acp"))
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    print_table(
        "Seconds for a whole process that takes the 6x5 batch plant to its optimum",
        ["Solver", "Import Pyomo and build", "First solve", "Later solves", "Later solves add"],
        (row(solver, arguments.repeats) for solver in arguments.solvers),
    )


if __name__ == "__main__":
    main()
