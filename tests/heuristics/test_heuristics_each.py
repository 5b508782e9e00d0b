"""Each heuristic alone, on a problem whose optimum is known."""

import numpy as np
import pyomo.environ as pyo
import pytest
from contexts import KNAPSACK, best_after, context_of, knapsack, wells

import pyomo_acp
from pyomo_acp.heuristics.basin_hopping import BasinHopping
from pyomo_acp.heuristics.branch_and_bound import BranchAndBound
from pyomo_acp.heuristics.diving import dive
from pyomo_acp.heuristics.lns import Lns
from pyomo_acp.heuristics.multistart import Multistart
from pyomo_acp.heuristics.one_opt import OneOpt
from pyomo_acp.heuristics.pseudocosts import Pseudocosts
from pyomo_acp.heuristics.surrogate_branching import SurrogateBranching
from pyomo_acp.heuristics.tree import Tree
from pyomo_acp.presolve.fbbt import Ranges

EMPTY = [0] * 7


def boxed():
    m = pyo.ConcreteModel()
    m.n, m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 20)), pyo.Var(bounds=(0, 5))
    m.box = pyomo_acp.BlackBox(lambda n, x: {"f": (n - 13) ** 2 + (x - 2) ** 2}, inputs=[m.n, m.x], outputs=["f"])
    m.cost = pyo.Objective(expr=m.box["f"])
    return m


@pytest.mark.parametrize(
    ("build", "options", "expected"),
    [
        (wells, {}, {Multistart, BasinHopping}),
        (knapsack, {}, {Multistart, BasinHopping, OneOpt, Lns, BranchAndBound}),
        (knapsack, {"polish": False}, {Multistart}),
        (boxed, {}, {Multistart, BasinHopping, OneOpt, SurrogateBranching}),
    ],
)
def test_which_apply(build, options, expected):
    context, every = context_of(build(), **options), {Multistart, BasinHopping, OneOpt, Lns, BranchAndBound}
    assert {each for each in every | {SurrogateBranching} if each.applies(context)} == expected


def test_multistart_finds_the_lowest_well_with_no_local_solve():
    context = context_of(wells(), polish=False)
    (heuristic,) = Multistart.instances(context)
    assert best_after(heuristic, 30).point == pytest.approx([2], abs=1e-2)
    assert (context.kind.local.solves, context.incumbent.history[-1].found_by) == (0, "lares")


def test_basin_hopping_solves_from_every_trial():
    context = context_of(wells(), "acp")
    heuristics = BasinHopping.instances(context)
    assert [each.found_by for each in heuristics] == ["lares", "iga", "affeda", "pham"]
    best = best_after(heuristics[0], 60)
    assert (best.converged, best.objective) == (True, pytest.approx(0, abs=1e-9))
    assert context.kind.local.solves > 50


def test_one_opt_walks_to_a_point_that_no_single_move_improves_and_then_rests():
    m = pyo.ConcreteModel()
    m.n, m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 9)), pyo.Var()
    m.cost = pyo.Objective(expr=(m.n - 6.2) ** 2 + (m.x - m.n) ** 2)
    heuristic = OneOpt(context_of(m, at=[1, 0]))
    assert best_after(heuristic, 40).point == pytest.approx([6, 6])
    assert heuristic.is_idle


@pytest.mark.parametrize("at", [EMPTY, None])
def test_lns_fills_the_knapsack_from_a_poor_point_or_from_none(at):
    assert best_after(Lns(context_of(knapsack(), at=at)), 150).objective == pytest.approx(KNAPSACK)


def test_branch_and_bound_ends_at_the_optimum_without_trying_every_choice():
    context = context_of(knapsack())
    heuristic = BranchAndBound(context)
    assert best_after(heuristic, 200).objective == pytest.approx(KNAPSACK)
    assert heuristic.is_idle
    assert context.kind.local.solves < 2**6


def test_surrogate_branching_jumps_to_the_best_integer():
    context = context_of(boxed(), at=[3, 1, 0])
    best = best_after(SurrogateBranching(context), 1)
    assert best.point[:2] == pytest.approx([13, 2], abs=1e-2)
    assert context.budget.evaluations < 60


def test_a_dive_ends_at_a_feasible_point_with_whole_numbers():
    found = dive(context_of(knapsack()), np.ones(7), "dive", None)
    assert found.violation <= 1e-6
    assert not (found.point[:6] % 1).any()


def search_through(context, lower, upper):
    tree = Tree(context, Ranges(np.array(lower, dtype=float), np.array(upper, dtype=float)), context.kind.start, "tree")
    while not tree.is_finished:
        tree.step()
    return tree


def test_a_tree_keeps_to_its_box():
    context = context_of(knapsack())
    search_through(context, EMPTY, [0, 1, 0, 1, 0, 1, 14])
    assert context.incumbent.best.point == pytest.approx([0, 1, 0, 1, 0, 1, 5], abs=1e-6)


def test_a_tree_whose_box_breaks_the_rows_ends_at_its_root():
    context = context_of(knapsack())
    assert search_through(context, [1, 1, 1, 0, 0, 0, 0], [1] * 6 + [14]).nodes == 1
    assert (context.incumbent.best, context.budget.evaluations) == (None, 0)


def test_a_good_incumbent_prunes_the_tree():
    blind, informed = context_of(knapsack()), context_of(knapsack(), at=[1, 0, 1, 1, 0, 0, 0])
    assert informed.incumbent.best.objective == pytest.approx(KNAPSACK)
    box = EMPTY, [1] * 6 + [14]
    assert search_through(informed, *box).nodes <= search_through(blind, *box).nodes
    assert len(informed.incumbent.history) == 1


def test_pseudocosts_favour_the_variable_that_has_cost_most():
    costs = Pseudocosts(3)
    for shift in (-0.5, 0.5):
        costs.note(0, shift, 1.0)
        costs.note(1, shift, 9.0)
    cheap, dear, unknown = costs.scores(np.arange(3), np.full(3, 0.5))
    assert cheap < unknown < dear
