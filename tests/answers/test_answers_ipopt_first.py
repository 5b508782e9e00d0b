"""What Ipopt would do from the user's start comes first, and a good point from simulation survives the finish."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_acp
from benchmarks.rescalable import Rescalable
from pyomo_acp.problem.problem import LocalResult
from pyomo_acp.subsolvers.nlp.interior import InteriorPoint


def tanks(count=4):
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 2)), pyo.RangeSet(count)
    m.feed, m.c = pyo.Var(m.t, bounds=(0, 5), initialize=1), pyo.Var(m.k, m.t, initialize=0.5)
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.c[:, 0].fix(0.2)

    @m.Constraint(m.k, m.t)
    def balance(m, k, t):
        return m.dc[k, t] == 5 * ((m.c[k - 1, t] if k > 1 else m.feed[t]) - m.c[k, t]) - m.c[k, t] ** 2

    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=8)
    m.miss = pyo.Objective(expr=sum((m.c[count, t] - 1) ** 2 + 0.05 * (m.feed[t] - 1) ** 2 for t in m.t))
    return m


def test_a_discretised_model_gets_ipopts_answer_before_any_simulation(solve, capsys):
    local = pyomo_acp.report(solve(tanks(), "acp_ipopt"))
    searched = pyomo_acp.report(solve(tanks(), "acp", {"max_evals": 8 * local.evaluations + 100}, tee=True))
    assert searched.objective <= local.objective + 1e-9
    log = capsys.readouterr().out
    assert log.index("local solve") < log.index("Searching by simulation")


@pytest.mark.parametrize("start", [-0.9, 0.2, 0.45, 1.5])
def test_of_several_steady_states_it_is_the_one_that_ipopt_finds(solve, start):
    def root(solver):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(-3, 3), initialize=start)
        m.balance = pyo.Constraint(expr=m.x**3 == m.x + 0.01)
        solve(m, solver)
        return m.x.value

    assert root("acp") == root("acp_ipopt")


@pytest.mark.parametrize("seed", range(20, 32))
def test_four_times_the_evaluations_of_one_local_solve_are_at_least_as_good(solve, seed):
    case = Rescalable(seed)
    local = pyomo_acp.report(solve(case.build(case.units()), "acp_ipopt"))
    searched = pyomo_acp.report(solve(case.build(case.units()), "acp", {"max_evals": 4 * local.evaluations + 40}))
    if not case.variables[0].is_integer:
        assert (not searched.feasible, searched.objective - 1e-6) <= (not local.feasible, local.objective)
    assert searched.evaluations <= 4 * local.evaluations + 40


def test_ipopt_takes_over_where_our_method_fails(solve, monkeypatch):
    monkeypatch.setattr(InteriorPoint, "solve", lambda self, start, *rest: LocalResult(start, "gave up"))
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3), initialize=1), pyo.Var(bounds=(0, 3), initialize=1)
    m.n = pyo.Var(domain=pyo.Integers, bounds=(1, 2), initialize=2)
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 + pyo.sin(m.x - m.y) ** 2 == m.n**2)
    m.gain = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    report = pyomo_acp.report(solve(m, options={"target": 2 * math.sqrt(2) - 1e-6, "max_evals": 1000}))
    assert (report.stop, report.history[-1].found_by) == ("target", "local solve")
