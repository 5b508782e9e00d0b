import math

import pyomo.environ as pyo
import pytest
from pytest import approx  # noqa: PT013

from pyomo_acp import report


def closest_to(goal, **declaration):
    m = pyo.ConcreteModel()
    m.goal = pyo.Param(initialize=goal, mutable=True)
    m.x = pyo.Var(**declaration)
    m.obj = pyo.Objective(expr=(m.x - m.goal) ** 2)
    return m


def test_changes_between_solves_are_seen(solve):
    m = closest_to(2, bounds=(0, 10))
    m.y = pyo.Var(bounds=(0, 9))
    m.c = pyo.Constraint(expr=m.x <= m.y)
    for change, expected in [
        (lambda: None, 2),
        (lambda: m.goal.set_value(7), 7),
        (lambda: m.y.fix(4), 4),
        (lambda: m.x.setub(3), 3),
        (lambda: m.obj.set_sense(pyo.maximize), 0),
    ]:
        change()
        pyo.assert_optimal_termination(solve(m))
        assert m.x.value == approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("domain", "bounds", "goal", "expected"),
    [
        (lambda: pyo.Integers, (0.5, 7.5), 9, 7),
        (lambda: pyo.Integers, None, -1234.4, -1234),
        (lambda: pyo.Binary, None, 0.7, 1),
        (lambda: pyo.NegativeIntegers, None, 3, -1),
        (lambda: pyo.PercentFraction, None, 3, 1),
        (lambda: pyo.Any, None, 2.5, 2.5),
        (lambda: pyo.Set(initialize=[0.1, 0.3, 2.5, 40]), None, 0.4, 0.3),
        (lambda: pyo.Set(initialize=[0.1, 0.2, 0.3]), None, 1, 0.3),
        (lambda: pyo.Set(initialize=[8, 1, 2, 4]), (None, 7), 7, 4),
        (lambda: pyo.Set(initialize=[2.5]), None, 7, 2.5),
        (lambda: pyo.Set(initialize=[0.5, 2.5, 4.5]), None, 3, 2.5),
        (lambda: pyo.RangeSet(3, 30, 5), None, 16, 18),
        (lambda: pyo.RangeSet(10, -10, -4), None, -3, -2),
        (lambda: pyo.RangeSet(0, 2, 0.25), None, 1.3, 1.25),
        (lambda: pyo.RangeSet(0, 0) | pyo.RangeSet(2, 5, 0), None, 0.9, 0),
        (lambda: pyo.RangeSet(0, 0) | pyo.RangeSet(2, 5, 0), None, 1.1, 2),
        (lambda: pyo.RangeSet(0, 0) | pyo.RangeSet(2, 5, 0), None, 3.3, 3.3),
        (lambda: pyo.RangeSet(0, 0) | pyo.RangeSet(5, 9), None, 3.3, 5),
    ],
)
def test_domains(solve, domain, bounds, goal, expected):
    m = closest_to(goal, domain=domain(), bounds=bounds)
    pyo.assert_optimal_termination(solve(m))
    assert m.x.value == approx(expected, abs=1e-5)
    assert m.x.value in m.x.domain


def test_references_and_deactivated_blocks(solve):
    m = closest_to(5)
    m.off = pyo.Block()
    m.off.y = pyo.Var(bounds=(0, 3))
    m.off.c = pyo.Constraint(expr=m.x <= 1)
    m.off.deactivate()
    m.c = pyo.Constraint(expr=m.x <= m.off.y)
    m.same_x, m.same_c, m.same_obj = pyo.Reference(m.x), pyo.Reference(m.c), pyo.Reference(m.obj)
    problem = solve(m).problem
    assert (m.x.value, problem.number_of_variables, problem.number_of_constraints) == (approx(3), 2, 1)
    m.back = pyo.Reference(m.off.c)
    solve(m)
    assert m.x.value == approx(1)


def test_sub_block(solve):
    m = closest_to(5)
    m.unused = pyo.Var(initialize=1)
    m.b = pyo.Block([1, 2])
    block = m.b[1]
    block.c = pyo.Constraint(expr=m.x >= 7)
    block.obj = pyo.Objective(expr=3 * m.x)
    block.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(block)
    assert (m.x.value, block.dual[block.c]) == approx((7, 3))
    assert (m.x.stale, m.unused.stale) == (False, True)
    m.x.value = 0
    report(results).pool[0].load(block)
    assert m.x.value == approx(7)


def test_block_without_a_model(solve):
    block = pyo.Block(concrete=True)
    block.x = pyo.Var(bounds=(1, 2))
    block.obj = pyo.Objective(expr=block.x)
    results = solve(block)
    block.x.value = 2
    report(results).pool[0].load(block)
    assert block.x.value == approx(1)


def test_units(solve):
    m, units = pyo.ConcreteModel(), pyo.units
    m.length = pyo.Var(units=units.m, bounds=(0 * units.m, 9 * units.km))
    m.c = pyo.Constraint(expr=units.convert(m.length, units.km) >= 2 * units.km)
    m.obj = pyo.Objective(expr=m.length)
    solve(m)
    assert m.length.value == approx(2000)


def test_range_with_variable_ends_and_trivial_rows(solve):
    m = closest_to(5)
    m.y = pyo.Var(bounds=(0, 2))
    m.c = pyo.Constraint(expr=pyo.inequality(m.y, m.x, 2 * m.y))
    m.trivial = pyo.Constraint(rule=lambda m: pyo.Constraint.Feasible)
    m.free = pyo.Constraint(expr=(None, m.x, math.inf))
    solve(m)
    assert m.x.value == approx(4)


def test_no_objective(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.c = pyo.Constraint(expr=m.x**2 == 2)
    pyo.assert_optimal_termination(solve(m))
    assert m.x.value == approx(math.sqrt(2))


@pytest.mark.parametrize("solver", ["lares", "acp_ipopt"])
def test_constant_objective_is_named(solve, solver, caplog):
    m = closest_to(5)
    m.x.fix(3)
    results = solve(m, solver)
    pyo.assert_optimal_termination(results)
    assert report(results).objective == 4
    assert "'obj' is constant" in results.solver.message
    assert "'obj' is constant" in caplog.text


def test_empty_model(solve):
    pyo.assert_optimal_termination(solve(pyo.ConcreteModel()))
