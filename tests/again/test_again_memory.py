"""What a solver object keeps between solves, and what it must not."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pyomo.environ as pyo
import pytest
from again_models import continuous, discrete
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_acp import BlackBox, report
from pyomo_acp.interface import memory
from pyomo_acp.presolve import scaling
from pyomo_acp.subsolvers.nlp import derivatives


def wells():
    """Two valleys, near -1 and 1. The left one is lower while p is positive."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=0.1, mutable=True)
    m.x = pyo.Var(bounds=(-2, 2), initialize=1)
    m.cost = pyo.Objective(expr=(m.x**2 - 1) ** 2 + m.p * m.x)
    return m


@pytest.mark.parametrize(("name", "options"), [("acp_ipopt", {}), ("acp_ipopt", {"seed": 1}), ("acp", {"seed": 1})])
def test_new_numbers_need_no_reading_and_no_derivatives(name, options, monkeypatch):
    m, solver = continuous(), pyo.SolverFactory(name, options={"max_evals": 300, **options})
    for level in (0.6, 0.7):
        m.p[0] = level
        solver.solve(m)
    m.p[0], m.p[2], m.cap, m.x[0].ub = 0.8, 0, 2.5, 3.5
    m.w.fix(1)
    expected = report(pyo.SolverFactory("acp_ipopt").solve(m, load_solutions=False)).objective
    for module, builder in [
        (memory, "read_for_refreshing"),
        (scaling, "_build_scaled"),
        (derivatives, "differentiate"),
        (derivatives, "to_casadi"),
    ]:
        monkeypatch.delattr(module, builder)
    assert report(solver.solve(m)).objective == pytest.approx(expected)


def test_what_shapes_the_reading_is_noticed(capsys):
    m, solver = continuous(), pyo.SolverFactory("acp_ipopt")
    for keywords in ({}, {"decisions": m.x}, {"options": {"feas_tol": 1e-5}}, {}):
        for is_the_same in (False, True):
            solver.solve(m, tee=True, **keywords)
            assert ("not read again" in capsys.readouterr().out) == is_the_same
    solver.solve(m, decisions=m.x, options={"stages": 1})
    assert m.x[0].value == pytest.approx(m.x[3].value)


def test_a_param_of_zero_removes_an_undefined_term_and_another_value_brings_it_back():
    m, solver = wells(), pyo.SolverFactory("acp_ipopt")
    m.cost.expr += m.p * pyo.log(m.x - 3)
    outcomes = []
    for m.p in (0, 0.1, 0):
        outcomes.append(report(solver.solve(m)).feasible)
    assert outcomes == [True, False, True]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda m: m.w.set_value(None), "'w' is fixed but has no value"),
        (lambda m: m.p[0].set_value("1"), "Give it a real number"),
        (lambda m: m.p[0].clear(), "has no value"),
        (lambda m: m.cap.set_value(float("nan")), "bad bound"),
        (lambda m: m.mix.set_value(None), "has not been given an expression"),
    ],
)
def test_a_change_for_the_worse_is_refused_by_name(change, complaint):
    m, solver = continuous(), pyo.SolverFactory("acp_ipopt")
    solver.solve(m)
    change(m)
    with pytest.raises(ValueError, match=complaint):
        solver.solve(m)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.w.setub(0.1),
        lambda m: m.p[4].set_value(-0.9),
        lambda m: m.cap.set_value(0.1),
        lambda m: m.p[2].set_value(9),
    ],
)
def test_numbers_that_contradict_each_other_are_noticed(change):
    m, solver = continuous(), pyo.SolverFactory("acp_ipopt")
    solver.solve(m)
    change(m)
    assert solver.solve(m).solver.message.startswith("The model is infeasible.")


def test_a_domain_that_changes_in_place_is_noticed():
    m, solver = wells(), pyo.SolverFactory("acp", options={"max_evals": 200})
    m.allowed = pyo.Set(initialize=[0, 1])
    m.x.domain = m.allowed
    solver.solve(m)
    m.allowed.add(-1)
    solver.solve(m)
    assert m.x.value == -1


def test_a_black_box_whose_data_has_changed_is_asked_again():
    m, solver, data = wells(), pyo.SolverFactory("acp_ipopt"), {}
    m.box = BlackBox(lambda x: {"miss": (x - data["aim"]) ** 2}, [m.x], ["miss"])
    m.cost.expr = m.box["miss"]
    for data["aim"] in (0.5, -0.5):
        solver.solve(m)
        assert m.x.value == pytest.approx(data["aim"], abs=1e-3)


def test_a_block_follows_what_is_around_it():
    m, solver = wells(), pyo.SolverFactory("acp_ipopt")
    m.part = pyo.Block()
    m.part.square = pyo.Constraint(expr=m.x**2 == m.p)
    for m.p in (0.25, 0.36):
        solver.solve(m.part)
    assert m.x.value == pytest.approx(0.6)
    x = m.x
    m.del_component(x)
    m.renamed = x
    assert list(solver.solve(m.part, load_solutions=False).solution.variable) == ["renamed"]


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_a_local_solve_continues_unless_the_start_was_moved(factory):
    m, solver = wells(), factory("acp_ipopt")
    solver.solve(m)
    m.p = 0.2
    continued = report(solver.solve(m)).evaluations
    assert m.x.value > 0
    m.x = -1.5
    assert report(solver.solve(m)).evaluations > continued
    assert m.x.value < 0


def test_a_trace_stays_accurate_while_a_sweep_takes_it_through_many_sizes():
    m, solver = wells(), pyo.SolverFactory("acp_ipopt")
    m.trace = pyo.Var(bounds=(0, None))
    m.equilibrium = pyo.Constraint(expr=m.trace == m.p * m.x**2)
    for m.p in np.geomspace(1, 1e-12, 19):
        assert pyo.check_optimal_termination(solver.solve(m))
        assert m.trace.value == pytest.approx(pyo.value(m.p * m.x**2), rel=1e-4, abs=0)


def test_a_continued_solve_gives_the_multipliers_of_a_new_one():
    m, solver = continuous(), pyo.SolverFactory("acp_ipopt")
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    solver.solve(m)
    m.p[1], m.cap = 0.9, 0.6
    found = []
    for each in (solver, pyo.SolverFactory("acp_ipopt")):
        each.solve(m)
        found.append([m.dual[m.total], m.dual[m.band], m.rc[m.z], *(x.value for x in m.x.values())])
    assert abs(found[0][0]) > 0.1
    assert found[0] == pytest.approx(found[1], abs=1e-5)


@pytest.mark.parametrize("has_seed", [False, True])
def test_a_search_starts_from_its_last_pool_unless_it_has_a_seed(has_seed):
    m, solver = wells(), pyo.SolverFactory("lares")
    assert len(report(solver.solve(m, options={"seed": 1, "patience": 0.1})).pool) == 2
    m.p = -0.1
    m.cut = pyo.Constraint(expr=m.x <= 1.5)
    found = report(solver.solve(m, options={"target": -0.1, **({"seed": 1} if has_seed else {})}))
    assert m.x.value > 0
    assert (found.history[-1].found_by == "last solve") != has_seed


def test_a_checkpointed_run_owes_nothing_to_earlier_solves(tmp_path):
    m, solver = wells(), pyo.SolverFactory("lares", options={"max_evals": 300})
    solver.solve(m)
    m.p = -0.1
    found = report(solver.solve(m, options={"checkpoint": tmp_path / "run"}, load_solutions=False))
    repeated = report(pyo.SolverFactory("lares").solve(m, options={"max_evals": 300, "seed": found.seed}))
    assert [step[::2] for step in found.history] == [step[::2] for step in repeated.history]


def test_a_trajectory_follows_the_new_initial_state():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("acp_ipopt")
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4, ncp=3)
    trajectories = {}
    for first in (1, 2, 3):
        m.x[0].fix(first)
        trajectories[first] = report(solver.solve(m)).trajectory
    for first, trajectory in trajectories.items():
        assert trajectory.values(m.x, [0, 0.4]) == pytest.approx(first * np.exp([0, -0.4]), rel=1e-4)


@pytest.mark.parametrize("build", [continuous, discrete])
def test_the_solver_lets_a_model_die(build):
    m, solver = build(), pyo.SolverFactory("acp", options={"max_evals": 100})
    m.limits = pyo.Constraint(range(2), rule=lambda block, k, whole=m: whole.x[k] <= 3)
    for _ in range(2):
        solver.solve(m)
    parts = [weakref.ref(each) for each in (m, m.x[0], m.total)]
    del m
    gc.collect()
    gc.collect()  # the first frees the model, and that lets go of its parts
    assert [part() for part in parts] == [None] * 3


def test_the_model_is_left_as_found_and_the_solver_can_be_copied():
    m, solver = wells(), pyo.SolverFactory("acp_ipopt", options={"max_evals": 500})
    before = pickle.dumps(m)
    for _ in range(2):
        expected = report(solver.solve(m, load_solutions=False)).objective
    assert pickle.dumps(m) == before
    for copied in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert copied.options["max_evals"] == 500
        assert report(copied.solve(m, load_solutions=False)).objective == expected
