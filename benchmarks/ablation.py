"""What each method adds: the same engine, with uniform random points in the method's place."""

import argparse
import functools
import math
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.common import (
    BASELINE,
    METHODS,
    PLANT_12,
    PUMPS,
    Case,
    evaluations_to,
    is_solved,
    library,
    print_table,
    shifted_geometric_mean,
    solve,
)
from models import griewangk, schwefel, spears_peaks, three_sat

SOLVERS = (BASELINE, *METHODS, "acp")
SHIFT = 100  # evaluations
CASES = (
    PLANT_12,
    PUMPS,
    Case("Schwefel, 30 variables", schwefel.build, -12569.4866),
    Case("Griewangk, 10 variables", griewangk.build, 0),
    Case("Spears, 100 bits", spears_peaks.build, 0),
    Case("3-SAT, 300 clauses", functools.partial(three_sat.build, clauses=300), 0),
)


def evaluations(solver: str, case: Case, budget: int, seed: int) -> float:
    model = case.build()
    report = solve(solver, model, seed=seed, max_evals=budget, target=case.target())
    return evaluations_to(case, report) if is_solved(case, model) else math.inf


def model_rows(solvers: Sequence[str], budget: int, seeds: range) -> Iterator[list[str]]:
    for case in CASES:
        cells = [case.name]
        for solver in solvers:
            counts = [evaluations(solver, case, budget, seed) for seed in seeds]
            solved, median = sum(count < math.inf for count in counts), statistics.median(counts)
            cells.append(f"{solved} ({median:,.0f})" if median < math.inf else str(solved))
        yield cells


def library_row(solver: str, cases: Sequence[Case], budgets: Sequence[int], seeds: range) -> list[str]:
    counts = [evaluations(solver, case, budgets[-1], seed) for case in cases for seed in seeds]
    solved = (f"{sum(count <= budget for count in counts) / len(seeds):.1f}" for budget in budgets)
    mean = shifted_geometric_mean((min(count, budgets[-1]) for count in counts), SHIFT)
    return [solver, *solved, f"{mean:,.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--evaluations", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--minlplib", type=Path, help="use the instances in this folder, not our models")
    arguments = parser.parse_args()
    budget, seeds = arguments.evaluations, range(arguments.seeds)
    if arguments.minlplib is None:
        print_table(
            f"Seeds of {len(seeds)} that solve it in {budget:,} evaluations (median evaluations)",
            ["Model", *arguments.solvers],
            model_rows(arguments.solvers, budget, seeds),
        )
        return
    cases, budgets = library(arguments.minlplib), [budget // 20, budget // 4, budget]
    print_table(
        f"Instances of {len(cases)} solved within so many evaluations, mean of {len(seeds)} seeds",
        ["Solver", *(f"{count:,}" for count in budgets), "Mean evaluations"],
        (library_row(solver, cases, budgets, seeds) for solver in arguments.solvers),
    )


if __name__ == "__main__":
    main()
