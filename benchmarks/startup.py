"""What a new process waits for: the first solve after an install, which compiles, and later ones."""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import PLANT_6, print_table

ROOT = Path(__file__).parents[1]
PYOMO = "import pyomo.environ as pyo, pyomo_acp\n"
PLANT = PYOMO + "from models import batch_plant; m = batch_plant.build(6)\n"
SMALL = PYOMO + (
    "m = pyo.ConcreteModel(); m.x = pyo.Var(range(10), bounds=(0.1, 5), initialize=1)\n"
    "m.rows = pyo.Constraint(range(9), rule=lambda m, k: m.x[k] + 2 * m.x[k + 1] >= k)\n"
)
LINEAR = SMALL + "m.cost = pyo.Objective(expr=sum(m.x.values()))\n"
CURVED = SMALL + "m.cost = pyo.Objective(expr=sum(x * pyo.log(x) for x in m.x.values()))\n"


def solving(build: str, solver: str, **options: float) -> tuple[str, str]:
    solve = f"pyo.SolverFactory({solver!r}).solve(m, options={ {'seed': 0, **options} })"
    return build, f"{build}pyo.assert_optimal_termination({solve})"


# Each is a script that only builds the model, and one that also solves it.
CASES = {
    "README's example": (PYOMO, (ROOT / "examples" / "quick_start.py").read_text(encoding="utf-8")),
    "plant, lares": solving(PLANT, "lares", target=PLANT_6.target()),
    "plant, acp": solving(PLANT, "acp", target=PLANT_6.target()),
    "small NLP, acp_ipopt": solving(CURVED, "acp_ipopt"),
    "small LP, acp": solving(LINEAR, "acp"),
}


def seconds_for(script: str, cache: str) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYOMO_ACP_QUIET": "1"}
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - began


def row(case: str, repeats: int) -> list[object]:
    build, script = CASES[case]
    with tempfile.TemporaryDirectory() as cache:
        first = seconds_for(script, cache)
        kernels = len(list(Path(cache).rglob("*.nbc")))
        seconds_for(script, cache)  # a first process may have done without some kernels
        later = statistics.median(seconds_for(script, cache) for _ in range(repeats))
        bare = statistics.median(seconds_for(build, cache) for _ in range(repeats))
    return [case, kernels, *(f"{seconds:.2f}" for seconds in (bare, first, later, later - bare))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES), metavar="CASE")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    compileall.compile_dir(ROOT / "pyomo_acp", quiet=1)  # as an install does
    print_table(
        "Seconds for a whole process",
        ["Case", "Kernels compiled", "Import Pyomo and build", "First solve", "Later solves", "Later solves add"],
        (row(case, arguments.repeats) for case in arguments.cases),
    )


if __name__ == "__main__":
    main()
