"""The solvers in the factory of pyomo.contrib.solver, and the names that are lent in both factories."""

import io
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pyomo.contrib import pyros
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoDualsError, NoOptimalSolutionError, NoReducedCostsError, NoSolutionError
from pytest import approx  # noqa: PT013

from pyomo_acp import InputError, OptionError, lend_name, report
from pyomo_acp.plugin.statuses import _STATUSES, _STRICT, _STRICT_LIMITS
from pyomo_acp.plugin.v2_results import _CONDITIONS
from pyomo_acp.solver_names import SOLVERS
from pyomo_acp.tools.ampl import _CODES

QUICK = {"seed": 1, "patience": 0.1}
LENIENT = {"raise_exception_on_nonoptimal_result": False}


def two_valleys():
    """The least is at x = -1.5, where the row has the dual 22.5. A local solver ends at x = 1."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3), initialize=1.2)
    m.row = pyo.Constraint(expr=m.x >= -1.5)
    m.obj = pyo.Objective(expr=3 * m.x**4 + 4 * m.x**3 - 12 * m.x**2)
    return m


@pytest.mark.parametrize("imports", ["pyomo_acp, pyomo.environ", "pyomo.environ, pyomo_acp"])
def test_every_solver_is_registered_without_loading_the_engine(python, imports):
    code = (
        f"import sys, {imports}; from pyomo.contrib.solver.common.factory import SolverFactory as new\n"
        f"print(all(new(name).available() and new(name).name == name for name in {list(SOLVERS)}))\n"
        "print('casadi' in sys.modules, type(pyomo.environ.SolverFactory('lares')).__name__)"
    )
    assert python("-c", code, env={**os.environ, "PYOMO_ACP_NO_HOOK": "1"}) == "True\nFalse Solver\n"


def test_the_pool_is_several_solutions():
    m = two_valleys()
    results = SolverFactory("lares").solve(m, solver_options=QUICK, load_solutions=False)
    loader = results.solution_loader
    assert (m.x.value, results.incumbent_objective) == (1.2, approx(-25.3125))
    assert results.objective_bound == report(results).bound <= results.incumbent_objective
    assert [loader.solution(k).get_vars()[m.x] for k in loader.get_solution_ids()] == approx([-1.5, 1])
    with loader.solution(1):
        loader.load_vars()
    assert (m.x.value, loader.get_vars([m.x])[m.x]) == approx((1, -1.5))
    assert loader.get_duals() == {m.row: approx(22.5)}
    with pytest.raises(InputError, match=r"ids are: \[0, 1\]"):
        loader.solution(2).load_vars()


def test_suffixes_and_what_has_no_multiplier():
    m = two_valleys()
    m.x.setub(0.5)
    m.x.value, m.unused, m.off = 0.4, pyo.Var(initialize=7), pyo.Constraint(expr=m.x <= 0)
    m.off.deactivate()
    for name in ("dual", "rc", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    loader = SolverFactory("acp_ipopt").solve(m).solution_loader
    assert (m.dual[m.row], m.rc[m.x], m.ipopt_zU_out[m.x]) == approx((0, -7.5, -7.5), abs=1e-5)
    assert loader.get_vars([m.unused])[m.unused] == 7
    with pytest.raises(NoDualsError, match="'off' has no dual"):
        loader.get_duals([m.off])
    with pytest.raises(NoReducedCostsError, match="'unused' has no reduced cost"):
        loader.get_reduced_costs([m.unused])


def test_a_point_that_no_local_solve_has_seen_is_feasible_and_has_no_duals():
    m = two_valleys()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    options = {"seed": 1, "polish": False, "max_evals": 50}
    results = SolverFactory("lares").solve(m, solver_options=options, **LENIENT)
    assert (results.solution_status, len(m.dual)) == (SolutionStatus.feasible, 0)
    with pytest.raises(NoDualsError):
        results.solution_loader.get_duals()
    strict = SolverFactory("lares").solve(m, solver_options=options | {"strict_status": True}, **LENIENT)
    assert strict.termination_condition == TerminationCondition.iterationLimit


def test_without_a_feasible_point():
    m = two_valleys()
    m.never = pyo.Constraint(expr=pyo.sin(m.x) + pyo.cos(m.x) >= 1.9)
    with pytest.raises(NoOptimalSolutionError, match="Most violated: 'never'"):
        SolverFactory("acp_ipopt").solve(m)
    assert m.x.value == 1.2
    results = SolverFactory("acp_ipopt").solve(m, **LENIENT)
    assert results.termination_condition == TerminationCondition.locallyInfeasible
    assert (results.solution_status, results.incumbent_objective) == (SolutionStatus.infeasible, None)
    assert m.x.value == approx(0.785, abs=1e-2)
    m.x.fix(0)
    with pytest.raises(NoSolutionError, match="'never' has no free variable"):
        SolverFactory("acp").solve(m, **LENIENT)


def test_the_config_gives_options_and_a_call_leaves_it_as_it_was(monkeypatch):
    from pyomo_acp.plugin import running

    seen, run = [], running.run
    monkeypatch.setattr(running, "run", lambda *given: seen.append(given[3].options) or run(*given))
    solver, log, m = SolverFactory("acp_ipopt", time_limit=50, solver_options={"seed": 3}), io.StringIO(), two_valleys()
    results = solver.solve(m, rel_gap=0.02, threads=1, tee=log, solver_options={"feas_tol": 1e-5}, decisions=m.x)
    with ThreadPoolExecutor(1) as executor:
        pickle.loads(pickle.dumps(solver)).solve(m, solver_options={"workers": executor})
    assert [(each.time_limit, each.seed, each.gap, each.feas_tol, each.workers) for each in seen] == [
        *((50, 3, 0.02, 1e-5, 1), (50, 3, None, 1e-6, executor))
    ]
    assert "EXIT: optimal" in results.solver_log == log.getvalue()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"options": {"seed": 1}}, "Pass options in solver_options"),
        ({"solver_options": {"sead": 1}}, "Did you mean 'seed'"),
        ({"time_limit": -1}, "time_limit"),
        ({"abs_gap": 0.1}, "Use rel_gap"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(OptionError, match=message):
        SolverFactory("acp").solve(two_valleys(), **keywords)


def test_every_condition_has_its_word_in_the_other_front_ends():
    conditions = {*(each.condition for each in _STATUSES.values()), *_STRICT.values(), *_STRICT_LIMITS.values()}
    assert conditions <= set(_CONDITIONS)
    assert set(map(str, conditions)) <= set(_CODES)


def entries():
    factories = {"old": pyo.SolverFactory, "new": SolverFactory}
    return {(key, name): (each.get_class(name), each.doc(name)) for key, each in factories.items() for name in each}


@pytest.mark.parametrize(
    ("name", "lent"),
    [
        ("ipopt", {("old", "ipopt"), ("old", "ipopt_v2"), ("new", "ipopt")}),
        ("ipopt_v2", {("old", "ipopt_v2"), ("new", "ipopt"), ("new", "ipopt_v2")}),
        ("baron", {("old", "baron"), ("new", "baron")}),
    ],
)
def test_a_name_is_lent_as_a_class_in_both_factories_and_given_back(name, lent):
    before = entries()
    with lend_name("lares", name, QUICK):
        during = entries()
        assert {key for key in during if during[key] != before.get(key)} == lent
        for key in lent:
            m, solver = two_valleys(), {"old": pyo.SolverFactory, "new": SolverFactory}[key[0]](key[1])
            assert isinstance(solver, during[key][0])
            assert report(pickle.loads(pickle.dumps(solver)).solve(m)).seed == 1
            assert m.x.value == approx(-1.5)
    assert entries() == before


def test_a_lent_name_takes_what_idaes_and_the_users_of_ipopt_v2_give_it():
    m = two_valleys()
    with lend_name("acp_ipopt", options={"seed": 1}):
        solver = pyo.SolverFactory("ipopt_v2", options={"tol": 1e-6}, writer_config={"scale_model": True})
    solver.config.writer_config["linear_presolve"] = False
    solver.config.load_solutions = False
    assert (report(solver.solve(m, solver_options={"seed": 2})).seed, m.x.value) == (2, 1.2)
    solver.config.solver_options["max_iter"] = 1
    assert solver.solve(m, writer_config={}).solver.termination_condition == "maxIterations"
    with pytest.raises(NoOptimalSolutionError, match="Maximum_Iterations"):
        solver.solve(m, raise_exception_on_nonoptimal_result=True)


def test_our_own_names_take_the_writer_config_that_idaes_sets_and_no_other_config():
    solver = pyo.SolverFactory("acp_ipopt")
    solver.config.writer_config["linear_presolve"] = True
    pyo.assert_optimal_termination(solver.solve(two_valleys()))
    with pytest.raises(ValueError, match="time_limit"):
        solver.config.time_limit = 1


def test_pyros_passes_on_its_time_limit(caplog):
    m = pyo.ConcreteModel()
    m.q, m.x = pyo.Param(initialize=2, mutable=True), pyo.Var(bounds=(0, 10), initialize=1)
    m.limit = pyo.Constraint(expr=m.q * m.x <= 6)
    m.cost = pyo.Objective(expr=(m.x - 5) ** 2)
    with lend_name("acp", options=QUICK):
        solver = pyo.SolverFactory("ipopt")
        pyo.SolverFactory("pyros").solve(m, [m.x], [], [m.q], pyros.BoxSet([(1, 3)]), solver, solver, time_limit=300)
    assert m.x.value == approx(2, abs=1e-4)
    assert "not adjusted" not in caplog.text
