"""Disjunctions, logic, special ordered sets, complementarity and Arcs, with no transformation."""

import itertools

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port
from pytest import approx  # noqa: PT013

from pyomo_acp import report


def nested(goal):
    """x is in [0, 1], [4, 5] or [8, 9]."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.low, m.high = Disjunct(), Disjunct()
    m.low.c = pyo.Constraint(expr=(0, m.x, 1))
    m.high.which = Disjunction(expr=[[m.x >= 4, m.x <= 5], [m.x >= 8, m.x <= 9]])
    m.which = Disjunction(expr=[m.low, m.high])
    m.obj = pyo.Objective(expr=(m.x - goal) ** 2)
    return m


@pytest.mark.parametrize(
    ("goal", "x", "selected"),
    [(2, 1, [True, False, False]), (3, 4, [False, True, False]), (7, 8, [False, False, True])],
)
def test_nested_disjunctions(solve, goal, x, selected):
    m = nested(goal)
    pyo.assert_optimal_termination(solve(m))
    assert m.x.value == approx(x)
    assert [d.indicator_var.value for d in (m.low, *m.high.which.disjuncts)] == selected


def test_deactivated_and_fixed_disjuncts(solve):
    m = nested(2)
    m.low.deactivate()
    solve(m)
    assert m.x.value == approx(4)
    m.high.which.disjuncts[1].indicator_var.fix(True)
    solve(m)
    assert m.x.value == approx(8)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_transformed_disjunctions(solve, transformation):
    m = nested(7)
    m.x.bounds = (0, 10)
    pyo.TransformationFactory(transformation).apply_to(m)
    solve(m)
    assert m.x.value == approx(8)


def test_disjunct_out_of_reach_is_refused(solve):
    m = nested(2)
    m.which.deactivate()
    m.b = pyo.Block()
    m.b.which = Disjunction(expr=[m.low, m.high])
    with pytest.raises(ValueError, match=r"'b.which'.*'low'"):
        solve(m.b)


def test_undefined_rows_of_an_unselected_disjunct(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3))
    m.which = Disjunction(expr=[[pyo.log(m.x) >= 0], [m.x == -2]])
    m.obj = pyo.Objective(expr=m.x)
    solve(m)
    assert m.x.value == approx(-2)


def test_logic_against_enumeration(solve, caplog):
    prices = [3, -5, 4, -2]
    m = pyo.ConcreteModel()
    m.cost = pyo.Var(range(4), bounds=(-9, 9))
    m.buy = Disjunction(range(4), rule=lambda m, k: [[m.cost[k] == prices[k]], [m.cost[k] == 0]])
    y = [m.buy[k].disjuncts[0].indicator_var for k in range(4)]
    m.own = pyo.BooleanVar()
    m.logic = pyo.LogicalConstraintList()
    for rule in (y[1].implies(y[0] | y[2]), pyo.atmost(2, *y), m.own.equivalent_to(~y[3]), y[3].implies(y[2])):
        m.logic.add(rule)
    m.obj = pyo.Objective(expr=sum(m.cost.values()))
    allowed = [
        b
        for b in itertools.product([False, True], repeat=4)
        if (not b[1] or b[0] or b[2]) and sum(b) <= 2 and (not b[3] or b[2])
    ]
    best = min(allowed, key=lambda b: sum(itertools.compress(prices, b)))
    solve(m)
    assert tuple(part.value for part in y) == best
    assert m.own.value is (not best[3])
    assert not caplog.text


@pytest.mark.parametrize(("level", "expected"), [(1, [4, 0, 0, 0]), (2, [0, 0, 3, 3.5])])
def test_special_ordered_sets(solve, level, expected):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=lambda m, k: (0, [4, 1, 3, 3.5][k]))
    m.sos = pyo.SOSConstraint(var=m.x, sos=level)
    m.obj = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    solve(m)
    assert [x.value for x in m.x.values()] == approx(expected, abs=1e-6)


@pytest.mark.parametrize("form", ["SOS2", "INC", "DCC"])
def test_piecewise(solve, form):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var()
    m.curve = pyo.Piecewise(m.y, m.x, pw_pts=[0, 1, 2, 3, 4], f_rule=[3, 1, 4, 0, 5], pw_constr_type="EQ", pw_repn=form)
    m.c = pyo.Constraint(expr=m.x <= 2.9)
    m.obj = pyo.Objective(expr=m.y)
    solve(m)
    assert (m.x.value, m.y.value) == approx((2.9, 0.4), abs=1e-5)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (lambda m: complements(m.x >= 0, m.y >= 0), (0, 2)),
        (lambda m: complements(m.x <= 3, m.y >= 0.5), (1, 0.5)),
        (lambda m: complements(pyo.inequality(0.5, m.x, 3), m.y), (0.5, 2)),
        (lambda m: complements(m.y, pyo.inequality(-5, m.x, 3)), (1, 0)),
        (lambda m: complements(m.x + m.y == 1, m.y), (0, 1)),
    ],
)
def test_complementarity(solve, condition, expected):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.c = Complementarity(rule=condition)
    m.obj = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2)
    solve(m)
    assert (m.x.value, m.y.value) == approx(expected, abs=1e-5)


def test_complementarity_prepared_for_an_nl_file_is_refused(solve):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.c = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    with pytest.raises(ValueError, match=r"mpec\.nl"):
        solve(m)


def test_arcs_stay_unexpanded(solve):
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(["feed", "a", "b"], bounds=(0, 10))
    m.port = Port(["feed", "a", "b"], rule=lambda m, k: {"flow": (m.flow[k], Port.Extensive)})
    m.arc = Arc(["a", "b"], rule=lambda m, k: {"source": m.port["feed"], "destination": m.port[k]})
    m.supply = pyo.Constraint(expr=m.flow["feed"] == 6)
    m.obj = pyo.Objective(expr=m.flow["a"] ** 2 + 2 * m.flow["b"] ** 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    before = list(m.component_map())
    results = solve(m, decisions=[m.flow["a"]])
    assert (m.flow["a"].value, m.flow["b"].value, m.dual[m.supply]) == approx((4, 2, 8), abs=1e-5)
    assert report(results).objective == approx(24)
    assert list(m.component_map()) == before
    assert m.arc.active
