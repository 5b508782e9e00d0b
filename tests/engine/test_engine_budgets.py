"""Seeds, targets and evaluation limits."""

import itertools

import pytest
from engine_runs import SOLVERS, objective, solve

from models import batch_plant, cstr_train, pump_network, schwefel, spears_peaks


def steps(report):
    return [(step.evaluations, step.objective, step.found_by) for step in report.history]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_seed_repeats_its_run(solver):
    def run(seed):
        model = pump_network.build()
        report = solve(solver, model, seed=seed, max_evals=2500)
        return steps(report), report.evaluations, [speed.value for speed in model.speed.values()]

    assert run(1) == run(1) != run(2)


def test_a_drawn_seed_is_reported_and_repeats_the_run():
    first = solve("acp", schwefel.build(5), seed=None, max_evals=1000)
    assert steps(solve("acp", schwefel.build(5), seed=first.seed, max_evals=1000)) == steps(first)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("build", [lambda: batch_plant.build(12), schwefel.build], ids=["plant", "schwefel"])
def test_a_target_stops_a_run_and_never_steers_it(solver, build):
    options = {"max_evals": 5000, "patience": float("inf")}
    whole = steps(solve(solver, build(), **options))
    middle = (len(whole) - 1) // 2
    target = (whole[middle][1] + whole[middle - 1][1]) / 2 if middle else whole[0][1] + 1
    report = solve(solver, build(), target=target, **options)
    stopped = steps(report)
    hit = next(k for k, step in enumerate(stopped) if step[1] <= target)
    assert report.stop == "target"
    assert report.objective <= target
    assert stopped[:hit] == whole[:middle]
    # The history holds the best of each slice of trials, and a target cuts the last slice short.
    assert stopped[hit][0] <= whole[middle][0]


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_unreachable_target_changes_nothing(solver):
    options = {"max_evals": 2000, "patience": float("inf")}
    without = solve(solver, pump_network.build(), **options)
    assert steps(solve(solver, pump_network.build(), target=1.0, **options)) == steps(without)


@pytest.mark.parametrize("solver", [*SOLVERS, "acp_ipopt"])
def test_max_evals_is_never_exceeded(solver):
    builds = [pump_network.build, cstr_train.build, lambda: schwefel.build(2), lambda: spears_peaks.build(8, 2)]
    limits = [*range(1, 13), 15, 20, 33, 64, 119, 120, 121, 150, 201, 500]
    for (k, limit), polish in itertools.product(enumerate(limits), [True, False]):
        for build in builds[k % 2 :: 2]:
            report = solve(solver, build(), max_evals=limit, polish=polish, seed=k)
            assert 1 <= report.evaluations <= limit, (limit, polish)
            assert all(step.evaluations <= report.evaluations for step in report.history)


def test_max_evals_holds_through_the_local_search_of_iga():
    for limit in range(25, 120, 7):
        report = solve("iga", batch_plant.build(3), max_evals=limit, polish=False, local_search_period=1)
        assert report.evaluations <= limit
    assert report.local_solves > 0


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_feasible_start_is_never_made_worse(solver):
    model = batch_plant.build(3)
    start = solve("acp", model, target=38500).objective
    for limit, polish in itertools.product([1, 7, 60], [True, False]):
        assert solve(solver, model, max_evals=limit, polish=polish).feasible
        assert objective(model) <= start * (1 + 1e-9)
