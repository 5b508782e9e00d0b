"""The papers' figures that depend only on evaluation counts."""

import statistics

import pyomo.environ as pyo
import pytest

import pyomo_acp
from benchmarks.shooting import runge_kutta, tanks_in_series
from models import batch_plant, luus_four_state, pump_network, schwefel, spears_peaks, three_sat


def as_published(solver, model, **options):
    options |= {"polish": False, "reduce": False, "patience": float("inf")}
    return pyomo_acp.report(pyo.SolverFactory(solver).solve(model, options=options))


@pytest.mark.parametrize(("bits", "runs", "least", "most"), [(20, 40, 30, 78), (100, 10, 300, 647)])
def test_lares_on_spears_peaks(bits, runs, least, most):
    """The paper's means are 78 and 647. Its genetic algorithm needs 900 and 3,700."""
    reports = [
        as_published("lares", spears_peaks.build(bits, seed=seed), seed=seed, target=0, max_evals=20_000)
        for seed in range(runs)
    ]
    assert all(report.objective == 0 for report in reports)
    assert least < statistics.mean(report.evaluations for report in reports) < most


@pytest.mark.parametrize(("clauses", "paper"), [(200, 0.0003), (1200, 0.0469)])
def test_lares_on_three_sat(clauses, paper):
    shares = [
        as_published("lares", three_sat.build(clauses=clauses, seed=seed), seed=seed, max_evals=30_000).objective
        for seed in range(3)
    ]
    assert statistics.mean(shares) <= paper + 0.002  # about the spread between instances


def test_iga_needs_its_local_search_on_the_small_plant():
    def costs(**options):
        return [
            as_published("iga", batch_plant.build(3), seed=seed, max_evals=30_867, **options).objective
            for seed in range(3)
        ]

    assert costs() == pytest.approx([38499.465] * 3, rel=1e-4)
    assert min(costs(local_search_period=0, guided_mutation=False)) > 38499.465 * 1.001


def test_iga_beats_the_papers_mean_on_the_pumps():
    options = {"max_evals": 47_958, "target": 135_890}
    assert all(as_published("iga", pump_network.build(), seed=seed, **options).stop == "target" for seed in range(2))


def test_affeda_beats_the_papers_mean_on_the_four_state_problem():
    model = runge_kutta(luus_four_state.build(), 20, 1)
    assert as_published("affeda", model, seed=0, max_evals=10_000).objective < 0.1201


def test_pham_on_ten_tanks():
    options = {"target": 0.99 * 0.6296, "max_evals": 30_000}
    counts = [as_published("pham", tanks_in_series(10), seed=seed, **options).evaluations for seed in range(10)]
    assert statistics.mean(counts) < 1.3 * 1566  # the paper's mean, and the spread of ten runs


def test_pham_on_schwefel_and_its_report():
    target = 0.99 * -12569.4866
    reports = [as_published("pham", schwefel.build(), seed=seed, target=target, max_evals=30_000) for seed in range(8)]
    assert all(report.objective <= target for report in reports)
    assert statistics.mean(report.evaluations for report in reports) < 1145  # the paper's mean
    for report in reports:
        operators = report.statistics["pham"]["operators"].values()
        assert sum(tally["uses"] for tally in operators) == report.evaluations - 4
        for kind in ("direct", "delayed"):
            total = sum(tally[kind] for tally in operators)
            assert [tally[f"{kind}_percent"] * total / 100 for tally in operators] == pytest.approx(
                [tally[kind] for tally in operators]
            )
            assert sum(tally[f"{kind}_percent"] for tally in operators) == pytest.approx(100)
