"""Kinds of model that defeat a plain search or a local solver. Optima are by hand or by enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from engine_runs import SOLVERS, objective, solve, violation

pytestmark = pytest.mark.parametrize("solver", SOLVERS)


@pytest.mark.parametrize("polish", [True, False])
def test_optimum_far_outside_the_first_box(solver, polish):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(None, 0))
    m.cost = pyo.Objective(expr=abs(m.x / 3e6 - 1) + abs(m.y / 5e4 + 1))
    solve(solver, m, polish=polish, target=2e-3, max_evals=500_000)
    assert (m.x.value, m.y.value) == pytest.approx((3e6, -5e4), rel=2e-3)


def test_unbounded_integer_far_outside_the_first_box(solver):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers)
    m.cost = pyo.Objective(expr=(m.n - 54321.2) ** 2)
    solve(solver, m, target=0.05, max_evals=500_000)
    assert m.n.value == 54321


@pytest.mark.parametrize("options", [{}, {"polish": False, "reduce": False}], ids=["default", "published"])
def test_undefined_points_are_only_bad_candidates(solver, options):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-10, 10), initialize=-1), pyo.Var(bounds=(-10, 10), initialize=0)
    m.cost = pyo.Objective(expr=m.x - 5 - pyo.log(m.x - 5) + m.y - 2 * pyo.sqrt(m.y - 3))
    m.overflows = pyo.Constraint(expr=pyo.exp(m.y**3 - 64) <= 1e6)
    solve(solver, m, target=3.0001, max_evals=100_000, **options)
    assert (m.x.value, m.y.value) == pytest.approx((6, 4), abs=0.03)


def test_a_model_that_is_undefined_everywhere_has_no_solution(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 1))
    m.cost = pyo.Objective(expr=pyo.log(pyo.sin(m.x) - 2))
    results = pyo.SolverFactory(solver).solve(m, options={"seed": 0, "patience": 0.01}, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible


def test_kinks_and_jumps(solver):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(bounds=(-5, 5)) for _ in range(3))
    rebate = pyo.Expr_if(IF=m.y >= 3, THEN=-4, ELSE=0)
    m.cost = pyo.Objective(expr=abs(m.x - 1.5) + abs(m.y) + rebate + abs(pyo.floor(m.z) + 3))
    solve(solver, m, target=-0.9999, max_evals=200_000)
    assert (m.x.value, m.y.value, math.floor(m.z.value)) == pytest.approx((1.5, 3, -3), abs=1e-4)


def test_all_integer_model_against_enumeration(solver):
    draw = np.random.default_rng(4)
    coupling, weights = draw.integers(-9, 10, (6, 6)), draw.integers(1, 9, 6)
    grid = np.array(list(itertools.product(range(-2, 4), repeat=6)))
    grid = grid[(grid @ weights == 17) & ((grid**2).sum(axis=1) <= 20)]
    optimum = np.einsum("ki,ij,kj->k", grid, coupling, grid).min()
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(6), domain=pyo.Integers, bounds=(-2, 3))
    m.total = pyo.Constraint(expr=sum(int(weights[i]) * m.n[i] for i in m.n) == 17)
    m.size = pyo.Constraint(expr=sum(n**2 for n in m.n.values()) <= 20)
    m.cost = pyo.Objective(expr=sum(int(coupling[i, j]) * m.n[i] * m.n[j] for i in m.n for j in m.n))
    solve(solver, m, target=optimum + 0.5, max_evals=100_000)
    assert (objective(m), violation(m)) == (optimum, 0)


def test_assignment_against_enumeration(solver):
    flow, distance = np.random.default_rng(1).integers(0, 9, (2, 5, 5))
    places = range(5)
    optimum = min((flow * distance[np.ix_(p, p)]).sum() for p in itertools.permutations(places))
    m = pyo.ConcreteModel()
    m.at = pyo.Var(places, places, domain=pyo.Binary)
    m.placed = pyo.Constraint(places, rule=lambda m, i: sum(m.at[i, :]) == 1)
    m.filled = pyo.Constraint(places, rule=lambda m, p: sum(m.at[:, p]) == 1)
    m.cost = pyo.Objective(
        expr=sum(int(flow[i, j] * distance[p, q]) * m.at[i, p] * m.at[j, q] for i, p in m.at for j, q in m.at)
    )
    solve(solver, m, target=optimum + 0.5, max_evals=100_000)
    assert (objective(m), violation(m)) == (optimum, 0)


def test_an_unbounded_model_is_called_unbounded(solver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(0, 1))
    m.side = pyo.Constraint(expr=m.x >= m.y)
    m.profit = pyo.Objective(expr=m.x + m.y**2, sense=pyo.maximize)
    results = pyo.SolverFactory(solver).solve(m, options={"seed": 0}, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.unbounded


@pytest.mark.parametrize("polish", [True, False])
def test_a_narrow_well_in_a_wide_range(solver, polish):
    """The well takes up about a ten-millionth of each range."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(1e-3, 1e8), initialize=1e7)
    m.depth = pyo.Objective(expr=-pyo.exp(-(pyo.log(m.x[1] / 3) ** 2) - pyo.log(m.x[2] / 8) ** 2))
    solve(solver, m, polish=polish, target=-0.9999, max_evals=200_000)
    assert (m.x[1].value, m.x[2].value) == pytest.approx((3, 8), rel=0.011)


def test_equalities_hold_without_a_local_solver_once_they_are_eliminated(solver):
    def run(reduce):
        m = pyo.ConcreteModel()
        m.x, m.y, m.z = (pyo.Var(bounds=(0.1, 10)) for _ in range(3))
        m.first = pyo.Constraint(expr=m.x * m.y == 4)
        m.second = pyo.Constraint(expr=pyo.exp(m.z) == m.x + m.y)
        m.cost = pyo.Objective(expr=m.z)
        report = solve(solver, m, polish=False, reduce=reduce, max_evals=600)
        assert report.local_solves == 0
        return m

    reduced = run(reduce=True)
    assert violation(reduced) < 1e-12
    assert objective(reduced) == pytest.approx(math.log(4), abs=1e-3)
    assert violation(run(reduce=False)) > 1e-6


def test_elimination_keeps_both_roots_and_the_eliminated_bounds(solver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-10, 10), initialize=1), pyo.Var(bounds=(1, 9))
    m.square = pyo.Constraint(expr=m.y == m.x**2)
    m.cost = pyo.Objective(expr=0.1 * m.x - m.y)
    solve(solver, m, target=-9.2999, max_evals=50_000)
    assert (m.x.value, m.y.value) == pytest.approx((-3, 9), abs=1e-3)
    assert violation(m) <= 1e-6
