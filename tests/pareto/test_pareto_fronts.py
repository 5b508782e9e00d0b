"""Fronts of every kind of model, against those that are known."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pareto_models import arc, boxed, cart, check, steps, table, trace, two_bowls
from pyomo.gdp import Disjunction
from scipy import stats

from models import trade_offs
from pyomo_acp.drivers.pareto.sweep import Sweep


@pytest.mark.parametrize("solver", ["acp", "iga", "acp_ipopt"])
def test_a_concave_front_is_followed_in_even_steps(solver, capfd):
    m = arc()
    front = trace(m, solver=solver)
    assert len(front) == 10
    assert np.hypot(*table(front).T) == pytest.approx(1, abs=1e-5)
    assert table(front)[[0, -1]] == pytest.approx(np.array([[0, 1], [1, 0]]), abs=2e-3)
    assert steps(front).max() < 1.8 * steps(front).min()
    assert capfd.readouterr() == ("", "")
    check(front, m)


def test_the_order_the_senses_and_the_units_are_the_users_and_the_model_is_left_as_found():
    m = arc()
    m.gain = pyo.Objective(expr=5e8 - 1e6 * m.x[0], sense=pyo.maximize)
    m.trace = pyo.Objective(expr=1e-8 * m.x[1])
    m.gain.deactivate()

    def state():
        parts = [(each.name, each.active) for each in m.component_objects()]
        return parts, [(each.value, each.bounds, each.fixed, each.stale) for each in m.x.values()]

    before = state()
    front = trace(m, [m.trace, m.gain])
    assert state() == before
    assert (front.names, front.senses, len(front)) == (("trace", "gain"), ("minimise", "maximise"), 10)
    trace_level, gain = table(front).T
    assert np.hypot(1e8 * trace_level, (5e8 - gain) / 1e6) == pytest.approx(1, abs=1e-5)
    assert (np.diff(trace_level) > 0).all()
    check(front, m)


def test_every_piece_of_a_broken_front_is_found():
    front = trace(trade_offs.zdt(3), points=20)
    x = np.linspace(0, 1, 100_001)
    lowest = np.minimum.accumulate(1 - np.sqrt(x) - x * np.sin(10 * np.pi * x))
    first, second = table(front).T
    assert second == pytest.approx(np.interp(first, x, lowest), abs=2e-3)
    assert set(np.digitize(first, [0.15, 0.35, 0.55, 0.75])) == {0, 1, 2, 3, 4}


def test_three_objectives_cover_their_surface():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 2))
    m.outside = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) >= 1)
    m.f = pyo.Objective(range(3), rule=lambda m, k: m.x[k])
    front = trace(m, m.f, points=21)
    values = table(front)
    assert len(front) == 21
    assert np.linalg.norm(values, axis=1) == pytest.approx(1, abs=1e-5)
    sphere = np.abs(np.random.default_rng(0).normal(size=(2000, 3)))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    assert np.linalg.norm(sphere[:, None] - values, axis=2).min(axis=1).max() < 0.3
    assert min(itertools.starmap(math.dist, itertools.combinations(values, 2))) > 0.2
    check(front, m)


def test_a_front_of_whole_numbers_is_the_one_that_enumeration_gives():
    weights, worths, joys = np.random.default_rng(3).integers(1, 30, (3, 10))
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(10), domain=pyo.Binary)
    m.room = pyo.Constraint(expr=sum(weights[k] * m.take[k] for k in m.take) <= 60)
    m.worth = pyo.Objective(expr=sum(worths[k] * m.take[k] for k in m.take), sense=pyo.maximize)
    m.joy = pyo.Objective(expr=sum(joys[k] * m.take[k] for k in m.take), sense=pyo.maximize)
    pairs = {(worths @ x, joys @ x) for x in itertools.product((0, 1), repeat=10) if weights @ x <= 60}
    best = {a for a in pairs if not any(b != a and b[0] >= a[0] and b[1] >= a[1] for b in pairs)}
    front = trace(m, points=30)
    assert len(best) > 2
    assert {design.objectives for design in front} == best
    assert "no more" in front.message


def test_a_disjunct_that_is_best_only_in_the_middle_is_found():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4))
    centres = [(1, 3), (1.9, 1.9), (3, 1), (3, 3)]
    m.unit = Disjunction(expr=[[(m.x - a) ** 2 + (m.y - b) ** 2 <= 0.25] for a, b in centres])
    m.first, m.second = pyo.Objective(expr=m.x), pyo.Objective(expr=m.y)
    front = trace(m, points=12)
    assert [len(list(run)) > 2 for _, run in itertools.groupby(design.structure for design in front)] == [True] * 3
    for design in front:
        design.load(m)
        (centre,) = (centres[k] for k, part in enumerate(m.unit.disjuncts) if part.indicator_var.value)
        assert centre == centres[design.structure - 1]
        assert math.dist(design.objectives, centre) == pytest.approx(0.5, abs=1e-5)


def test_a_structure_is_reached_through_one_that_never_leads(monkeypatch):
    monkeypatch.setattr(Sweep, "_audit", lambda self: False)  # a search could find it by luck
    m = pyo.ConcreteModel()
    m.x, m.units = pyo.Var(bounds=(0, 1)), pyo.Var(domain=pyo.Integers, bounds=(0, 2))
    saving = m.units * (m.units - 1) * (0.04 - 0.8 * (m.x - 0.6) ** 2)
    m.first = pyo.Objective(expr=m.x)
    m.second = pyo.Objective(expr=1 - m.x + 0.01 * m.units - saving)
    front = trace(m, points=15)
    x, second = table(front).T
    assert second == pytest.approx(1 - x + np.minimum(0, 1.6 * (x - 0.6) ** 2 - 0.06), abs=1e-5)
    assert {design.choices["units"] for design in front} == {0, 2}


def test_the_batch_plant_begins_at_its_published_optimum():
    m = trade_offs.plant(3)
    front = trace(m)
    assert front[0].objectives[0] == pytest.approx(38499.465, rel=1e-4)
    assert front[-1].objectives[1] == pytest.approx(40000 * (20 / 3) / 625 + 20000 * (16 / 3) / (2500 / 6), rel=1e-4)
    check(front, m)


def test_objectives_that_agree_give_one_design():
    m = arc()
    m.twice = pyo.Objective(expr=2 * (m.x[0] - 1.5) ** 2 + 3)
    m.once = pyo.Objective(expr=(m.x[0] - 1.5) ** 2 + (m.x[1] - 1) ** 2)
    front = trace(m, [m.once, m.twice])
    assert table(front) == pytest.approx(np.array([[0, 3]]), abs=1e-6)
    assert "conflict" in front.message


def test_a_simulated_model():
    m = cart()
    m.effort.deactivate()
    front = trace(m, [m.distance, m.effort], points=6, stages=3)
    distance, effort = table(front).T
    assert (len(front), distance[0], distance[-1]) == pytest.approx((6, 2, 0), abs=2e-3)
    assert effort == pytest.approx(distance**2, abs=1e-4)
    assert front[2].trajectory.values(m.place)[-1] == pytest.approx(distance[2], abs=1e-5)


def test_a_discretised_model():
    m = cart()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.even = pyo.Constraint(expr=m.speed[0] == m.speed[1])  # then the trapezoids weigh every step alike
    front = trace(m, points=6)
    distance, effort = table(front).T
    assert len(front) == 6
    assert effort == pytest.approx(distance**2, abs=1e-4)
    check(front, m)


def test_black_box_calls_are_shared_and_counted():
    calls = []
    front = trace(boxed(lambda x, y: calls.append((x, y)) or two_bowls(x, y)))
    assert len(front) == 10
    assert np.sqrt(table(front)).sum(axis=1) == pytest.approx(math.sqrt(2), abs=5e-3)
    assert front.evaluations == len(calls) == len(set(calls)) < 1000


def test_a_noisy_black_box_is_judged_by_its_means():
    def noisy(x, y, seed):
        return two_bowls(x, y) + np.random.default_rng(seed).normal(0, 0.01, 2)

    front = trace(boxed(noisy, noisy=True), points=4, max_evals=1500)
    assert len(front) == 4
    for design in front:
        assert design.objectives == pytest.approx(two_bowls(*design.values.values()), abs=0.02)


def test_mean_against_risk_under_a_chance_constraint():
    m = pyo.ConcreteModel()
    m.price = pyo.Param(initialize=2, mutable=True)
    m.amount = pyo.Var(bounds=(0, 2))
    m.profit = pyo.Objective(expr=m.price * m.amount - 0.25 * m.amount**2, sense=pyo.maximize)
    m.risk = pyo.Objective(expr=m.price * m.amount)
    m.cap = pyo.Constraint(expr=m.price * m.amount <= 3)
    m.uncertain, m.statistic, m.chance = pyo.Suffix(), pyo.Suffix(), pyo.Suffix()
    m.uncertain[m.price], m.statistic[m.risk], m.chance[m.cap] = stats.norm(2, 0.5), "std", 0.9
    front = trace(m, points=5, check_samples=20_000)
    amounts = np.array([design.values["amount"] for design in front])
    assert (len(front), front.statistics) == (5, ("mean", "std"))
    assert table(front) == pytest.approx(np.column_stack([2 * amounts - 0.25 * amounts**2, amounts / 2]), abs=0.02)
    assert amounts[0] == pytest.approx(3 / stats.norm(2, 0.5).ppf(0.9), rel=0.02)
    assert all(each.lower < each.value < each.upper for each in front[0].intervals)
    m.profit.deactivate()  # a single solve follows the suffix too
    m.amount.setlb(1)
    assert pyo.SolverFactory("acp").solve(m, options={"seed": 1}).problem.upper_bound == pytest.approx(0.5, abs=0.01)
