"""What bound tightening concludes about integers, indicators and kinks."""

import itertools

import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.gdp import Disjunction

from pyomo_acp.presolve.fbbt import Propagator
from pyomo_acp.read.model import read_model
from pyomo_acp.runtime.budget import Budget


def tightened(m, variable):
    reading = read_model(m, Budget(), 1e-6)
    lower, upper = Propagator(reading.problem, Budget()).variables
    column = next(k for k, each in enumerate(reading.columns) if each.variable is variable)
    return lower[column], upper[column]


def trays(rule):
    m = pyo.ConcreteModel()
    m.n, m.reflux = pyo.Var(domain=pyo.Integers, bounds=(1, 40)), pyo.Var(bounds=(1, 5))
    m.c = pyo.Constraint(expr=rule(m.n))
    m.cost = pyo.Objective(expr=10 * m.n + (m.reflux - 2) ** 2)
    return m


@pytest.mark.parametrize(
    ("rule", "expected"),
    [(lambda n: n >= 3.5, (4, 40)), (lambda n: (3 + 1e-9, n, 7.9), (3, 7)), (lambda n: 2 * n <= 7, (1, 3))],
)
def test_an_integer_keeps_whole_bounds(rule, expected):
    m = trays(rule)
    assert tightened(m, m.n) == expected


@pytest.mark.parametrize("solver", ["acp", "lares", "iga", "affeda", "pham"])
def test_a_row_on_a_bare_integer(solve, solver):
    m = trays(lambda n: n >= 3.5)
    solve(m, solver)
    assert m.n.value == 4


def test_no_whole_number_meets_the_row(solve):
    assert not pyo.check_optimal_termination(solve(trays(lambda n: n == 2.5)))


@pytest.mark.parametrize(
    ("claim", "expected"),
    [
        (lambda n: pyo.lnot(n <= 3), (4, 40)),
        (lambda n: pyo.lnot(n >= 3), (1, 2)),
        (lambda n: pyo.lnot(n <= 3.5), (4, 40)),
        (lambda n: pyo.lnot(n < 3), (3, 40)),
        (lambda n: pyo.land(n > 3, n < 7), (4, 6)),
        (lambda n: pyo.lnot(n == 1), (2, 40)),
    ],
)
def test_strict_comparisons_of_an_integer(claim, expected):
    m = trays(lambda n: n >= 0)
    m.logic = pyo.LogicalConstraint(expr=claim(m.n))
    assert tightened(m, m.n) == expected


def test_an_impossible_disjunct_is_switched_off():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.which = Disjunction(expr=[[m.x >= 11], [m.x <= 4]])
    assert tightened(m, m.which.disjuncts[0].binary_indicator_var) == (0, 0)
    assert tightened(m, m.x) == pytest.approx((0, 4))


def test_rounding_in_a_large_row_switches_nothing_off():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 0.7))
    m.which = Disjunction(expr=[[3e12 * m.x >= 2.1e12], [m.x <= 0.1]])
    assert 3e12 * 0.7 < 2.1e12 - 1e-5
    assert tightened(m, m.which.disjuncts[0].binary_indicator_var) == (0, 1)


@pytest.mark.parametrize(("kind", "sign"), [(MinExpression, 1), (MaxExpression, -1)])
@pytest.mark.parametrize(("other", "widest"), [(0.1, 9), (0.2, 0.3)])
def test_rounding_does_not_pick_the_operand_of_min_or_max(kind, sign, other, widest):
    """0.1 + 0.2 is a little more than 0.3."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(other, other))
    m.c = pyo.Constraint(expr=kind((m.x, sign * (m.y + 0.2))) == sign * 0.3)
    assert tightened(m, m.x) == pytest.approx(sorted([sign * 0.3, sign * widest]))


@pytest.mark.parametrize("seed", [1, 2])
def test_strip_packing_as_it_stands(solve, seed):
    """The pieces tile a strip of 7 by 6."""
    sizes = [(4, 2), (3, 4), (2, 4), (2, 2), (3, 2), (2, 2)]
    m, pieces = pyo.ConcreteModel(), range(len(sizes))
    m.at = pyo.Var(pieces, [0, 1], bounds=lambda m, i, k: (0, (16, 6)[k] - sizes[i][k]))
    m.length = pyo.Var(bounds=(0, 16))
    m.inside = pyo.Constraint(pieces, rule=lambda m, i: m.at[i, 0] + sizes[i][0] <= m.length)
    m.apart = Disjunction(
        list(itertools.combinations(pieces, 2)),
        rule=lambda m, i, j: [m.at[a, k] + sizes[a][k] <= m.at[b, k] for k in (0, 1) for a, b in ((i, j), (j, i))],
    )
    m.obj = pyo.Objective(expr=m.length)
    solve(m, "acp", {"seed": seed})
    assert m.length.value == pytest.approx(7)
