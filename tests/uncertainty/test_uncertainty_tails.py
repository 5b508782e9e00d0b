"""Objectives that depend on a tail, the test against neighbours, and states in a loop."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import pyomo_acp
from pyomo_acp.drivers.uncertainty import study

DEMAND = stats.lognorm(0.4, scale=50)


def newsvendor(solver="bonus", **options):
    """Buys at 3 and sells at 10, so the best order is the quantile at 0.7 of the share of outcomes that count."""
    m = pyo.ConcreteModel()
    m.order, m.demand = pyo.Var(bounds=(0, 200)), pyo.Param(initialize=50, mutable=True)
    m.profit = pyo.Objective(expr=5 * (m.order + m.demand - abs(m.order - m.demand)) - 3 * m.order, sense=pyo.maximize)
    m.uncertain = pyo.Suffix()
    m.uncertain[m.demand] = DEMAND
    results = pyo.SolverFactory(solver).solve(m, options={"seed": 1, "patience": 0.3, **options})
    return m.order.value, results


def loss(order, share=1.0):
    """The share of the best mean profit over the worst outcomes that this order gives away."""
    demands = DEMAND.ppf(share * (np.arange(10_000) + 0.5) / 10_000)
    own, best = (np.mean(10 * np.minimum(each, demands) - 3 * each) for each in (order, DEMAND.ppf(0.7 * share)))
    return 1 - own / best


def test_the_stored_runs_alone_find_the_optimum_of_a_thin_tail():
    order, results = newsvendor(statistic="cvar", level=0.98, check_samples=10)  # too few to move the design
    assert loss(order, 0.02) < 0.01
    assert pyomo_acp.report(results).evaluations < 500


def test_a_neighbour_replaces_a_poor_design():
    order, _ = newsvendor(estimator="kernel_weights", samples=12, check_samples=20_000)
    assert loss(order) < 0.01


def test_a_poor_design_that_cannot_be_replaced_is_flagged(monkeypatch):
    monkeypatch.setattr(study, "_MOST_CHECKS", 1)
    order, results = newsvendor(estimator="kernel_weights", samples=12, check_samples=20_000)
    assert loss(order) > 0.01
    assert results.solver.termination_condition == pyo.TerminationCondition.feasible
    assert "nearby did better" in results.solver.message


@pytest.mark.parametrize(("size", "solver"), [(15, "bonus"), (80, "acp_ipopt")])
def test_a_loop_of_weakly_coupled_states_is_solved_for_every_draw(size, solver):
    m, feeds = pyo.ConcreteModel(), [0.7, 1.0, 1.4]
    m.x, m.s = pyo.Var(bounds=(0, 3)), pyo.Var(range(size), initialize=1)
    m.feed = pyo.Param(initialize=1, mutable=True)
    m.cell = pyo.Constraint(
        range(size), rule=lambda m, i: m.s[i] ** 3 + m.s[i] + 0.2 * m.s[(i - 1) % size] == m.feed + m.x
    )
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + m.s[0])
    m.uncertain = pyo.Suffix()
    m.uncertain[m.feed] = feeds

    def mean_cost(x):
        return (x - 1) ** 2 + np.mean([optimize.brentq(lambda s, f=f: s**3 + 1.2 * s - f - x, 0, 3) for f in feeds])

    options = {"seed": 1, "patience": 0.3, "samples": 30, "check_samples": 200}
    found = pyomo_acp.report(pyo.SolverFactory(solver).solve(m, decisions=[m.x], options=options))
    assert found.feasible
    assert found.failures == 0
    assert m.x.value == pytest.approx(optimize.minimize_scalar(mean_cost, bounds=(0, 3)).x, abs=0.01)
