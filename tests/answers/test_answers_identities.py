"""Constraints that hold everywhere because their terms cancel, up to rounding."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_acp
from pyomo_acp.presolve.identities import without_identities
from pyomo_acp.read.model import read_model
from pyomo_acp.runtime.budget import Budget

IDENTITIES = {
    "linear": lambda x, y: 0.1 * x + 0.2 * x == 0.3 * x,
    "inequality": lambda x, y: 1e9 * (0.1 * x + 0.2 * x - 0.3 * x) <= 0,
    "nested": lambda x, y: 0.1 * (x + y + 1) + 0.2 * (x + y + 1) == 0.3 * x + 0.3 * y + 0.3,
    "products": lambda x, y: 0.1 * x * y + 0.2 * y * x == 0.3 * x * y,
    "quotients": lambda x, y: 0.1 * x / (1 + y) + x / 5 / (1 + y) == 0.3 * x / (1 + y),
    "uneven": lambda x, y: x - 0.999 * x == 0.001 * x,
}
OTHERS = {
    "a small coefficient": lambda x, y: 0.1 * x + 0.2 * x == (0.3 + 1e-13) * x,
    "a small term beside large ones": lambda x, y: 1e18 * x - 1e18 * x + y == 0,
    "never met": lambda x, y: 0.1 * x + 0.2 * x == 0.3 * x + 1,
    "flat for a stretch": lambda x, y: abs(x - 8) + x == 8,
    "a product that is not a quotient": lambda x, y: 1e18 * x - 1e18 * x + x * y == x / y,
}


def bowl(rule):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.row = pyo.Constraint(expr=rule(m.x, m.y))
    m.cost = pyo.Objective(expr=(m.x - 4) ** 2 + (m.y - 2) ** 2)
    return m


@pytest.mark.parametrize("solver", ["acp", "acp_ipopt"])
@pytest.mark.parametrize("name", IDENTITIES)
def test_an_identity_rules_nothing_out(name, solver):
    m = bowl(IDENTITIES[name])
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m, options={"seed": 1}))
    assert (m.x.value, m.y.value) == pytest.approx((4, 2), abs=1e-4)


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_row_keeps_its_bounds(name):
    problem = read_model(bowl(OTHERS[name]), Budget(), 1e-6).problem
    assert without_identities(problem).row_upper.tolist() == problem.row_upper.tolist()


def test_an_identity_holds_only_while_its_params_cancel():
    m = bowl(lambda x, y: x + y <= 20)
    m.share = pyo.Param([0, 1, 2], initialize={0: 0.7, 1: 0.2, 2: 0.1}, mutable=True)
    m.total = pyo.Constraint(expr=sum(share * m.x for share in m.share.values()) == m.x)
    solver = pyo.SolverFactory("acp")
    for last, flow in (0.1, 4), (0.2, 0), (0.1, 4):
        m.share[2] = last
        solver.solve(m, options={"seed": 1})
        assert m.x.value == pytest.approx(flow, abs=1e-4)


def test_an_identity_still_has_its_domain():
    m = bowl(lambda x, y: 0.1 * pyo.sqrt(x - 5) + 0.2 * pyo.sqrt(x - 5) == 0.3 * pyo.sqrt(x - 5))
    assert pyomo_acp.report(pyo.SolverFactory("acp").solve(m, options={"seed": 1})).feasible
    assert m.x.value == pytest.approx(5, abs=1e-3)


def test_an_identity_in_a_disjunct_does_not_count_against_it():
    m = bowl(lambda x, y: x + y <= 20)
    m.either = Disjunction(expr=[[1e9 * (0.1 * m.x + 0.2 * m.x) == 1e9 * (0.3 * m.x)], [m.x <= 1]])
    report = pyomo_acp.report(pyo.SolverFactory("acp").solve(m, options={"seed": 1}))
    assert report.objective == pytest.approx(0, abs=1e-6)
