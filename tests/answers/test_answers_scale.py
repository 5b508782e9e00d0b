"""Each row is judged against its own size, and the units of a model do not change its answer."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import optimize, stats

import pyomo_acp
from benchmarks.rescalable import KINDS, Rescalable

BOTH = pytest.mark.parametrize("solver", ["lares", "acp_ipopt"])


def with_suffix(m, *pairs):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update(pairs)
    return m


def weak_acid(least, floor):
    m = pyo.ConcreteModel()
    m.total = pyo.Var(bounds=(least, 0.1), initialize=0.01)
    m.h, m.oh, m.anion, m.acid = (pyo.Var(bounds=(floor, 1), initialize=1e-4) for _ in range(4))
    m.water = pyo.Constraint(expr=m.h * m.oh == 1e-14)
    m.dissociation = pyo.Constraint(expr=m.h * m.anion == 1.8e-5 * m.acid)
    m.mass = pyo.Constraint(expr=m.acid + m.anion == m.total)
    m.charge = pyo.Constraint(expr=m.h == m.anion + m.oh)
    m.ph = pyo.Objective(expr=-pyo.log10(m.h), sense=pyo.maximize)
    return m


@BOTH
@pytest.mark.parametrize(("least", "floor"), [(3e-6, 1e-14), (3e-6, 0), (5e-8, 0), (1e-3, 1e-20)])
def test_a_charge_balance(solve, solver, least, floor):
    m = weak_acid(least, floor)
    assert pyo.check_optimal_termination(solve(m, solver))
    ions = optimize.brentq(lambda h: h - 1e-14 / h - least * 1.8e-5 / (1.8e-5 + h), 1e-9, 1e-2, xtol=1e-22)
    assert pyo.value(m.ph) == pytest.approx(-math.log10(ions), abs=1e-4)


@BOTH
@pytest.mark.parametrize("upper", [None, 1, 1e-3])
def test_a_trace_passes_through_a_train_of_balances(solve, solver, upper):
    m = pyo.ConcreteModel()
    m.left, m.dose = pyo.Var(range(4), bounds=(0, upper)), pyo.Var(bounds=(0, 50), initialize=1)
    m.removal = pyo.Constraint(expr=m.left[0] == 1e-6 * pyo.exp(-m.dose))
    m.washing = pyo.Constraint(range(3), rule=lambda m, k: m.left[k] == 2 * m.left[k + 1])
    m.limit = pyo.Constraint(expr=m.left[3] <= 1e-10)
    m.cost = pyo.Objective(expr=m.dose)
    assert pyo.check_optimal_termination(solve(m, solver))
    assert m.dose.value == pytest.approx(math.log(1e4 / 8), rel=1e-5)


@BOTH
@pytest.mark.parametrize("joules", [3.3e10, 4.7e13, 5.9e16])
def test_an_energy_balance_in_joules(solve, solver, joules):
    def duty(t):
        return joules / 8000 * (29.1 * (t - 298.15) + 0.0113 * (t**2 - 298.15**2))

    m = pyo.ConcreteModel()
    m.t = pyo.Var(bounds=(300, 1200), initialize=400)
    m.balance = pyo.Constraint(expr=duty(m.t) == joules)
    assert pyo.check_optimal_termination(solve(m, solver))
    assert m.t.value == pytest.approx(optimize.brentq(lambda t: duty(t) - joules, 300, 1200), abs=1e-8)
    m.t.fix(math.nextafter(m.t.value, 0))
    assert pyomo_acp.report(solve(m, solver)).feasible
    m.t.fix(m.t.value + 1e-6)
    assert not pyomo_acp.report(solve(m, solver)).feasible


def short_by(share, size):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.most = pyo.Constraint(expr=size * m.x <= size)
    m.need = pyo.Constraint(expr=size * m.x >= size * (1 + share))
    return m


@pytest.mark.parametrize(
    ("size", "share", "options", "is_met"),
    [
        *[(1, 9e-7, {}, True), (1, 3e-6, {}, False), (1, 5e-4, {"feas_tol": 1e-3}, True)],
        *[(0.05, 1e-5, {}, True), (1e4, 1e-9, {}, False), (10, 3e-13, {"feas_tol": 1e-12}, False)],
        *[(1e-9, 1e-3, {}, False), (1e-9, 1e-6, {}, True), (1e12, 1e-15, {}, True), (1e12, 1e-11, {}, False)],
    ],
)
def test_what_the_tolerance_means(solve, size, share, options, is_met):
    assert pyomo_acp.report(solve(short_by(share, size), options={"patience": 0.01} | options)).feasible == is_met


@pytest.mark.parametrize(
    ("size", "share", "factor", "is_met"),
    [(1, 1e-7, 1e3, False), (1e5, 1e-7, 1e-5, True), (1, 1e-3, 1e-10, False), (1, 1e-12, 1e15, True)],
)
def test_the_suffix_says_how_large_a_row_is_unless_it_is_stale(solve, size, share, factor, is_met):
    m = short_by(share, size)
    with_suffix(m, (m.need, factor), (m.most, factor))
    assert pyomo_acp.report(solve(m, options={"patience": 0.01})).feasible == is_met


def test_a_big_m_earns_no_room_for_rounding(solve):
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(bounds=(5.0001, 6), initialize=5.0001), pyo.Var(domain=pyo.Binary, initialize=1)
    m.limit = pyo.Constraint(expr=m.x <= 5 + 1e12 * (1 - m.on))
    m.gain = pyo.Objective(expr=m.on, sense=pyo.maximize)
    solve(m)
    assert m.on.value == 0


@BOTH
@pytest.mark.parametrize("least", [0, 1e-8])
def test_flows_that_are_truly_zero(solve, solver, least):
    m = pyo.ConcreteModel()
    m.flow, m.share = pyo.Var(range(4), bounds=(least, 100), initialize=5), pyo.Var(bounds=(0, 1), initialize=0.5)
    m.feed = pyo.Constraint(expr=m.flow[0] + m.flow[1] == 10)
    m.split = pyo.Constraint(expr=m.flow[1] == m.flow[2] + m.flow[3])
    m.ratio = pyo.Constraint(expr=m.flow[2] == m.share * m.flow[1])
    m.shut = pyo.Constraint(expr=m.flow[1] * m.flow[0] <= 0)
    m.cost = pyo.Objective(expr=m.flow[0] + 3 * m.flow[1] + (m.share - 0.3) ** 2)
    m.flow[0].setlb(6)
    assert pyo.check_optimal_termination(solve(m, solver))
    assert m.flow[0].value == pytest.approx(10)


@BOTH
def test_a_trace_is_left_a_hair_outside_its_bound_where_clipping_breaks_a_row(solve, solver):
    m = pyo.ConcreteModel()
    m.gas, m.oil = (pyo.Var(bounds=(1e-12, 100), initialize=start) for start in (1e-8, 2e-8))
    m.rest = pyo.Constraint(expr=1e8 * m.oil == 1)
    m.solubility = pyo.Constraint(expr=1e5 * m.gas / m.oil == 9.5)
    for _ in range(2):  # the second time, from its own answer
        assert pyo.check_optimal_termination(solve(m, solver))
        assert m.gas.value == pytest.approx(9.5e-13, rel=1e-6)


def test_an_answer_keeps_to_its_bounds_where_it_can(solve):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(2, 5), initialize=3), pyo.Var()
    m.link = pyo.Constraint(expr=m.y == 1e4 * m.x)
    m.cost = pyo.Objective(expr=m.y)
    solve(m, "acp_ipopt")
    assert 2 <= m.x.value < 2 + 1e-8
    assert m.y.value == pytest.approx(1e4 * m.x.value, abs=1e-7)


@pytest.mark.parametrize("method", [None, "gradient-based", "none", "user-scaling"])
def test_a_stale_factor_does_not_move_the_optimum(solve, method, capsys):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), initialize=1)
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2)
    solve(with_suffix(m, (m.cost, 1e-10)), "acp_ipopt", {"nlp_scaling_method": method}, tee=True)
    assert m.x.value == pytest.approx(2, abs=1e-6)
    assert (" 0  1.0000000e-10 " in capsys.readouterr().out) == (method == "user-scaling")


def test_a_limit_on_a_trace_from_a_black_box(solve):
    m = pyo.ConcreteModel()
    m.dose = pyo.Var(bounds=(0, 20), initialize=1)
    m.left = pyo.ExternalFunction(lambda dose: 1e-6 * math.exp(-dose))
    m.limit = pyo.Constraint(expr=m.left(m.dose) <= 1e-9)
    m.cost = pyo.Objective(expr=m.dose)
    solve(m, options={"max_evals": 150})
    assert m.dose.value == pytest.approx(math.log(1000), abs=2e-3)


def test_a_chance_constraint_on_a_trace(solve):
    m = pyo.ConcreteModel()
    m.dose, m.feed = pyo.Var(bounds=(0, 20), initialize=1), pyo.Param(initialize=1e-6, mutable=True)
    m.limit = pyo.Constraint(expr=m.feed * pyo.exp(-m.dose) <= 1e-9)
    m.cost = pyo.Objective(expr=m.dose)
    m.uncertain, m.chance = pyo.Suffix(), pyo.Suffix()
    m.uncertain[m.feed], m.chance[m.limit] = stats.uniform(0.5e-6, 1e-6), 0.9
    solve(m, options={"check_samples": 20_000})
    assert m.dose.value == pytest.approx(math.log(1400), abs=0.02)


@pytest.mark.parametrize("seed", range(16))
def test_units_do_not_change_the_answer(solve, seed):
    case, points = Rescalable(seed), []
    for units in (case.units(), case.units(KINDS[seed % len(KINDS)])):
        model = case.build(units)
        assert pyo.check_optimal_termination(solve(model, "acp"))
        points.append(case.point(model, units))
    assert case.violation(points[1]) < 1e-5
    assert case.objective(points[1]) == pytest.approx(case.objective(points[0]), rel=1e-5, abs=1e-5)


def test_what_is_reported_is_in_the_users_units(solve, tmp_path):
    m, seen = pyo.ConcreteModel(), []
    m.x = pyo.Var(bounds=(0, 5e-9))
    m.need = pyo.Constraint(expr=m.x >= 2e-9)
    m.cost = pyo.Objective(expr=3 * m.x)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    options = {"callback": seen.append, "checkpoint": tmp_path / "run.acp", "target": 6.001e-9}
    for _ in range(2):
        report = pyomo_acp.report(solve(m, options=options))
        assert (report.stop, m.dual[m.need]) == ("target", pytest.approx(3))
        values = [m.x.value, report.history[-1].objective / 3, seen[-1].values["x"], seen[-1].objective / 3]
        assert values == pytest.approx([2e-9] * 4, rel=1e-3)


@pytest.mark.parametrize("form", ["at the end", "path", "bound"])
def test_a_limit_on_a_simulated_trace(solve, form):
    """c = 1e-9 rate t exp(-t) peaks at t = 1."""
    m = pyo.ConcreteModel()
    m.t, m.rate = ContinuousSet(bounds=(0, 3)), pyo.Var(bounds=(0, 20), initialize=1)
    m.c = pyo.Var(m.t, bounds=(None, 2e-9 if form == "bound" else None))
    m.dc = DerivativeVar(m.c)
    m.c[0].fix(0)
    m.uptake = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == 1e-9 * m.rate * math.exp(-t) - m.c[t])
    if form != "bound":
        m.limit = pyo.Constraint(m.t if form == "path" else [3], rule=lambda m, t: m.c[t] <= 2e-9)
    m.gain = pyo.Objective(expr=m.rate, sense=pyo.maximize)
    assert pyo.check_optimal_termination(solve(m))
    assert m.rate.value == pytest.approx(2 * math.exp(3) / 3 if form == "at the end" else 2 * math.e, rel=1e-3)
