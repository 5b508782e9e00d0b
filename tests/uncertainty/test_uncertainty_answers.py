"""Problems under uncertainty whose answers are known in closed form or by quadrature."""

import itertools
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import optimize, special, stats

import pyomo_acp
from benchmarks.quadrature import capacity_cost, taguchi_variance
from models import capacity_expansion, taguchi_cstr, uncertain_fed_batch

BOTH = ["bonus", "lares"]


def solve(model, solver, decisions=None, **options):
    options = {"seed": 1, "patience": 0.3, **options}
    results = pyo.SolverFactory(solver).solve(model, decisions=decisions, options=options)
    return results, pyomo_acp.report(results)


def uncertain_model(law, nominal=1.0, bounds=(0, 4)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    m.k = pyo.Param(initialize=nominal, mutable=True)
    m.uncertain = pyo.Suffix()
    m.uncertain[m.k] = law
    return m


Z90 = stats.norm.ppf(0.9)
# The cost is (x - 2)^2 + k x with k ~ N(1, 0.5^2), so each statistic is (x - 2)^2 + slope * x.
SLOPES = {"mean": 1.0, "quantile": 1 + 0.5 * Z90, "cvar": 1 + 0.5 * stats.norm.pdf(Z90) / 0.1}


@pytest.mark.parametrize("solver", BOTH)
@pytest.mark.parametrize("statistic", SLOPES)
def test_statistics_that_shift_with_the_cost(solver, statistic):
    m = uncertain_model(stats.norm(1, 0.5))
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + m.k * m.x)
    results, report = solve(m, solver, statistic=statistic, level=None if statistic == "mean" else 0.9)
    slope = SLOPES[statistic]
    pyo.assert_optimal_termination(results)
    assert m.x.value == pytest.approx(2 - slope / 2, abs=0.01)
    assert report.objective == pytest.approx(2 * slope - slope**2 / 4, rel=0.005)
    assert m.k.value == 1.0


@pytest.mark.parametrize("solver", BOTH)
@pytest.mark.parametrize("statistic", ["variance", "std"])
def test_spread_of_a_correlated_blend(solver, statistic):
    covariance = np.array([[1.0, 0.6], [0.6, 4.0]])
    m = pyo.ConcreteModel()
    m.share = pyo.Var(bounds=(0, 1))
    m.quality = pyo.Param([0, 1], initialize=5.0, mutable=True)
    m.blend = pyo.Objective(expr=m.share * m.quality[0] + (1 - m.share) * m.quality[1] + 7 * m.share)
    m.uncertain = pyo.Suffix()
    m.uncertain[m.quality] = stats.multivariate_normal([5, 5], covariance)
    _, report = solve(m, solver, statistic=statistic)
    least = 1 / np.linalg.inv(covariance).sum()
    assert m.share.value == pytest.approx(3.4 / 3.8, abs=0.01)
    assert report.objective == pytest.approx(least if statistic == "variance" else math.sqrt(least), rel=0.015)


@pytest.mark.parametrize("solver", BOTH)
def test_the_cvar_of_a_profit_is_its_lower_tail(solver):
    m = uncertain_model(stats.norm(1, 0.5))
    m.profit = pyo.Objective(expr=-((m.x - 2) ** 2) - m.k * m.x, sense=pyo.maximize)
    solve(m, solver, statistic="cvar", level=0.9)
    assert m.x.value == pytest.approx(2 - SLOPES["cvar"] / 2, abs=0.01)


@pytest.mark.parametrize("solver", [*BOTH, "acp_ipopt"])
@pytest.mark.parametrize("as_bound", [False, True])
def test_a_chance_constraint_is_met_and_tight(solver, as_bound):
    law = stats.lognorm(0.3)
    m = uncertain_model(law)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.limit = pyo.Constraint(expr=m.x <= m.k if as_bound else m.x**2 / m.k <= m.x)
    m.chance = pyo.Suffix()
    m.chance[m.limit] = 0.95
    m.x.value = 0.3
    results, report = solve(m, solver)
    pyo.assert_optimal_termination(results)
    assert 0.9485 <= law.sf(m.x.value) <= 0.955
    assert report.uncertainty.constraints["limit"].value >= 0.95


def test_a_chance_that_cannot_be_met_is_not_called_met():
    m = uncertain_model(stats.norm(1, 1), bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.x)
    m.enough = pyo.Constraint(expr=m.x + 1 >= m.k)
    m.chance = pyo.Suffix()
    m.chance[m.enough] = 0.95
    results, report = solve(m, "bonus")
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "'enough'" in results.solver.message
    assert report.uncertainty.constraints["enough"].value == pytest.approx(stats.norm.cdf(1), abs=0.01)


def test_a_plain_inequality_holds_in_99_percent():
    m = uncertain_model(stats.norm(1, 0.2))
    m.cost = pyo.Objective(expr=m.x)
    m.enough = pyo.Constraint(expr=m.x >= m.k)
    solve(m, "bonus")
    assert 0.989 <= stats.norm(1, 0.2).cdf(m.x.value) <= 0.993


@pytest.mark.parametrize("solver", BOTH)
def test_a_mean_equal_to_a_target(solver):
    m = uncertain_model(stats.norm(0, 0.5), nominal=0.0)
    m.cost = pyo.Objective(expr=m.x)
    m.output = pyo.Constraint(expr=m.x * pyo.exp(m.k) == 2)
    m.statistic = pyo.Suffix()
    m.statistic[m.output] = "mean"
    _, report = solve(m, solver)
    assert report.feasible
    assert m.x.value == pytest.approx(2 / math.exp(0.125), rel=0.006)


@pytest.mark.parametrize("solver", BOTH)
@pytest.mark.parametrize("law", [stats.poisson(2.0), stats.uniform(1, 2), [1.0, 1.5, 3.5], stats.gamma(4, scale=0.5)])
def test_least_squares_finds_the_mean_of_any_law(solver, law):
    m = uncertain_model(law)
    m.cost = pyo.Objective(expr=(m.x - m.k) ** 2)
    solve(m, solver)
    assert m.x.value == pytest.approx(2.0, abs=0.02)


def test_measured_rows_are_drawn_together():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-5, 5))
    m.k = pyo.Param([0, 1], initialize=0.0, mutable=True)
    m.cost = pyo.Objective(expr=(m.x - m.k[0] * m.k[1]) ** 2)
    m.uncertain = pyo.Suffix()
    m.uncertain[m.k] = np.array([[-1.0, -1.0], [1.0, 3.0]])
    solve(m, "lares")
    assert m.x.value == pytest.approx(2.0, abs=0.01)


@pytest.mark.parametrize(("estimator", "reweighted"), [(None, True), ("regression", False), ("kernel_weights", True)])
def test_noise_that_grows_with_the_set_point(estimator, reweighted):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 4))
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2)
    m.uncertain = pyo.Suffix()
    m.uncertain[m.x] = lambda set_point: stats.norm(set_point, 0.25 * set_point)
    _, report = solve(m, "bonus", estimator=estimator, samples=600)
    assert m.x.value == pytest.approx(3 / (1 + 0.25**2), abs=0.04)
    assert (report.statistics["bonus"]["reweighted_rounds"] > 0) == reweighted


@pytest.mark.parametrize("sampling", ["hammersley", "lhs", "median_lhs", "sobol", "monte_carlo"])
def test_as_published_makes_one_base_sample(sampling):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 1), initialize=0.6)
    m.cost = pyo.Objective(expr=sum((x - 0.3) ** 2 for x in m.x.values()))
    m.uncertain = pyo.Suffix()
    m.uncertain[m.x] = stats.norm(0, 0.1)
    options = {"samples": 1000, "sampling": sampling, "estimator": "kernel_weights"}
    _, report = solve(m, "bonus", polish=False, reduce=False, **options)
    assert [x.value for x in m.x.values()] == pytest.approx([0.3, 0.3], abs=0.08)
    assert report.evaluations == 1001  # and one run at the nominal values


def test_one_base_sample_is_fitted_where_its_weights_are_thin():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(0, 1), initialize=0.6)
    m.cost = pyo.Objective(expr=sum((x - 0.3) ** 2 for x in m.x.values()))
    m.uncertain = pyo.Suffix()
    m.uncertain[m.x] = stats.norm(0, 0.05)
    _, report = solve(m, "bonus", polish=False, reduce=False, samples=100)
    assert [x.value for x in m.x.values()] == pytest.approx([0.3] * 5, abs=0.01)
    assert (report.evaluations, report.statistics["bonus"]["reweighted_rounds"]) == (101, 0)


def test_the_default_survives_ten_noisy_decisions():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), bounds=(0, 1))
    m.cost = pyo.Objective(expr=pyo.sqrt(1 + sum((x - 0.3) ** 2 for x in m.x.values())))
    m.uncertain = pyo.Suffix()
    m.uncertain[m.x] = stats.norm(0, 0.05)
    solve(m, "bonus")
    assert [x.value for x in m.x.values()] == pytest.approx([0.3] * 10, abs=0.03)


@pytest.mark.parametrize("solver", BOTH)
def test_states_from_implicit_equations(solver):
    m = uncertain_model(stats.uniform(0.5, 1.0))
    m.y = pyo.Var(bounds=(0, 10))
    m.balance = pyo.Constraint(expr=m.y * pyo.exp(m.y) == m.k * m.x)
    m.cost = pyo.Objective(expr=(m.y - 0.8) ** 2)
    solve(m, solver, decisions=[m.x])
    grid = 0.5 + (np.arange(2000) + 0.5) / 2000
    best = optimize.minimize_scalar(lambda x: np.mean((special.lambertw(grid * x).real - 0.8) ** 2), bounds=(0, 4)).x
    assert m.x.value == pytest.approx(best, rel=0.01)
    assert m.y.value * math.exp(m.y.value) == pytest.approx(m.x.value)  # loaded at the nominal k


def test_a_simulation_with_an_uncertain_rate_and_start():
    m = uncertain_model(stats.norm(1, 0.3))
    m.t = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t)
    m.dc = DerivativeVar(m.c)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.k * m.x * m.c[t])
    m.c[0].fix(1)
    m.uncertain[m.c[0]] = stats.uniform(0.5, 1.0)
    m.cost = pyo.Objective(expr=m.c[1] + 0.2 * m.x)
    _, report = solve(m, "bonus")
    best = optimize.minimize_scalar(lambda x: math.exp(-x + 0.045 * x**2) + 0.2 * x, bounds=(0, 4))
    assert m.x.value == pytest.approx(best.x, rel=0.03)
    assert report.trajectory.values(m.c, [1.0]) == pytest.approx(math.exp(-m.x.value), rel=1e-6)


def test_a_black_box_is_run_few_times_and_failures_are_reported():
    calls = []

    def simulator(x, k):
        calls.append((x, k))
        if k > 2.0:
            raise RuntimeError("no convergence")
        return {"loss": (x - k) ** 2}

    m = uncertain_model(stats.norm(1, 0.45))
    m.sim = pyomo_acp.BlackBox(simulator, inputs=[m.x, m.k], outputs=["loss"])
    m.cost = pyo.Objective(expr=m.sim["loss"])
    results, report = solve(m, "bonus", max_evals=900)
    assert m.x.value == pytest.approx(1.0, abs=0.05)
    assert len(calls) == report.evaluations + report.uncertainty.check_evaluations <= 900
    assert report.failures == sum(k > 2.0 for _, k in calls) > 0
    assert f"at {report.failures} points" in results.solver.message
    assert "no convergence" in report.first_traceback


@pytest.mark.parametrize("solver", BOTH)
def test_integer_decisions(solver):
    m = pyo.ConcreteModel()
    m.order = pyo.Var(domain=pyo.Integers, bounds=(0, 30))
    m.demand = pyo.Param(initialize=10, mutable=True)
    m.cost = pyo.Objective(expr=2 * abs(m.demand - m.order) + (m.demand - m.order))
    m.uncertain = pyo.Suffix()
    m.uncertain[m.demand] = stats.poisson(10)
    solve(m, solver)
    assert m.order.value == stats.poisson(10).ppf(0.75)


def test_an_unbounded_decision_far_from_the_start():
    m = uncertain_model(stats.norm(1, 0.1), bounds=(None, None))
    m.cost = pyo.Objective(expr=(m.x - 60 * m.k) ** 2)
    solve(m, "bonus")
    assert m.x.value == pytest.approx(60, rel=0.01)


def test_taguchi_cstr():
    m = taguchi_cstr.build()
    results, report = solve(m, "bonus", statistic="variance", patience=1)
    assert taguchi_variance(m.feed.value, m.flow.value, m.volume.value) == pytest.approx(383.754, rel=0.02)
    assert pyo.value(m.production) == pytest.approx(60, abs=1e-6)
    assert report.evaluations <= 450
    assert pyomo_acp.report(pickle.loads(pickle.dumps(results))).uncertainty.objective == report.uncertainty.objective


def test_capacity_expansion():
    m = capacity_expansion.build()
    results, _ = solve(m, "bonus", patience=1)
    pyo.assert_optimal_termination(results)
    assert capacity_cost([x.value for x in (*m.added.values(), *m.produced.values())]) < 1.01 * 358.577


@pytest.mark.parametrize("solver", BOTH)
@pytest.mark.parametrize("limit", [30, 100, 1000, 20_000])
def test_max_evals_covers_the_check_too(solver, limit):
    m = uncertain_model(stats.norm(1, 0.5))
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + m.k * m.x)
    m.limit = pyo.Constraint(expr=m.k * m.x <= 2)
    _, report = solve(m, solver, max_evals=limit)
    assert report.evaluations + report.uncertainty.check_evaluations <= limit


@pytest.mark.parametrize("solver", BOTH)
def test_with_every_decision_fixed_the_check_is_the_answer(solver):
    m = uncertain_model(stats.norm(1, 0.5))
    m.cost = pyo.Objective(expr=m.x * m.k**2)
    m.x.fix(2)
    _, report = solve(m, solver)
    assert report.objective == pytest.approx(2 * 1.25, rel=0.01)


def test_one_feed_profile_for_uncertain_kinetics():
    m = uncertain_fed_batch.build()
    _, report = solve(m, "acp_ipopt", stages=3)
    profile = [segment.parameters[0] for segment in report.trajectory.segments(m.feed)]
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    expected = 0.0
    for (growth, first), (appetite, second) in itertools.product(
        zip(nodes, weights / weights.sum(), strict=True), repeat=2
    ):
        m.top_growth.value, m.appetite.value = 21.87 * (1 + 0.05 * growth), 7.3 * (1 + 0.05 * appetite)
        run = pyomo_acp.simulate(m, [(m.feed, profile)])
        expected += first * second * run.values(m.x["secreted", :], 15) * run.values(m.x["volume", :], 15)
    assert report.objective == pytest.approx(expected, rel=0.02)
