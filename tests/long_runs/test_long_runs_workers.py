import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import long_run_models
import psutil
import pyomo.environ as pyo
import pytest
from long_run_models import CAMEL, RUNS, boxed, camel, course, solve, uncertain

from models import batch_plant
from pyomo_acp.subsolvers.nlp import interior

for module in (long_run_models, sys.modules[__name__]):
    cloudpickle.register_pickle_by_value(module)  # as if they were a script


@pytest.mark.parametrize("name", [name for name in RUNS if name not in ("plant", "adaptive control")])
def test_the_workers_change_nothing(name):
    solver, build, options = RUNS[name]
    with ThreadPoolExecutor(3) as threads:
        assert course(solve(solver, build(), workers=threads, **options)) == course(solve(solver, build(), **options))


@pytest.mark.parametrize(
    ("solver", "options", "expected"),
    [("affeda", {"polish": False}, 6), ("iga", {"polish": False}, 6), ("pham", {}, 6), ("bonus", {"samples": 20}, 6)],
)
def test_calls_overlap_and_keep_to_the_limit(solver, options, expected):
    gate, calls, met = threading.Barrier(expected), [], []

    def function(x, y):
        calls.append((x, y))
        if len(calls) > 1 and not met:  # the start is called alone
            gate.wait(20)
            met.append(True)
        return camel(x, y)

    with ThreadPoolExecutor(expected) as threads:
        model = uncertain(function) if solver == "bonus" else boxed(function)
        found = solve(solver, model, workers=threads, max_evals=60, **options)
    assert met
    assert found.failures == 0
    assert len(calls) == len(set(calls)) <= 60
    assert len(calls) == found.evaluations + (found.uncertainty.check_evaluations if found.uncertainty else 0)


def test_a_target_gives_the_same_answer_and_counts_the_calls_under_way():
    calls, options = [], {"target": -0.9, "chains": 5}
    with ThreadPoolExecutor(5) as threads:
        found = solve("lares", boxed(lambda x, y: calls.append(x) or camel(x, y)), workers=threads, **options)
    alone = solve("lares", boxed(), **options)
    assert found.objective == alone.objective <= -0.9
    assert alone.evaluations <= found.evaluations == len(calls)


def test_processes_that_die_or_hang_lose_nothing_and_leave_nothing(tmp_path):
    def function(x, y):
        if x < -2.5:
            os._exit(1)
        if y < -1.7:
            time.sleep(600)
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return camel(x, y)

    def failing(x, y):
        return {"f": float("nan")} if x < -2.5 or y < -1.7 else camel(x, y)

    before, options = set(psutil.Process().children(recursive=True)), {"max_evals": 29, "polish": False, "seed": 5}
    found = solve("iga", boxed(function), workers=2, eval_timeout=0.5, **options)
    assert course(found) == course(solve("iga", boxed(failing), **options))
    assert found.failures > 0
    assert set(psutil.Process().children(recursive=True)) <= before


def test_a_dask_worker_that_is_killed_loses_nothing(client, tmp_path):
    def function(x, y):
        with open(tmp_path / "calls", "a") as calls:
            calls.write(f"{os.getpid()}\n")
        time.sleep(0.01)
        return camel(x, y)

    def kill_one(progress):
        callers = (tmp_path / "calls").read_text().split()
        if len(callers) > 10 and not killed:
            killed.append(int(callers[-1]))
            psutil.Process(killed[0]).kill()

    killed, options = [], {"max_evals": 100, "chains": 3}
    found = solve("lares", boxed(function), workers=client, callback=kill_one, **options)
    assert killed
    assert course(found) == course(solve("lares", boxed(), **options))
    assert found.objective == pytest.approx(CAMEL, abs=1e-4)


def test_ipopt_in_other_processes_gives_what_it_gives_here(monkeypatch):
    monkeypatch.setattr(interior, "_MOST_MULTIPLICATIONS_PER_UNKNOWN", 0)  # as for a dense model
    options = {"chains": 2, "target": 38499.5}
    found = solve("lares", batch_plant.build(3), workers=2, **options)
    assert found.objective == solve("lares", batch_plant.build(3), **options).objective <= 38499.5


def test_the_time_limit_does_not_wait_for_calls_under_way():
    release = threading.Event()

    def function(x, y):
        release.wait(0 if (x, y) == (1.5, 1.0) else 600)
        return camel(x, y)

    with ThreadPoolExecutor(2) as threads:
        found = solve("iga", boxed(function), workers=threads, time_limit=0.5)
        release.set()
    assert (found.stop, found.objective) == ("time", camel(1.5, 1.0)["f"])


def test_a_black_box_may_run_a_solve_of_its_own():
    def function(x, y):
        inner = pyo.ConcreteModel()
        inner.z = pyo.Var(bounds=(-5, 5))
        inner.objective = pyo.Objective(expr=(inner.z - x) ** 2 + camel(x, y)["f"])
        return {"f": solve("lares", inner, chains=2, max_evals=2000, patience=0.01).objective}

    model = boxed(function)
    found = solve("lares", model, chains=3, max_evals=8)
    assert found.objective == pytest.approx(camel(model.x.value, model.y.value)["f"], abs=1e-6)


def test_the_callback_sees_each_improvement_and_can_stop_the_run():
    seen, model = [], boxed()
    model.objective.set_value(-model.box["f"])
    model.objective.sense = pyo.maximize
    results = pyo.SolverFactory("lares").solve(
        model, options={"seed": 1, "callback": lambda progress: seen.append(progress) or progress.objective > 0}
    )
    objectives = [progress.objective for progress in seen]
    assert objectives == sorted(set(objectives))
    assert objectives[-2] <= 0 < objectives[-1] <= pyo.value(model.objective)
    assert all(-camel(**progress.values)["f"] == progress.objective for progress in seen)
    assert results.solver.termination_condition == "userInterrupt"
    assert "callback" in results.solver.message


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        ("iga", {"workers": 0}, "workers must be"),
        ("iga", {"workers": "many"}, "workers must be"),
        ("lares", {"chains": 0}, "'chains' must be a whole number"),
        ("acp_ipopt", {"chains": 2}, "no option 'chains'"),
        ("iga", {"eval_timeout": -1}, "'eval_timeout' must be a number above 0"),
        ("iga", {"callback": "print"}, "'callback' must be a function of one argument"),
        ("iga", {"callback": lambda: None}, "'callback' must be a function of one argument"),
        ("iga", {"checkpoint": True}, "'checkpoint' must be the path of a file"),
    ],
)
def test_bad_options(solver, options, message):
    with pytest.raises(ValueError, match=message):
        solve(solver, boxed(), **options)


def test_options_without_effect_say_so():
    results = pyo.SolverFactory("lares").solve(batch_plant.build(3), options={"eval_timeout": 1, "max_evals": 100})
    assert "'eval_timeout' has no effect" in results.solver.message
    results = pyo.SolverFactory("acp_ipopt").solve(batch_plant.build(3), options={"workers": 2})
    assert "'workers' has no effect" in results.solver.message
    with pytest.raises(ValueError, match="leave option 'chains' out"):
        solve("iga", uncertain(), chains=2)


def test_the_dask_example(python):
    assert "313 K for 4.6 h, profit 73.8" in python(Path(__file__).parents[2] / "examples" / "dask_cluster.py")


def test_idle_workers_are_pointed_out(client):
    with ThreadPoolExecutor(5) as threads:
        results = pyo.SolverFactory("iga").solve(boxed(), options={"workers": threads, "max_evals": 5})
    assert "give chains=5" in results.solver.message
    results = pyo.SolverFactory("iga").solve(batch_plant.build(3), options={"workers": client, "max_evals": 100})
    assert "so it ran here" in results.solver.message
