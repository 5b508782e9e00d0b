"""How many MINLPLib instances each solver takes to the best known value, and how fast, beside SCIP."""

import argparse
import concurrent.futures
import dataclasses
import functools
import importlib
import itertools
import logging
import math
import multiprocessing
import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import AbsExpression

from benchmarks.common import (
    BASELINE,
    FEASIBLE,
    GAP,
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
from pyomo_acp.engine.presets import PRESETS

SOLVERS = ("acp", *METHODS, BASELINE, "scip")
SHIFT = 0.1  # seconds
GOALS = {"value": "each stops at the best known value", "default": "no target", "proof": f"`gap={GAP:g}`"}


class Run(NamedTuple):
    name: str
    seconds: float  # of the whole call
    is_solved: bool
    is_proved: bool
    is_refuted: bool  # its bound is beyond the best known value
    steps: Sequence[tuple[float, float]]  # the seconds and the objective of each feasible improvement


def _by_scip(
    model: Any, case: Case, goal: str, limit: float, seed: int
) -> tuple[bool, float, list[tuple[float, float]]]:
    options: dict[str, float] = {"display/verblevel": 0, "randomization/randomseedshift": seed, "limits/maxsol": 10_000}
    options |= {"limits/primal": case.target()} if goal == "value" else {"limits/gap": GAP}
    solver, began = pyo.SolverFactory("scip_direct"), time.perf_counter()
    results = solver.solve(model, timelimit=limit, options=options, load_solutions=False)
    scip = solver._solver_model
    set_up = time.perf_counter() - began - scip.getSolvingTime()
    if len(results.solution):
        results.solver.status = pyo.SolverStatus.ok  # or Pyomo refuses a point found at a limit
        model.solutions.load_from(results)
    steps = sorted((set_up + scip.getSolTime(each), scip.getSolObjVal(each)) for each in scip.getSols())
    return scip.getStatus() in ("optimal", "gaplimit"), scip.getDualbound(), steps


def _by_ours(solver: str, model: Any, **options: Any) -> tuple[bool, float, list[tuple[float, float]]]:
    """A name such as ``acp-Rins-Repair`` leaves those heuristics out."""
    name, *left_out = solver.split("-")
    presets = {
        key: dataclasses.replace(
            each, heuristics={h: w for h, w in each.heuristics.items() if h.__name__ not in left_out}
        )
        for key, each in PRESETS.items()
    }
    with mock.patch.dict(PRESETS, presets):
        report = solve(name, model, **options)
    steps = [(step.seconds, step.objective) for step in report.history if step.violation <= FEASIBLE]
    return report.stop == "proved", report.bound, steps


def run(solver: str, case: Case, goal: str, limit: float, seed: int) -> Run:
    model, began = case.build(), time.perf_counter()
    if solver == "scip":
        is_proved, bound, steps = _by_scip(model, case, goal, limit, seed)
    else:
        wanted = {"value": {"target": case.target()}, "default": {}, "proof": {"gap": GAP}}[goal]
        is_proved, bound, steps = _by_ours(solver, model, seed=seed, time_limit=limit, **wanted)
    seconds = time.perf_counter() - began
    is_refuted = case.sign * bound > case.sign * case.target(GAP / 10)
    return Run(case.name, seconds, is_solved(case, model, by_scip=solver == "scip"), is_proved, is_refuted, steps)


def primal_integral(case: Case, steps: Sequence[tuple[float, float]], limit: float) -> float:
    """The gap to the best known value over the time, in seconds (Berthold, 2013). Without a point the gap is 1."""
    total, since, gap = 0.0, 0.0, 1.0
    for seconds, objective in steps:
        total, since = total + gap * (min(seconds, limit) - since), min(seconds, limit)
        own = 0.0 if case.is_reached(objective) else abs(objective - case.best) / max(abs(objective), abs(case.best))
        gap = min(gap, own)
    return total + gap * (limit - since)


def _prepare(solvers: Sequence[str]) -> None:
    logging.disable(logging.ERROR)  # judging a model that has no solution makes Pyomo log an error
    warm_up({solver.split("-")[0] for solver in solvers} - {"scip"})
    if "scip" in solvers:
        from pyomo.contrib.solver.solvers.scip.base import _operator_map

        _operator_map.setdefault(AbsExpression, lambda node, operands, *_: abs(operands[0]))  # Pyomo lacks this rule
        run("scip", PLANT_3, "value", 5.0, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.nl for each row of its reference.csv")
    parser.add_argument("--set", default="", help="a folder inside that one, to use in its place")
    parser.add_argument("--solvers", nargs="+", default=SOLVERS, help="acp-Rins is acp without that heuristic")
    parser.add_argument("--instances", nargs="+", help="names; all by default")
    parser.add_argument("--goal", choices=GOALS, default="value")
    parser.add_argument("--seconds", type=float, default=5.0)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one core")
    arguments = parser.parse_args()
    limit, solvers, goal, seeds = arguments.seconds, arguments.solvers, arguments.goal, arguments.seeds
    known = library(arguments.folder / arguments.set)
    cases = {case.name: case for case in known if case.name in (arguments.instances or [case.name])}
    if not cases:
        parser.error("no such instance")
    if "scip" in solvers:
        importlib.import_module("pyscipopt")  # so that its absence is the error

    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(arguments.jobs, spawn, functools.partial(_prepare, solvers)) as pool:
        order = itertools.product(cases.values(), range(seeds), solvers)
        jobs = [(solver, pool.submit(run, solver, case, goal, limit, seed)) for case, seed, solver in order]
        runs = {solver: [job.result() for name, job in jobs if name == solver] for solver in solvers}

    def seconds(solver: str) -> float:
        return shifted_geometric_mean(
            (e.seconds if e.is_solved or goal != "value" else limit for e in runs[solver]), SHIFT
        )

    def integral(solver: str) -> float:
        return statistics.fmean(primal_integral(cases[each.name], each.steps, limit) for each in runs[solver])

    def row(solver: str) -> list[str]:
        own = runs[solver]
        counts = [
            sum(bool(getattr(each, field)) for each in own) / seeds for field in ("steps", "is_solved", "is_proved")
        ]
        cells = [solver, *(f"{count:.3g}" for count in counts[: 2 if goal == "value" else 3])]
        for measure in (seconds, integral):
            cells += [
                f"{measure(solver):.3f}",
                f"{measure(solver) / measure('scip') if 'scip' in runs else math.nan:.2f}",
            ]
        misses = dict.fromkeys(each.name for each in own if not each.is_solved)
        return [*cells, str(sum(each.is_refuted for each in own)), ", ".join(misses)]

    titles = ["Solver", "Feasible", "Solved", *["Proved"] * (goal != "value"), "Seconds", "Ratio to SCIP"]
    print_table(
        f"{len(cases)} instances, {limit:g} s each, {GOALS[goal]}, seeds: {seeds}",
        [*titles, "Primal integral", "Its ratio", "False bounds", "Missed with some seed"],
        map(row, runs),
    )


if __name__ == "__main__":
    main()
