"""The relaxation cuts off no feasible point, and knows which models are convex."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from benchmarks.sampled import Sampled
from pyomo_acp.presolve.fbbt import Propagator
from pyomo_acp.problem.linear import LinearProgram, Rows
from pyomo_acp.read.model import read_model
from pyomo_acp.relaxation.cover import confined
from pyomo_acp.relaxation.relaxation import LinearRelaxation
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.subsolvers.highs import LEAN, LinearSolve, LinearSolves, Status


def relaxation_of(model):
    problem = read_model(model, Budget(), 1e-6).problem
    return LinearRelaxation(problem, Propagator(problem, Budget()), Budget())


def solved(program):
    solve = LinearSolve(program, {"mip_rel_gap": 0.0}, Dispatcher(Budget()))
    solve.advance()
    return solve


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_no_round_of_tangents_lifts_the_bound_above_a_dense_grid(first):
    bounded = 0
    for seed in range(first, first + 50):
        instance = Sampled(seed)
        if instance.least == np.inf:
            continue
        linear = relaxation_of(instance.model)
        for _ in range(3):
            solve = solved(linear.program(linear.root))
            assert solve.status is not Status.INFEASIBLE, seed
            assert not instance.is_refuted(solve.bound), seed
            if solve.values is None:
                break
            linear.cuts.separate(solve.values)
        bounded += np.isfinite(solve.bound)
    assert bounded > 20


def box():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(1, 4)), pyo.Var(bounds=(1, 4)), pyo.Var(bounds=(-2, 2))
    m.b = pyo.Var(domain=pyo.Binary)
    return m


@pytest.mark.parametrize(
    ("cost", "is_convex"),
    [
        (lambda m: m.x**2 + m.x * m.z + m.z**2, True),
        (lambda m: m.x**2 + 3 * m.x * m.z + m.z**2, False),
        (lambda m: pyo.exp(m.x - m.y) - pyo.log(m.x + m.y), True),
        (lambda m: pyo.log(m.x), False),
        (lambda m: m.x * pyo.log(m.x) + 1 / m.y - m.x / (2 + m.x), True),
        (lambda m: pyo.sqrt((m.x - 2) ** 2 + m.z**2), True),
        (lambda m: m.z**2 / m.x - m.x**0.4 * m.y**0.5 + 1 / (m.x * m.y), True),
        (lambda m: -(m.x**0.7) * m.y**0.5, False),
        (lambda m: m.b * m.x - abs(m.z), True),
        (lambda m: m.x * pyo.exp(m.y / m.x), True),
        (lambda m: m.z**3, False),
        (lambda m: m.x * m.y, False),
    ],
)
def test_convexity(cost, is_convex):
    m = box()
    m.cost = pyo.Objective(expr=cost(m))
    assert relaxation_of(m).is_convex == is_convex


def test_mccormick_gives_the_known_bound_and_a_fixed_cover_makes_it_exact():
    m = box()
    m.limit, m.cost = pyo.Constraint(expr=m.x + m.y <= 5), pyo.Objective(expr=-m.x * m.y)
    linear = relaxation_of(m)
    assert solved(linear.program(linear.root)).bound == pytest.approx(-8.5)
    fixed = confined(linear.root, linear.covers.narrow, linear.lifted(np.array([2.5, 2.5])), 0.0)
    assert solved(linear.program(fixed)).bound == pytest.approx(-6.25)


def test_a_root_in_a_disjunct_that_is_off_does_not_restrict_its_argument():
    m = box()
    m.either, m.cost = Disjunction(expr=[[pyo.sqrt(m.z) >= 1], [m.z <= -1]]), pyo.Objective(expr=m.z)
    linear = relaxation_of(m)
    assert solved(linear.program(linear.root)).bound == pytest.approx(-2)


def test_wrong_duals_still_give_a_true_bound():
    rows = Rows.of_forms([{0: 1.0, 1: 2.0}], 2.0, np.inf)
    program = LinearProgram(np.ones(2), np.zeros(2), np.full(2, 3.0), np.zeros(2, dtype=bool), rows)
    bounds = [program.bound_from(np.array([dual])) for dual in (-1.0, 0.2, 0.5, 0.9)]
    assert bounds == pytest.approx([0.0, 0.4, 1.0, -0.6])


def test_a_paused_solve_is_resumed_from_its_state():
    random = np.random.default_rng(0)
    weights = random.integers(20, 100, (5, 30)).astype(float)
    rows = Rows.of_forms([dict(enumerate(row)) for row in weights], -np.inf, weights.sum(axis=1) / 2)
    program = LinearProgram(
        -weights.sum(axis=0) - 30 * random.random(30), np.zeros(30), np.ones(30), np.ones(30, bool), rows
    )
    solves = LinearSolves(Dispatcher(Budget()))
    first = solves.begin(program, LEAN)
    first.advance(2e7)
    second = solves.restored(first.state())
    for solve in (first, second):
        solve.advance(2e7)
    solves.close()
    assert first.nodes == second.nodes
    assert first.work == second.work > 4e7
    assert first.values.tolist() == second.values.tolist()
