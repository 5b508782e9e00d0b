"""Linear models, proved bounds, the option gap, and when a run without a proof stops."""

import logging
import math
import threading

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_acp
from benchmarks.enumerated import Instance
from benchmarks.sampled import Sampled
from models import batch_plant
from pyomo_acp import report
from pyomo_acp.subsolvers import scip


def blend():
    """The optimum is 36 + 5 at (2, 6), with duals 0, 1.5 and 1."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.rows = pyo.ConstraintList()
    for row in (m.x <= 4, 2 * m.y <= 12, 3 * m.x + 2 * m.y <= 18):
        m.rows.add(row)
    m.profit = pyo.Objective(expr=3 * m.x + 5 * m.y + 5, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def camel():
    """The six-hump camel, whose least value is -1.0316285."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-3, 3)), pyo.Var(bounds=(-2, 2))
    m.cost = pyo.Objective(expr=(4 - 2.1 * m.x**2 + m.x**4 / 3) * m.x**2 + m.x * m.y + (4 * m.y**2 - 4) * m.y**2)
    return m


@pytest.mark.parametrize("solver", ["acp", "lares"])
def test_an_lp_is_solved_with_duals_and_a_proof(solve, solver):
    m = blend()
    results = solve(m, solver, {"strict_status": True})
    found = report(results)
    assert results.solver.termination_condition == pyo.TerminationCondition.globallyOptimal
    assert (found.stop, found.history[-1].found_by, found.local_solves) == ("proved", "HiGHS", 0)
    assert [found.objective, found.bound, results.problem.upper_bound] == pytest.approx([41] * 3)
    assert [m.dual[row] for row in m.rows.values()] == pytest.approx([0, 1.5, 1])


def test_a_milp_has_the_duals_of_its_fixed_integers(solve):
    m = blend()
    m.y.domain = pyo.NonNegativeIntegers
    m.rows[2].set_value(2 * m.y <= 11)
    found = report(solve(m))
    assert (found.stop, m.y.value) == ("proved", 5)
    assert [found.objective, m.dual[m.rows[3]]] == pytest.approx([38, 1])


@pytest.mark.parametrize("bend", [0, 1])
def test_parallel_rows_that_contradict_each_other_are_not_unbounded(solve, bend):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, 1))
    m.above, m.below = pyo.Constraint(expr=m.y >= m.x), pyo.Constraint(expr=m.y <= m.x - 1)
    m.cost = pyo.Objective(expr=m.y + bend * m.z**2)
    results = solve(m, options={"strict_status": True, "patience": 1})
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert (report(results).stop, report(results).bound) == ("proved", math.inf)


def test_an_unbounded_lp(solve):
    m = blend()
    m.rows.deactivate()
    m.row = pyo.Constraint(expr=m.x <= m.y)
    assert solve(m).solver.termination_condition == pyo.TerminationCondition.unbounded


def test_rows_that_meet_within_the_tolerance_are_not_proved_infeasible(solve):
    m = blend()
    m.rows.add(3 * m.x + 2 * m.y >= 18.001)
    assert report(solve(m, options={"feas_tol": 1e-2})).feasible


def test_a_contradiction_found_while_reading_has_the_bound_of_its_sense(solve):
    m = blend()
    m.x.setub(-1)
    assert (report(solve(m)).stop, report(solve(m)).bound) == ("proved", -math.inf)


def test_a_convex_minlp_is_proved(solve):
    m = pyo.ConcreteModel()
    m.n, m.x = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, 20)), pyo.Var(bounds=(0, 9))
    m.disc = pyo.Constraint(expr=m.n[0] ** 2 + m.n[0] * m.n[1] + m.n[1] ** 2 + m.x <= 150)
    m.cost = pyo.Objective(expr=-3 * m.n[0] - 2 * m.n[1] - pyo.log(1 + m.x))
    rooms = {(a, b): 150 - a * a - a * b - b * b for a in range(21) for b in range(21)}
    best = min(-3 * a - 2 * b - math.log(1 + min(room, 9)) for (a, b), room in rooms.items() if room >= 0)
    found = report(solve(m, options={"patience": 1}))
    assert (found.stop, found.objective) == ("proved", pytest.approx(best))
    assert best - 1e-4 * abs(best) <= found.bound <= best + 1e-6


def test_asking_for_a_pool_keeps_the_search_going_after_the_proof(solve):
    m = blend()
    m.x.domain = m.y.domain = pyo.NonNegativeIntegers
    found = report(solve(m, options={"pool_size": 3, "patience": 0.3}))
    assert found.stop == "proved"
    assert [each.objective for each in found.pool] == pytest.approx([41, 38, 37], abs=1)
    assert found.objective == 41


def test_a_bound_without_a_proof_gives_the_gap(solve):
    results = solve(camel(), options={"patience": 1})
    found = report(results)
    assert found.stop == "stalled"
    assert -math.inf < found.bound == results.problem.lower_bound < -1.04
    assert found.gap == pytest.approx((found.objective - found.bound) / 1.0316285)


def test_gap_goes_on_with_scip(solve):
    pytest.importorskip("pyscipopt")
    found = report(solve(camel(), options={"EpsR": 1e-3}))
    assert found.stop == "proved"
    assert -1.0316285 * (1 + 1e-3) <= found.bound <= -1.031628


def test_gap_without_scip_warns_once_and_names_the_extra(solve, monkeypatch, caplog):
    monkeypatch.setattr(scip, "is_installed", lambda: False)
    with caplog.at_level(logging.WARNING):
        found = report(solve(camel(), options={"gap": 1e-3}))
    assert (found.stop, caplog.text.count("extra 'proof'")) == ("stalled", 1)


@pytest.mark.parametrize("gap", [None, 1e-4])
def test_no_bound_on_random_models_is_false(solve, gap):
    proved = 0
    for instance in [*map(Instance, range(20)), *map(Sampled, range(20))]:
        found = report(solve(instance.model, "acp", {"gap": gap, "time_limit": 2}))
        assert not instance.is_refuted(found.bound)
        proved += found.stop == "proved"
    assert proved >= 8


def test_a_black_box_has_no_bound_and_says_so(solve):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0, 3)), pyo.ExternalFunction(lambda x: (x - 1) ** 2)
    m.cost = pyo.Objective(expr=m.f(m.x))
    results = solve(m, options={"max_evals": 30})
    assert (report(results).bound, report(results).gap) == (-math.inf, math.inf)
    assert "has no bound" in results.solver.message


@pytest.mark.parametrize("is_convex", [True, False])
def test_gdpopt_lbb_is_right_or_warned(caplog, is_convex):
    m = camel()
    m.first = Disjunction(expr=[[m.x >= 2], [m.x >= -1]])
    m.second = Disjunction(expr=[[m.y >= 1.5], [m.y >= -1]])
    if is_convex:
        m.cost.expr = (m.x + 2) ** 2 + (m.y + 2) ** 2
    pyo.SolverFactory("gdpopt.lbb").solve(m, minlp_solver="acp", minlp_solver_args={"options": {"seed": 1}})
    assert ("GDPopt's lbb" in caplog.text) != is_convex
    assert not is_convex or pyo.value(m.cost) == pytest.approx(2, abs=1e-4)


def test_a_square_system_ends_after_a_few_starts_agree(solve):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(-5, 5))
    m.first = pyo.Constraint(expr=m.x + 0.3 * pyo.sin(m.y) + 0.1 * pyo.tanh(m.x) == 1)
    m.second = pyo.Constraint(expr=m.y + 0.3 * pyo.cos(m.x) + 0.1 * pyo.tanh(m.y) == 2)
    m.cost = pyo.Objective(expr=m.x * m.y)
    found = report(solve(m, options={"patience": 1}))
    assert found.feasible
    assert found.local_solves < 30


def test_a_run_leaves_no_thread_and_does_not_fix_the_threads_of_the_users_highs(solve):
    solve(batch_plant.build(6), "acp", {"max_evals": 20_000})
    solve(blend())
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("HiGHS")]
    highs = highspy.Highs()
    highs.resetGlobalScheduler(True)
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 2)
    highs.addVars(1, np.zeros(1), np.ones(1))
    assert highs.run() == highspy.HighsStatus.kOk
    assert pyomo_acp.report(solve(blend())).history[-1].found_by == "HiGHS"
    highs.resetGlobalScheduler(True)
