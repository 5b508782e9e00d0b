"""A status says what happened, and an answer never rests on rounding noise or on a pole."""

import math
import signal

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as Condition
from scipy import stats

import pyomo_acp
from pyomo_acp.interface import verify
from pyomo_acp.read.draft import Column
from pyomo_acp.subsolvers.nlp.refinement import Refiner


def ending(results):
    return results.solver.termination_condition, results.solver.status


def one_variable(cost, bounds, start=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds, initialize=start)
    m.cost = pyo.Objective(expr=cost(m.x))
    return m


@pytest.mark.parametrize("place", ["row", "inequality", "objective"])
def test_a_log_mean_at_equal_ends(solve, place):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(8, 50), initialize=20), pyo.Var(bounds=(8, 50), initialize=30)
    m.area, mean = pyo.Var(bounds=(0, 1000), initialize=100), (m.a - m.b) / pyo.log(m.a / m.b)
    if place != "objective":
        m.duty = pyo.Constraint(expr=m.area * mean == 1600 if place == "row" else m.area * mean >= 1600)
    m.cost = pyo.Objective(expr=(1600 / mean if place == "objective" else m.area) + 90 * m.a + 100 * m.b)
    report = pyomo_acp.report(solve(m, "acp"))
    assert report.feasible
    assert report.objective == pytest.approx(200 + 190 * 8, rel=1e-5)


def test_a_quotient_of_two_vanishing_terms(solve):
    report = pyomo_acp.report(solve(one_variable(lambda x: (pyo.exp(x) - 1) / x, (0, 2), 1), "acp"))
    assert report.objective == pytest.approx(1, abs=1e-5)


def test_a_start_that_holds_only_by_rounding_noise_is_named(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1e-17, 1e-17))
    m.slope = pyo.Constraint(expr=(pyo.exp(m.x) - 1) / m.x <= 0.5)
    results = solve(m)
    assert not pyomo_acp.report(results).feasible
    assert "'slope' rests on rounding noise" in results.solver.message


@pytest.mark.parametrize(
    ("cost", "bounds"),
    [
        (lambda x: 1 / x, (-1, 1)),
        (lambda x: -1 / (x - 0.3) ** 2, (-1, 1)),
        (pyo.log, (0, 1)),
        (pyo.tan, (0, 3)),
        (lambda x: -(x**-0.5), (0, 1)),
    ],
)
def test_a_pole_is_no_optimum(solve, cost, bounds):
    assert ending(solve(one_variable(cost, bounds, 0.5))) == (Condition.unbounded, SolverStatus.warning)


@pytest.mark.parametrize(
    ("cost", "bounds", "best"),
    [
        (pyo.log, (1e-14, 1), math.log(1e-14)),
        (lambda x: x**0.6, (0, 1), 0),
        (lambda x: x - x * pyo.log(x), (0, 0.5), 0),
        (lambda x: 1e12 * (x * x - 2) ** 2, (0, 3), 0),
    ],
)
def test_a_steep_optimum_is_one(solve, cost, bounds, best):
    results = solve(one_variable(cost, bounds, 0.4))
    assert pyo.check_optimal_termination(results)
    assert pyomo_acp.report(results).objective == pytest.approx(best, abs=1e-4)


def test_ipopts_own_scaling_cannot_make_a_slope_optimal(solve):
    m = pyo.ConcreteModel()
    m.size = pyo.Var([1, 2], bounds=(0, 9))
    m.demand = pyo.Constraint(expr=m.size[1] + m.size[2] >= 5)
    m.cost = pyo.Objective(expr=2 * m.size[1] ** 0.7 + 3 * m.size[2] ** 0.7)
    assert pyo.check_optimal_termination(solve(m, "acp_ipopt"))
    assert min(abs(pyo.value(m.cost) - price * 5**0.7) for price in (2, 3)) < 1e-3


@pytest.mark.parametrize("solver", ["acp", "acp_ipopt"])
@pytest.mark.parametrize("is_strict", [False, True])
def test_a_limit_without_a_feasible_point_is_that_limit(solve, solver, is_strict):
    for options, limit in [
        ({"max_evals": 2}, Condition.maxEvaluations),
        ({"time_limit": 1e-9}, Condition.maxTimeLimit),
    ]:
        m = one_variable(lambda x: x, (300, 500), 310)
        m.box = pyo.ExternalFunction(lambda t: (t / 500) ** 3)
        m.spec = pyo.Constraint(expr=m.box(m.x) == 0.7)
        assert ending(solve(m, solver, options | {"strict_status": is_strict})) == (limit, SolverStatus.warning)


@pytest.mark.parametrize("solver", ["lares", "bonus"])
def test_so_it_is_under_uncertainty(solve, solver):
    m = one_variable(lambda x: x, (0, 1), 0.5)
    m.demand = pyo.Param(initialize=5, mutable=True)
    m.enough = pyo.Constraint(expr=m.x >= m.demand)
    m.uncertain = pyo.Suffix()
    m.uncertain[m.demand] = stats.norm(5, 0.1)
    results = solve(m, solver, {"max_evals": 60})
    assert ending(results) == (Condition.maxEvaluations, SolverStatus.warning)


def test_an_error_in_ipopt_is_an_error_and_loads_nothing(solve):
    m = one_variable(lambda x: x**2, (None, None), -1)
    m.link = pyo.Constraint(expr=pyo.log(m.x) == 1)
    results = solve(m, "acp_ipopt")
    assert ending(results) == (Condition.error, SolverStatus.error)
    assert "Invalid_Number_Detected" in results.solver.message
    assert m.x.value == -1


def test_an_exception_inside_ipopt_is_no_ctrl_c(solve, monkeypatch):
    statistics = casadi.Function.stats
    monkeypatch.setattr(
        casadi.Function, "stats", lambda self: statistics(self) | {"return_status": "NonIpopt_Exception_Thrown"}
    )
    m = one_variable(lambda x: (x - 1) ** 2, (0, 3))
    assert ending(solve(m)) == (Condition.optimal, SolverStatus.ok)
    assert m.x.value == pytest.approx(1, abs=1e-4)


def test_a_programs_own_handler_of_ctrl_c_is_called_and_kept(solve):
    calls = []

    def handler(number, frame):
        calls.append(number)

    usual = signal.signal(signal.SIGINT, handler)
    try:
        options = {"callback": lambda step: signal.raise_signal(signal.SIGINT)}
        assert pyo.check_optimal_termination(solve(one_variable(lambda x: x, (0, 1)), options=options))
        assert calls
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, usual)


def hidden_valley(steepness):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-2, 2), initialize=-1), pyo.Var(bounds=(-2, 2), initialize=1)
    m.box = pyo.ExternalFunction(lambda x, y: steepness * (y - x * x) ** 2 + (1 - x) ** 2)
    m.cost = pyo.Objective(expr=m.box(m.x, m.y))
    return m


def test_an_optimum_of_zero_that_another_search_has_reached_is_confirmed(solve):
    m = hidden_valley(1000)
    pyo.assert_optimal_termination(solve(m, "acp", {"max_evals": 500, "patience": 1}))
    assert (m.x.value, m.y.value) == pytest.approx((1, 1), abs=1e-4)


def test_a_converged_point_keeps_its_standing_when_the_budget_ends(solve):
    results = solve(hidden_valley(10), "acp", {"max_evals": 130, "patience": 1})
    assert (pyomo_acp.report(results).stop, results.solver.termination_condition) == ("evaluations", Condition.optimal)


@pytest.mark.parametrize("solver", ["lares", "acp_ipopt"])
def test_a_best_point_that_fails_the_check_gives_way_to_one_that_passes(solve, solver, monkeypatch):
    m = one_variable(lambda x: x, (0, 10), 9)
    m.least = pyo.Constraint(expr=m.x >= 1)
    monkeypatch.setattr(verify.Levels, "at", lambda self, at: (at[id(m.x)], np.array([float(at[id(m.x)] < 8)])))
    results = solve(m, solver)
    assert ending(results) == (Condition.feasible, SolverStatus.ok)
    assert 8 <= m.x.value <= 9
    assert pyomo_acp.report(results).history[-1].objective == m.x.value


def test_an_options_file_steers_only_the_solver_that_stands_for_ipopt(solve, tmp_path, monkeypatch):
    def run(solver):
        results = solve(one_variable(lambda x: pyo.exp(x) - 3 * x, (-5, 5), 4), solver)
        return results.solver.termination_condition, pyomo_acp.report(results).evaluations

    monkeypatch.chdir(tmp_path)
    clean = run("lares")
    (tmp_path / "ipopt.opt").write_text("obj_scaling_factor -1\nmax_iter 1\n")
    assert run("lares") == clean
    assert run("acp_ipopt")[0] == Condition.maxIterations


@pytest.mark.parametrize(("domain", "value"), [(pyo.Integers, 3.5), (pyo.RangeSet(0, 8, 2), 3)])
def test_the_check_tests_domains(solve, monkeypatch, domain, value):
    m = one_variable(lambda x: x, (2, 8))
    m.x.domain = domain
    monkeypatch.setattr(Column, "user_value", lambda self, number: value)
    assert not pyomo_acp.report(solve(m, load_solutions=False)).feasible


def test_a_search_that_equalities_block_has_not_converged(solve, monkeypatch):
    monkeypatch.setattr(Refiner, "judge", lambda self, outcome, region, **_: self.evaluate(outcome.point))
    m = one_variable(lambda x: x, (-3, 3), 1)
    m.y = pyo.Var(bounds=(-3, 3), initialize=1)
    m.curve = pyo.Constraint(expr=m.x**3 + m.x + m.y**3 + m.y + pyo.sin(m.x * m.y) == 2)
    assert ending(solve(m, options={"max_evals": 5000})) == (Condition.feasible, SolverStatus.ok)
