"""Each method as its paper has it (polish=False, reduce=False), beside the paper's figures."""

import argparse
import math
import statistics
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from benchmarks.common import METHODS, PLANT_3, PLANT_6, PLANT_12, PUMPS, Case, print_table, solve
from benchmarks.shooting import runge_kutta, tanks_in_series
from models import (
    batch_reactor,
    fed_batch_reactor,
    griewangk,
    luus_four_state,
    nagurka,
    photochemical_cstr,
    plug_flow_reactor,
    schwefel,
    spears_peaks,
    three_sat,
)
from pyomo_acp import Report


def as_published(solver: str, model: Any, seed: int, **options: Any) -> Report:
    for variable in model.component_data_objects(pyo.Var):
        variable.value = None  # the papers start at random
    return solve(solver, model, seed=seed, polish=False, reduce=False, patience=math.inf, **options)


def fewer(runs: int, factor: int = 5) -> int:
    """For the problems that take seconds per run."""
    return max(runs // factor, 1)


def lares(runs: int) -> None:
    def peaks_row(bits: int, peaks: int, count: int, paper: str) -> list[object]:
        models = (spears_peaks.build(bits, peaks, seed) for seed in range(count))
        reports = [as_published("lares", m, seed, target=0, max_evals=100_000) for seed, m in enumerate(models)]
        mean = f"{statistics.mean(report.evaluations for report in reports):,.0f}"
        missed = sum(report.objective > 0 for report in reports)
        mean += f" ({missed} missed)" if missed else ""
        return [f"Spears, {bits} bits, {peaks} peaks", "evaluations to the optimum", count, mean, paper]

    def clauses_row(clauses: int, count: int, paper: str) -> list[object]:
        models = (three_sat.build(100, clauses, seed) for seed in range(count))
        shares = [as_published("lares", m, seed, max_evals=30_000).objective for seed, m in enumerate(models)]
        return [f"3-SAT, {clauses} clauses", "share unsatisfied", count, f"{statistics.mean(shares):.4f}", paper]

    rows = [
        peaks_row(20, 20, 5 * runs, "78"),
        peaks_row(100, 20, 5 * runs, "647"),
        peaks_row(1000, 20, fewer(runs), "about 30,000"),
        clauses_row(200, runs, "0.0003"),
        clauses_row(1200, runs, "0.0469"),
        clauses_row(2400, fewer(runs), "0.0675"),
    ]
    print_table("LARES", ["Problem", "Mean of", "Runs", "Ours", "Paper"], rows)


IGA_VARIANTS: dict[str, dict[str, Any]] = {
    "GA": {"guided_mutation": False, "local_search_period": 0},
    "GA+IF": {"local_search_period": 0},
    "GA+local": {"guided_mutation": False},
    "IGA": {},
}
# D_M, J_L, generations, evaluations, and the means of the variants.
IGA_PAPER = {
    PLANT_3: (50, 200, 1000, 30_867, ("43,370", "41,502", "39,799", "38,499")),
    PLANT_6: (50, 400, 2000, 73_075, ("299,140", "293,150", "292,960", "287,200")),
    PLANT_12: (300, 300, 2600, 91_984, ("2,160,900", "2,177,300", "2,082,200", "1,964,800")),
    PUMPS: (100, 150, 1200, 47_958, ("failed", "failed", "156,470", "135,890")),
}


def iga(runs: int) -> None:
    def cell(case: Case, **options: Any) -> str:
        model = case.build()
        reports = [as_published("iga", model, seed, **options) for seed in range(runs)]
        costs = [report.objective for report in reports if report.feasible]
        if not costs:
            return "failed"
        infeasible = f", {runs - len(costs)} infeasible" if len(costs) < runs else ""
        return f"{statistics.mean(costs):,.0f} ({sum(map(case.is_reached, costs))}{infeasible})"

    def rows() -> Iterator[list[str]]:
        for case, (threshold, period, generations, budget, means) in IGA_PAPER.items():
            settings = {"prematurity": threshold, "scaled_distance": False, "local_search_period": period}
            settings |= {"generations": generations, "max_evals": budget}
            cells = [cell(case, **settings | variant) for variant in IGA_VARIANTS.values()]
            yield [case.name, "ours", *cells, cell(case, max_evals=budget)]
            yield ["", "paper", *means, ""]

    title = f"IGA: mean cost of {runs} runs (runs at the optimum)"
    print_table(title, ["Problem", "", *IGA_VARIANTS, "IGA, our defaults"], rows())


# The model, stages, Runge-Kutta steps per stage, the optimum, and the paper's AffEDA and EDA-G.
AFFEDA_PAPER = [
    (batch_reactor, 10, 5, "0.6101", "0.6101 (0.6101)", "0.6101 (0.6101)"),
    (batch_reactor, 20, 3, "0.6105", "0.6105 (0.6105)", "0.6105 (0.6105)"),
    (batch_reactor, 50, 1, "0.6107", "0.6107 (0.6107)", "0.6107 (0.6107)"),
    (luus_four_state, 10, 5, "0.1201", "0.1201 (0.1205)", "0.1202 (0.1205)"),
    (luus_four_state, 20, 3, "0.1194", "0.1196 (0.1201)", "0.1198 (0.1200)"),
    (luus_four_state, 50, 1, "0.1193", "0.1199 (0.1200)", "0.1199 (0.1201)"),
    (fed_batch_reactor, 45, 20, "32.6869", "32.6690 (32.6270)", "32.6603 (32.5771)"),
]


def affeda(runs: int) -> None:
    def cell(model: Any, count: int, clustering: bool) -> str:
        values = [
            as_published("affeda", model, seed, max_evals=10_000, clustering=clustering).objective
            for seed in range(count)
        ]
        best = min(values) if model.objective.is_minimizing() else max(values)
        return f"{best:.4f} ({statistics.mean(values):.4f})"

    def rows() -> Iterator[list[object]]:
        for module, stages, steps, optimum, clustered, single in AFFEDA_PAPER:
            model = runge_kutta(module.build(), stages, steps)
            count = runs if stages * steps < 100 else fewer(runs, 10)
            ours = [cell(model, count, clustering) for clustering in (True, False)]
            yield [model.name, stages, count, optimum, ours[0], clustered, ours[1], single]

    header = ["Problem", "Stages", "Runs", "Optimum", "AffEDA", "Paper", "EDA-G", "Paper"]
    print_table("AffEDA: best (mean) after 10,000 evaluations", header, rows())


POPULATIONS = (2, 4, 8)
# Mean evaluations to come within 1%, by population. Griewangk's function is taken to 0.01.
PHAM_PAPER = {
    Case("Plug-flow reactor", lambda: runge_kutta(plug_flow_reactor.build(), 10, 5), 0.17796, -1): (
        "103",
        "113",
        "135",
    ),
    Case("Photochemical CSTR", lambda: runge_kutta(photochemical_cstr.build(), 20, 20), 339.10, -1): (
        "755",
        "845",
        "968",
    ),
    Case("Three CSTRs", lambda: tanks_in_series(3), 0.54897, -1): ("over 10,000", "504", "643"),
    Case("Ten CSTRs", lambda: tanks_in_series(10), 0.6296, -1): ("1,503", "1,566", "2,129"),
    Case("Nagurka", lambda: runge_kutta(nagurka.build(), 10, 2), 153.98): ("2,198", "2,696", "3,233"),
    Case("Schwefel", schwefel.build, -12569.4866): ("750", "1,145", "1,585"),
    Case("Griewangk", griewangk.build, 0): ("76% fail", "30% fail", "10% fail"),
}


def pham(runs: int) -> None:
    def cell(case: Case, model: Any, count: int, population: int) -> str:
        options = {"population": population, "target": case.target(0.01) if case.best else 0.01}
        reports = [as_published("pham", model, seed, max_evals=30_000, **options) for seed in range(count)]
        counts = [report.evaluations for report in reports if report.stop == "target"]
        failures = f" ({1 - len(counts) / count:.0%} fail)" if len(counts) < count else ""
        return f"{statistics.mean(counts):,.0f}{failures}" if counts else "all fail"

    def rows() -> Iterator[list[object]]:
        for case, figures in PHAM_PAPER.items():
            model, count = case.build(), fewer(runs, 10) if case.name == "Photochemical CSTR" else runs
            ours = [cell(case, model, count, population) for population in POPULATIONS]
            yield [case.name, count, *(text for pair in zip(ours, figures, strict=True) for text in pair)]

    header = [title for population in POPULATIONS for title in (f"Population {population}", "Paper")]
    print_table("Pham's method: mean evaluations to within 1%", ["Problem", "Runs", *header], rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--runs", type=int, default=20)
    arguments = parser.parse_args()
    for method in arguments.methods:
        {"lares": lares, "iga": iga, "affeda": affeda, "pham": pham}[method](arguments.runs)


if __name__ == "__main__":
    main()
