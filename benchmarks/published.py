"""Each method alone (polish=False, reduce=False) beside its paper's figures: from the printed rules to our defaults."""

import argparse
import functools
import math
import statistics
from collections.abc import Iterator
from typing import Any, NamedTuple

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
from pyomo_acp.methods import pham as pham_method

Options = dict[str, Any]


def alone(solver: str, model: Any, seed: int, **options: Any) -> Report:
    for variable in model.component_data_objects(pyo.Var):
        if not variable.fixed:
            variable.value = None  # the papers start at random
    return solve(solver, model, seed=seed, polish=False, reduce=False, patience=math.inf, **options)


def fewer(runs: int, factor: int = 4) -> int:
    """For the problems that take seconds per run."""
    return max(runs // factor, 2)


_LARES_PRINTED: Options = {"activation": 0.3, "extraction": 0.25, "load_threshold": 0.5, "strict_extraction": False}
LARES_VARIANTS: dict[str, Options] = {
    "As printed": _LARES_PRINTED | {"extraction_basis": "initial"},
    "With the current size of AR": _LARES_PRINTED,
    "And strict extraction": _LARES_PRINTED | {"strict_extraction": True},
    "Our defaults": {},
}


def lares(runs: int) -> None:
    def peaks_row(bits: int, peaks: int, count: int, paper: str) -> list[object]:
        def cell(options: Options) -> str:
            reports = [alone("lares", m, seed, target=0, max_evals=50_000, **options) for seed, m in enumerate(models)]
            counts = [report.evaluations for report in reports if report.objective == 0]
            missed = f" ({count - len(counts)} missed)" if len(counts) < count else ""
            return f"{statistics.mean(counts):,.0f}{missed}" if counts else "all missed"

        models = [spears_peaks.build(bits, peaks, seed) for seed in range(count)]
        return [f"Spears, {bits} bits", "evaluations", count, paper, *map(cell, LARES_VARIANTS.values())]

    def clauses_row(clauses: int, count: int, paper: str) -> list[object]:
        def cell(options: Options) -> str:
            shares = [alone("lares", m, seed, max_evals=30_000, **options).objective for seed, m in enumerate(models)]
            return f"{statistics.mean(shares):.4f}"

        models = [three_sat.build(100, clauses, seed) for seed in range(count)]
        return [f"3-SAT, {clauses} clauses", "share unsatisfied", count, paper, *map(cell, LARES_VARIANTS.values())]

    rows = [
        peaks_row(20, 20, 2 * runs, "78"),
        peaks_row(100, 20, 2 * runs, "647"),
        peaks_row(1000, 20, fewer(runs, 10), "about 30,000"),
        clauses_row(200, fewer(runs), "0.0003"),
        clauses_row(1200, fewer(runs), "0.0469"),
        clauses_row(2400, fewer(runs, 10), "0.0675"),
    ]
    print_table("LARES", ["Problem", "Mean of", "Runs", "Paper", *LARES_VARIANTS], rows)


class IgaRun(NamedTuple):
    threshold: float
    period: int
    generations: int
    evaluations: int
    means: dict[str, str]


def _means(*means: str) -> dict[str, str]:
    return dict(zip(("GA", "GA+IF", "GA+local", "IGA"), means, strict=True))


IGA_PAPER = {
    PLANT_3: IgaRun(50, 200, 1000, 30_867, _means("43,370", "41,502", "39,799", "38,499")),
    PLANT_6: IgaRun(50, 400, 2000, 73_075, _means("299,140", "293,150", "292,960", "287,200")),
    PLANT_12: IgaRun(300, 300, 2600, 91_984, _means("2,160,900", "2,177,300", "2,082,200", "1,964,800")),
    PUMPS: IgaRun(100, 150, 1200, 47_958, _means("failed", "failed", "156,470", "135,890")),
}
_IGA_PRINTED: Options = {"feasible_first": False, "local_search_patience": 0, "guided_step": "breeder"}
_GA: Options = _IGA_PRINTED | {"guided_mutation": False, "local_search_period": 0}
# By the paper's name for the variant. Its D_M, J_L and generations are added; None stands for our defaults.
IGA_VARIANTS: dict[str, dict[str, Options | None]] = {
    "GA": {"as printed": _GA, "with r = 0.01": _GA | {"mutation_range": 0.01}},
    "GA+IF": {
        "as printed": _GA | {"guided_mutation": True},
        "with all but one child guided": _GA | {"guided_mutation": True, "guided_share": 1},
    },
    "GA+local": {"as printed": _IGA_PRINTED | {"guided_mutation": False}},
    "IGA": {
        "as printed": _IGA_PRINTED,
        "with `feasible_first`": _IGA_PRINTED | {"feasible_first": True},
        "with all our rules": {},
        "our defaults": None,
    },
}


def iga(runs: int) -> None:
    def cell(case: Case, paper: IgaRun, variant: Options | None) -> str:
        settings = {"prematurity": paper.threshold, "scaled_distance": False}
        settings |= {"local_search_period": paper.period, "generations": paper.generations}
        model, options = case.build(), {} if variant is None else settings | variant
        options |= {"max_evals": paper.evaluations, "target": case.target(1e-6)}  # the optimum ends a run early
        reports = [alone("iga", model, seed, **options) for seed in range(runs)]
        costs = [report.objective for report in reports if report.feasible]
        if not costs:
            return "failed"
        infeasible = f", {runs - len(costs)} infeasible" if len(costs) < runs else ""
        return f"{statistics.mean(costs):,.0f} ({sum(map(case.is_reached, costs))}{infeasible})"

    def rows() -> Iterator[list[str]]:
        for name, variants in IGA_VARIANTS.items():
            yield [name, "paper", *(paper.means[name] for paper in IGA_PAPER.values())]
            for label, variant in variants.items():
                yield ["", label, *(cell(case, paper, variant) for case, paper in IGA_PAPER.items())]

    title = f"IGA: mean cost of {runs} runs (runs at the optimum)"
    print_table(title, ["Variant", "", *(case.name for case in IGA_PAPER)], rows())


# The model, stages, Runge-Kutta steps per stage or None to simulate, the optimum, and the paper's AffEDA and EDA-G.
AFFEDA_PAPER = [
    (batch_reactor, 10, 5, "0.6101", "0.6101 (0.6101)", "0.6101 (0.6101)"),
    (batch_reactor, 20, 3, "0.6105", "0.6105 (0.6105)", "0.6105 (0.6105)"),
    (batch_reactor, 50, 1, "0.6107", "0.6107 (0.6107)", "0.6107 (0.6107)"),
    (luus_four_state, 10, 5, "0.1201", "0.1201 (0.1205)", "0.1202 (0.1205)"),
    (luus_four_state, 20, 3, "0.1194", "0.1196 (0.1201)", "0.1198 (0.1200)"),
    (luus_four_state, 50, 1, "0.1193", "0.1199 (0.1200)", "0.1199 (0.1201)"),
    (fed_batch_reactor, 45, None, "32.6869", "32.6690 (32.6270)", "32.6603 (32.5771)"),
    (fed_batch_reactor, 150, None, "32.6939", "32.6685 (32.6446)", "32.6643 (32.6244)"),
]
SCALES = (1, 2, 4, 8)  # the paper does not give its c


def _best_and_mean(model: Any, count: int, **options: Any) -> str:
    values = [alone("affeda", model, seed, max_evals=10_000, **options).objective for seed in range(count)]
    is_minimum = next(model.component_objects(pyo.Objective)).is_minimizing()
    return f"{min(values) if is_minimum else max(values):.4f} ({statistics.mean(values):.4f})"


def affeda_as_printed(runs: int) -> None:
    def row(stages: int, steps: int, paper: str) -> list[object]:
        model = runge_kutta(luus_four_state.build(), stages, steps)
        printed = [_best_and_mean(model, runs, shrinkage=False, mean_shift=0, variance_scale=c) for c in SCALES]
        return [stages, paper, *printed, _best_and_mean(model, runs, mean_shift=0)]

    header = ["Stages", "Paper", *(f"As printed, c = {scale}" for scale in SCALES), "With `shrinkage`, c = 1"]
    cases = [each for each in AFFEDA_PAPER if each[0] is luus_four_state and each[1] > 10]
    rows = (row(stages, steps, paper) for _, stages, steps, _, paper, _ in cases if steps)
    print_table(f"The four-state problem without the mean shift, {runs} runs", header, rows)


def affeda(runs: int) -> None:
    def rows() -> Iterator[list[object]]:
        for module, stages, steps, optimum, clustered, single in AFFEDA_PAPER:
            model = runge_kutta(module.build(), stages, steps) if steps else module.build()
            count, shape = runs if stages < 100 else fewer(runs), {} if steps else {"stages": stages}
            ours = [_best_and_mean(model, count, clustering=clustering, **shape) for clustering in (True, False)]
            yield [model.name, stages, count, optimum, clustered, ours[0], single, ours[1]]

    header = ["Problem", "Stages", "Runs", "Optimum", "Paper's AffEDA", "Our defaults", "Paper's EDA-G", "One Gaussian"]
    print_table("AffEDA: best (mean) after 10,000 evaluations", header, rows())
    affeda_as_printed(fewer(runs))


POPULATIONS = (2, 4, 8)
PHOTOCHEMICAL = Case("Photochemical CSTR", photochemical_cstr.build, 339.10, -1)
# Mean evaluations to come within 1%, by population. Griewangk's function is taken to 0.01.
PHAM_PAPER = {
    Case("Plug-flow reactor", lambda: runge_kutta(plug_flow_reactor.build(), 10, 5), 0.17796, -1): (
        "103",
        "113",
        "135",
    ),
    PHOTOCHEMICAL: ("755", "845", "968"),
    Case("Three CSTRs", lambda: tanks_in_series(3), 0.54897, -1): ("over 10,000", "504", "643"),
    Case("Ten CSTRs", lambda: tanks_in_series(10), 0.6296, -1): ("1,503", "1,566", "2,129"),
    Case("Nagurka", lambda: runge_kutta(nagurka.build(), 10, 2), 153.98): ("2,198", "2,696", "3,233"),
    Case("Schwefel", schwefel.build, -12569.4866): ("750", "1,145", "1,585"),
    Case("Griewangk", griewangk.build, 0): ("76% fail", "30% fail", "10% fail"),
}
PHAM_VARIANTS: dict[str, Options] = {
    "As printed": {**pham_method.AS_PRINTED},
    "With `joint_series`": {**pham_method.AS_PRINTED, "joint_series": True},
    "And the better parent": {**pham_method.AS_PRINTED, "joint_series": True, "parent": "better"},
    "Our defaults": {},
}


def pham(runs: int) -> None:
    models = {case: case.build() for case in PHAM_PAPER}

    @functools.cache
    def cell(case: Case, variant: str, population: int) -> str:
        options = PHAM_VARIANTS[variant] | ({"stages": 20} if case is PHOTOCHEMICAL else {})
        options |= {"population": population, "target": case.target(0.01) if case.best else 0.01}
        reports = [alone("pham", models[case], seed, max_evals=30_000, **options) for seed in range(runs)]
        counts = [report.evaluations for report in reports if report.stop == "target"]
        failures = f" ({1 - len(counts) / runs:.0%} fail)" if len(counts) < runs else ""
        return f"{statistics.mean(counts):,.0f}{failures}" if counts else "all fail"

    def by_population(case: Case) -> Iterator[str]:
        for population, paper in zip(POPULATIONS, PHAM_PAPER[case], strict=True):
            yield from (paper, cell(case, "Our defaults", population))

    rows = (
        [case.name, paper[1], *(cell(case, each, 4) for each in PHAM_VARIANTS)] for case, paper in PHAM_PAPER.items()
    )
    print_table("Mean evaluations to within 1%, with a population of 4", ["Problem", "Paper", *PHAM_VARIANTS], rows)
    header = [title for population in POPULATIONS for title in (f"Paper, {population}", f"Ours, {population}")]
    print_table(
        "Our defaults, by population", ["Problem", *header], ([case.name, *by_population(case)] for case in models)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--runs", type=int, default=20)
    arguments = parser.parse_args()
    for method in arguments.methods:
        {"lares": lares, "iga": iga, "affeda": affeda, "pham": pham}[method](arguments.runs)


if __name__ == "__main__":
    main()
