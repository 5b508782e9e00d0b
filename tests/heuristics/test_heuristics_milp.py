"""The heuristics that work on the linear relaxation, each with no engine around it."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from contexts import KNAPSACK, best_after, context_of, knapsack

from pyomo_acp.heuristics.assignments import Assignments
from pyomo_acp.heuristics.cover_hopping import CoverHopping
from pyomo_acp.heuristics.local_branching import LocalBranching
from pyomo_acp.heuristics.mutation import Mutation
from pyomo_acp.heuristics.obbt import Obbt
from pyomo_acp.heuristics.outer_approximation import OuterApproximation
from pyomo_acp.heuristics.repair import Repair
from pyomo_acp.heuristics.rins import Rins
from pyomo_acp.heuristics.undercover import Undercover
from pyomo_acp.runtime.budget import Stop


def pooling():
    """Haverly's first problem. Its least cost is -400, and it has a local one of -100."""
    m = pyo.ConcreteModel()
    m.flow, m.sulphur = pyo.Var(range(6), bounds=(0, 300)), pyo.Var(bounds=(1, 3))
    a, b, px, py, cx, cy = m.flow.values()
    m.cost = pyo.Objective(expr=6 * a + 16 * b + 10 * (cx + cy) - 9 * (px + cx) - 15 * (py + cy))
    m.rows = pyo.ConstraintList()
    for row in (a + b == px + py, 3 * a + b == m.sulphur * px + m.sulphur * py, px + cx <= 100, py + cy <= 200):
        m.rows.add(row)
    m.rows.add(m.sulphur * px + 2 * cx <= 2.5 * (px + cx))
    m.rows.add(m.sulphur * py + 2 * cy <= 1.5 * (py + cy))
    return m


def ripples():
    """The relaxation knows nothing of the sine, which rules out most assignments."""
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(4), domain=pyo.Binary)
    m.size = pyo.Expression(expr=sum(2**k * m.take[k] for k in range(4)))
    m.ripple, m.cost = pyo.Constraint(expr=pyo.sin(m.size) <= -0.9), pyo.Objective(expr=-m.size)
    return m


@pytest.mark.parametrize("heuristic", [Mutation, Rins, LocalBranching])
def test_a_neighbourhood_leads_from_the_empty_knapsack_to_the_best(heuristic):
    context = context_of(knapsack(), at=[0] * 7)
    assert best_after(heuristic(context), 40).objective == pytest.approx(KNAPSACK)


def test_outer_approximation_proves_a_convex_problem():
    m = knapsack()
    m.cost.expr += (m.filler - 3) ** 2
    context, plain = context_of(m), knapsack()
    plain.cost.expr += (plain.filler - 3) ** 2
    costs = []
    for takes in itertools.product((0, 1), repeat=6):
        plain.take.set_values(dict(enumerate(takes)))
        plain.filler.value = 0
        plain.filler.value = np.clip(plain.room.uslack(), 0, 3.5)
        costs += [pyo.value(plain.cost)] if plain.room.uslack() >= 0 else []
    assert best_after(OuterApproximation(context), 10).objective == pytest.approx(min(costs))
    assert context.incumbent.stop is Stop.PROVED


def test_assignments_are_excluded_until_the_best_feasible_one_comes():
    assert best_after(Assignments(context_of(ripples())), 40).objective == -11


def test_repair_finds_a_feasible_assignment():
    context = context_of(ripples())
    context.incumbent.offer(context.kind.local.evaluate(np.ones(4)), "given")
    assert best_after(Repair(context), 60).objective in (-5, -11)


def test_undercover_finds_the_global_blend():
    assert best_after(Undercover(context_of(pooling())), 30).objective == pytest.approx(-400)


def test_cover_hopping_finds_the_global_blend():
    (heuristic,) = CoverHopping.instances(context_of(pooling()))
    assert best_after(heuristic, 30).objective == pytest.approx(-400)


def test_bound_tightening_closes_the_gap_that_mccormick_leaves():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 4)), pyo.Var(bounds=(1, 4))
    m.limit, m.cost = pyo.Constraint(expr=m.x * m.y <= 6), pyo.Objective(expr=-2 * m.x - m.y)
    context = context_of(m, at=[4, 1.5])
    best_after(Obbt(context), 30)
    assert context.incumbent.bound == pytest.approx(-9.5, rel=1e-4)
    assert context.incumbent.stop is Stop.PROVED
