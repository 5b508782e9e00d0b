"""Published optima. Budgets are in evaluations, so a busy machine changes nothing."""

import pytest
from engine_runs import SOLVERS, objective, solve, violation

from models import batch_plant, cstr_train, pump_network

CASES = {
    "plant 3x2": (lambda: batch_plant.build(3), 38499.465, 1e-4),
    "plant 6x5": (lambda: batch_plant.build(6), 285506.508, 1e-4),
    "plant 12x8": (lambda: batch_plant.build(12), 1902734.13, 1e-4),
    "pumps": (pump_network.build, 128893.741, 1e-4),
    "3 tanks": (lambda: cstr_train.build(3), 0.548971, -1e-4),
    "10 tanks": (lambda: cstr_train.build(10), 0.631399, -1e-4),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_reaches_the_published_optimum(solver, case):
    build, optimum, gap = CASES[case]
    for seed in range(2):
        model = build()
        report = solve(solver, model, seed=seed, target=optimum * (1 + gap), max_evals=90_000)
        assert report.stop == "target"
        assert objective(model) == pytest.approx(optimum, rel=1e-4)
        assert violation(model) <= 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
def test_leaves_a_local_optimum_of_the_tanks(solver):
    model = cstr_train.build(3)
    for k in model.tanks:
        model.temperature[k], model.holding[k] = 2.2, 1000
    solve("acp_ipopt", model)
    assert objective(model) < 0.52
    solve(solver, model, target=0.5489, max_evals=90_000)
    assert objective(model) == pytest.approx(0.548971, rel=2e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_default_options_end_by_themselves_with_the_alternative_designs(solver):
    model = batch_plant.build(3)
    report = solve(solver, model)
    assert report.stop == "stalled"
    assert objective(model) == pytest.approx(38499.465, rel=1e-6)
    for cost, units in [(40977.491, [2, 2, 1]), (41844.369, [2, 1, 1])]:
        next(entry for entry in report.pool if entry.objective == pytest.approx(cost, rel=1e-6)).load(model)
        assert [unit.value for unit in model.units.values()] == units
        assert violation(model) <= 1e-6
