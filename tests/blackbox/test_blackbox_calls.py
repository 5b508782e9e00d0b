import math
import time

import pyomo.environ as pyo
import pytest
from blackbox_models import DISC, MIXED, Spy, disc, mixed, plane

from pyomo_acp import BlackBox, report


@pytest.mark.parametrize("solver", ["lares", "iga", "affeda", "pham", "acp"])
def test_every_solver_calls_only_where_it_may(solve, solver):
    m, spy = mixed()
    results = solve(m, solver, {"max_evals": 250})
    pyo.assert_optimal_termination(results)
    assert pyo.value(m.objective) == pytest.approx(MIXED, abs=1e-5)
    assert len(set(spy.calls)) == len(spy.calls) == report(results).evaluations
    for x, y, n in spy.calls:
        assert type(n) is int
        assert 0 <= n <= 8
        assert min(x, y) >= 0
        assert x + y <= 2 + 1e-6


@pytest.mark.parametrize("solver", ["lares", "acp", "acp_ipopt"])
@pytest.mark.parametrize("limit", [1, 2, 3, 5, 8, 13, 30])
def test_max_evals_holds_at_any_size(solve, solver, limit):
    m, spy = mixed()
    results = pyo.SolverFactory(solver).solve(m, options={"seed": 1, "max_evals": limit})
    assert 0 < len(spy.calls) == report(results).evaluations <= limit


@pytest.mark.parametrize("limit", [1, 2, 7])
def test_max_evals_counts_every_function(solve, limit):
    m, spy = plane(), Spy(lambda x: (x - 0.3) ** 2)
    m.f = pyo.ExternalFunction(spy)
    m.objective = pyo.Objective(expr=m.f(m.x) + m.f(m.y + 1))
    assert report(solve(m, options={"max_evals": limit})).evaluations == len(spy.calls) <= limit


def test_a_default_run_ends_by_itself():
    m, spy = disc()
    pyo.assert_optimal_termination(pyo.SolverFactory("acp").solve(m, options={"seed": 1}))
    assert pyo.value(m.objective) == pytest.approx(DISC, abs=1e-5)
    assert len(spy.calls) < 1500


def test_without_the_polish(solve):
    m, spy = mixed()
    results = solve(m, options={"polish": False, "max_evals": 400, "patience": 10})
    assert report(results).objective == pytest.approx(MIXED, rel=0.2)
    assert len(set(spy.calls)) == len(spy.calls)


def test_the_clock_stops_a_slow_function(solve):
    m, spy = disc(lambda x, y: time.sleep(0.05) or {"r": x * x + y * y})
    assert report(solve(m, options={"time_limit": 0.5})).stop == "time"
    assert len(spy.calls) <= 11


def test_a_seed_repeats_its_calls(solve):
    (first, one), (second, other) = mixed(), mixed()
    solve(first, options={"max_evals": 80})
    solve(second, options={"max_evals": 80})
    assert one.calls == other.calls


@pytest.mark.parametrize("fail", [lambda: 1 / 0, lambda: {"r": math.nan}, lambda: {"r": math.inf}])
def test_failures_are_passed_over(solve, fail):
    """The start fails too."""
    m, spy = disc(lambda x, y: fail() if x > -0.2 else {"r": x * x + y * y})
    found = report(solve(m, options={"max_evals": 300, "patience": 1}))
    assert found.objective == pytest.approx(DISC, abs=1e-4)
    assert found.failures == sum(x > -0.2 for x, _ in spy.calls) > 0
    assert "Error" in found.first_traceback


def test_an_optimum_at_the_edge_of_failure(solve):
    m = plane()
    m.f = pyo.ExternalFunction(lambda x, y: math.sqrt(x - 0.5) + x + (y - 1) ** 2)
    m.objective = pyo.Objective(expr=m.f(m.x, m.y))
    assert report(solve(m, options={"max_evals": 600, "patience": 1})).objective == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("limit", [3, 1000])
def test_when_all_calls_fail_the_error_is_raised(solve, limit):
    m, spy = disc(lambda x, y: {}["licence"])
    m.x.value = 0.25
    with pytest.raises(KeyError, match="licence"):
        solve(m, options={"max_evals": limit})
    assert (m.x.value, m.y.value) == (0.25, None)
    assert len(spy.calls) <= 30


@pytest.mark.parametrize(
    ("returned", "words"),
    [({"radius": 1.0}, r"\['radius'\], without \['r'\]"), ([1.0], "dictionary"), ({"r": "big"}, "one number")],
)
def test_a_wrong_return_is_an_error_at_once(solve, returned, words):
    m, spy = disc(lambda x, y: returned)
    with pytest.raises(ValueError, match=words):
        solve(m)
    assert len(spy.calls) == 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"function": 3}, "must be a function"),
        ({"function": lambda: 0}, "its 1 inputs"),
        ({"noisy": True}, "keyword seed"),
        ({"outputs": []}, "at least one"),
        ({"outputs": ["a", "a"]}, "distinct"),
        ({"inputs": ["x"]}, "must be a Var"),
    ],
)
def test_a_wrong_declaration(change, words):
    m = plane()
    with pytest.raises(ValueError, match=words):
        BlackBox(**{"function": lambda x: {"a": x}, "inputs": [m.x], "outputs": ["a"], **change})


def test_an_infeasible_model_is_called_so(solve):
    m, _ = disc(lambda x, y: {"r": 2 + x * x + y * y})
    results = solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert report(results).violation == pytest.approx(1, abs=0.01)
