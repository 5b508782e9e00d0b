"""How many MINLPLib instances each solver takes to the best known value, and how fast, beside SCIP."""

import argparse
import importlib
import logging
import time
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from benchmarks.common import (
    BASELINE,
    METHODS,
    PLANT_3,
    Case,
    is_solved,
    library,
    print_table,
    shifted_geometric_mean,
    solve,
    warm_up,
)

SOLVERS = ("acp", *METHODS, BASELINE, "scip")
SHIFTS = (0.1, 1.0)  # seconds


def solve_with_scip(model: Any, target: float, limit: float, seed: int) -> None:
    options = {"display/verblevel": 0, "limits/primal": target, "randomization/randomseedshift": seed}
    results = pyo.SolverFactory("scip_direct").solve(model, timelimit=limit, options=options, load_solutions=False)
    if len(results.solution):
        results.solver.status = pyo.SolverStatus.ok  # or Pyomo refuses a point found at a limit
        model.solutions.load_from(results)


def seconds_to_solve(solver: str, case: Case, limit: float, seed: int) -> float | None:
    """The time of the whole call, or None for a miss."""
    model = case.build()
    began = time.perf_counter()
    if solver == "scip":
        solve_with_scip(model, case.target(), limit, seed)
    else:
        solve(solver, model, seed=seed, time_limit=limit, target=case.target())
    seconds = time.perf_counter() - began
    return seconds if is_solved(case, model, by_scip=solver == "scip") else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.nl for each row of its reference.csv")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--instances", nargs="+", help="names; all by default")
    parser.add_argument("--seconds", type=float, default=5.0)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    limit, seeds = arguments.seconds, range(arguments.seeds)
    cases = [case for case in library(arguments.folder) if case.name in (arguments.instances or [case.name])]
    if not cases:
        parser.error("no such instance")

    if "scip" in arguments.solvers:
        importlib.import_module("pyscipopt")  # so that its absence is the error
    logging.disable(logging.ERROR)  # judging a model that has no solution makes Pyomo log an error
    warm_up(solver for solver in arguments.solvers if solver != "scip")
    if "scip" in arguments.solvers:
        seconds_to_solve("scip", PLANT_3, limit, 0)
    runs = {
        solver: [(case.name, seconds_to_solve(solver, case, limit, seed)) for case in cases for seed in seeds]
        for solver in arguments.solvers
    }

    def mean(solver: str, shift: float) -> float:
        times = (limit if seconds is None else seconds for _, seconds in runs[solver])
        return shifted_geometric_mean(times, shift)

    def row(solver: str) -> list[str]:
        misses = [name for name, seconds in runs[solver] if seconds is None]
        cells = [solver, f"{len(cases) - len(misses) / len(seeds):.3g}"]
        for shift in SHIFTS:
            ratio = f"{mean(solver, shift) / mean('scip', shift):.2f}" if "scip" in runs else "-"
            cells += [f"{mean(solver, shift):.3f}", ratio]
        return [*cells, ", ".join(dict.fromkeys(misses))]

    timing = [title for shift in SHIFTS for title in (f"Seconds, shift {shift:g}", "Ratio to SCIP")]
    print_table(
        f"{len(cases)} instances, {limit:g} s each, seeds: {len(seeds)}",
        ["Solver", "Solved", *timing, "Missed with some seed"],
        map(row, runs),
    )


if __name__ == "__main__":
    main()
