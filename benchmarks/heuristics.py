"""What each heuristic on the linear relaxation adds: ``acp`` on MINLPLib instances with that one left out."""

import argparse
import logging
import math
import statistics
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from unittest import mock

from benchmarks.common import BASELINE, Case, library, print_table, warm_up
from benchmarks.minlplib import SHIFT, Run, primal_integral, run
from pyomo_acp.runtime.budget import Budget

LEFT_OUT = {
    "assignments": ["Assignments"],
    "repair": ["Repair"],
    "Undercover": ["Undercover"],
    "cover hopping": ["CoverHopping"],
    "RINS": ["Rins"],
    "local branching": ["LocalBranching"],
    "mutation": ["Mutation"],
    "the last three": ["Rins", "LocalBranching", "Mutation"],
}


def _ratio(own: Sequence[float], whole: Sequence[float]) -> str:
    """The geometric mean of the shifted ratios, with its standard error."""
    logarithms = [math.log((a + SHIFT) / (b + SHIFT)) for a, b in zip(own, whole, strict=True)]
    ratio = math.exp(statistics.fmean(logarithms))
    return f"{ratio:.2f} ± {ratio * statistics.stdev(logarithms) / math.sqrt(len(logarithms)):.2f}"


def _measures(results: Sequence[tuple[Case, Run]], limit: float) -> tuple[list[float], list[float]]:
    """Of each run, the seconds to the best known value and the primal integral."""
    seconds = [min(each.steps[-1][0], limit) if each.is_solved else limit for _, each in results]
    return seconds, [primal_integral(case, each.steps, limit) for case, each in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.nl for each row of its reference.csv")
    parser.add_argument("--set", default="", help="a folder inside that one, to use in its place")
    parser.add_argument("--seconds", type=float, default=10.0, help="of CPU time")
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    limit, seeds = arguments.seconds, arguments.seeds
    logging.disable(logging.ERROR)
    warm_up(["acp", BASELINE])
    solvers = {"nothing": "acp"} | {label: "-".join(["acp", *names]) for label, names in LEFT_OUT.items()}
    solvers["the four methods, for uniform points"] = BASELINE
    results: dict[str, list[tuple[Case, Run]]] = {label: [] for label in solvers}
    with mock.patch.object(Budget, "_clock", staticmethod(time.process_time)):
        for seed in range(seeds):
            for case in library(arguments.folder / arguments.set):
                for label, solver in solvers.items():
                    results[label].append((case, run(solver, case, "value", limit, seed)))
                last = (_measures(each[-1:], limit) for each in results.values())
                print(case.name, seed, *(f"{a[0]:.2f}/{b[0]:.2f}" for a, b in last), file=sys.stderr)

    def row(label: str) -> list[str]:
        own = [each for _, each in results[label]]
        counts = sum(bool(each.steps) for each in own), sum(each.is_solved for each in own)
        ratios = map(_ratio, _measures(results[label], limit), _measures(results["nothing"], limit))
        return [label, *(f"{count / seeds:.3g}" for count in counts), *(["", ""] if label == "nothing" else ratios)]

    print_table(
        f"{len(results['nothing']) // seeds} instances, {limit:g} s of CPU time each, seeds: {seeds}",
        ["Left out", "Feasible", "Solved", "Time, as a ratio", "Primal integral, as a ratio"],
        map(row, results),
    )


if __name__ == "__main__":
    main()
