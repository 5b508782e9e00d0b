"""How often default options reach the optima of the reference models, and in how many evaluations."""

import argparse
import math
import statistics

from benchmarks.common import (
    METHODS,
    PLANT_3,
    PLANT_6,
    PLANT_12,
    PUMPS,
    TANKS_3,
    TANKS_10,
    Case,
    evaluations_to,
    is_solved,
    print_table,
    solve,
    warm_up,
)

SOLVERS = ("acp", *METHODS)
# Evaluations per run of IGA in Young et al. (2007).
PAPER = {PLANT_3: 30_867, PLANT_6: 73_075, PLANT_12: 91_984, PUMPS: 47_958, TANKS_3: None, TANKS_10: None}


def row(case: Case, solver: str, seeds: range) -> list[str]:
    """No target is given, so each run ends by its own stop rule."""
    reports, counts = [], []
    for seed in seeds:
        model = case.build()
        reports.append(solve(solver, model, seed=seed))
        counts.append(evaluations_to(case, reports[-1]) if is_solved(case, model) else math.inf)
    paper = PAPER[case]
    return [
        case.name,
        solver,
        str(sum(count < math.inf for count in counts)),
        f"{statistics.median(counts):,.0f}",
        f"{paper:,}" if paper else "-",
        str(sum(count < paper for count in counts)) if paper else "-",
        f"{statistics.median(report.evaluations for report in reports):,.0f}",
        f"{statistics.median(report.seconds for report in reports):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    warm_up(arguments.solvers)
    print_table(
        f"Default options, {arguments.seeds} seeds. Evaluations and seconds are medians.",
        [
            *("Model", "Solver", "Solved", "Evaluations to the optimum", "IGA paper"),
            *("Solved in fewer", "Evaluations in all", "Seconds in all"),
        ],
        (row(case, solver, range(arguments.seeds)) for case in PAPER for solver in arguments.solvers),
    )


if __name__ == "__main__":
    main()
