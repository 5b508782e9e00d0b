import csv
import io
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_acp
from models import batch_reactor
from pyomo_acp.tools import algebraic, comparing, peers
from pyomo_acp.tools.check import check_point, fractional_integer
from pyomo_acp.tools.runs import ComparisonRun, relative_gap, summarise

NAME = "=1+1<script>alert(1)</script>"


def two_valleys():
    """From its start a local solver ends at 0.984, while the least is -1.0152 at x = -1.03."""
    m = pyo.ConcreteModel(name=NAME)
    m.x = pyo.Var(bounds=(-2, 2), initialize=1.2)
    m.cost = pyo.Objective(rule=lambda m: 4 * (m.x**2 - 1) ** 2 + m.x)
    return m


@pytest.fixture(scope="module")
def compared():
    m = two_valleys()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(peers, "is_installed", lambda name: False)
        return m, pyomo_acp.compare(m, ["lares", "ipopt", "pounce", "larse"], seeds=2, options={"max_evals": 2000})


def test_rows_tell_the_global_from_the_local_optimum(compared):
    m, table = compared
    assert m.x.value == 1.2
    assert table["lares"].objective == pytest.approx(-1.015165, abs=1e-5)
    assert (table["lares"].success_rate, table["lares"].runs, table["lares"].gap) == (1, 2, 0)
    assert (table["ipopt"].solver, table["ipopt"].success_rate) == ("ipopt (as acp_ipopt)", 0)
    assert table["ipopt"].gap > 1
    assert table["pounce"].status == "not installed"
    assert "pip install pyomo-pounce" in str(table)
    assert "Did you mean 'lares'" in table["larse"].note


def test_saved_names_stay_text(compared, tmp_path):
    table = compared[1]
    for ending in ("csv", "json", "html"):
        table.save(tmp_path / f"table.{ending}")
    row = next(csv.DictReader(io.StringIO((tmp_path / "table.csv").read_text())))
    assert (row["model"], float(row["objective"])) == (f"'{NAME}", table.best)
    assert json.loads((tmp_path / "table.json").read_text())["model"] == NAME
    page = (tmp_path / "table.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script" in page
    assert page.count("<circle") == 3
    with pytest.raises(ValueError, match="End its name with"):
        table.save(tmp_path / "table.xlsx")


def test_a_table_shows_a_bound_and_no_spreadsheet_splits_a_field():
    run = ComparisonRun("acp", 1, "optimal", 10.0, 0.0, True, note='a;=1+1, "b"', bound=9.5)
    table = pyomo_acp.Comparison("m;n", "minimise", 1.0, 10.0, (summarise([run], 1.0, 10.0, True),), (run,))
    assert " 9.5       5.00% " in str(table)
    assert table.to_csv().splitlines()[1] == '"m;n",acp,optimal,10.0,0.0,0.0,1.0,1,,,"a;=1+1, ""b""",9.5,0.05'


def test_a_peer_that_hangs_or_crashes_costs_one_row(monkeypatch):
    def faulty(action):
        class Peer:
            def available(self, exception_flag=True):
                return True

            def solve(self, model, **keywords):
                action()

        return Peer

    monkeypatch.setattr(comparing, "_PEER_GRACE", 1.0)
    pyo.SolverFactory.register("hangs")(faulty(lambda: time.sleep(600)))
    pyo.SolverFactory.register("crashes")(faulty(lambda: os._exit(7)))
    try:
        table = pyomo_acp.compare(two_valleys(), ["hangs", "crashes"], time_limit=0.1)
    finally:
        pyo.SolverFactory.unregister("hangs")
        pyo.SolverFactory.unregister("crashes")
    assert [row.status for row in table] == ["killed", "crashed"]
    assert "code 7" in table["crashes"].note
    assert "no convergence" in table.to_html()


def test_scip_gets_big_m_and_is_checked_on_the_disjunctions():
    pytest.importorskip("pyscipopt")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.either = Disjunction(expr=[[m.x <= 2], [m.x >= 7]])
    m.gain = pyo.Objective(expr=-((m.x - 4) ** 2), sense=pyo.maximize)
    row = pyomo_acp.compare(m, ["scip_direct"], seeds=1)["scip_direct"]
    assert (row.objective, row.success_rate) == (pytest.approx(-4, abs=1e-4), 1)
    assert (row.bound, row.proved_gap) == pytest.approx((-4, 0), abs=1e-4)
    assert "big-M" in row.note


def test_pounce_gets_a_discretised_copy():
    pytest.importorskip("pyomo_pounce")
    m = batch_reactor.build()
    row = pyomo_acp.compare(m, ["pounce"], options={"stages": 10})["pounce"]
    assert row.objective == pytest.approx(0.6100704, abs=1e-4)
    assert "discretised copy" in row.note
    assert len(m.time) == 2


def test_the_ipopt_executable_is_caught_relaxing_the_integers():
    if not peers.is_installed("ipopt"):
        pytest.skip("needs the ipopt executable")
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    m.cost = pyo.Objective(expr=(m.n - 2.25) ** 2)
    row = pyomo_acp.compare(m, ["ipopt"])["ipopt"]
    assert (row.solver, row.gap, row.violation) == ("ipopt", None, pytest.approx(0.25, abs=1e-6))
    assert "fractional, such as 'n'" in row.note


def test_a_fractional_integer_is_named():
    m = pyo.ConcreteModel()
    m.x, m.unset = pyo.Var(initialize=0.5), pyo.Var(domain=pyo.Binary)
    m.n = pyo.Var([1, 2], domain=pyo.Integers)
    m.n.set_values({1: -3 + 1e-9, 2: 1.75}, skip_validation=True)
    assert (fractional_integer(m, 1e-6), fractional_integer(m, 0.3)) == ("n[2]", None)


def test_the_gap_of_a_small_objective_is_relative():
    assert relative_gap(0.015, 0.02) == pytest.approx(0.25)
    assert relative_gap(1e-7, 0.0) == pytest.approx(1e-5)


def test_a_local_solve_says_that_it_left_the_integers():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 5), initialize=1)
    m.cost = pyo.Objective(expr=(m.n - 3) ** 2)
    row = pyomo_acp.compare(m, ["acp_ipopt"])["acp_ipopt"]
    assert row.objective == 4
    assert "not optimised" in row.note


def test_discretised_controls_have_our_stages():
    m = batch_reactor.build()
    assert "constant over 4 stages" in algebraic.discretise(m, {"stages": 4})
    assert len(m.temperature) - len(m._acp_held_controls) == 4


@pytest.mark.parametrize(("x", "n", "expected"), [(1, 1, 0), (1, 1.25, 0.25), (-2, 1, 2), (3, 3, 2)])
def test_the_check_covers_integrality_bounds_and_rows(x, n, expected):
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(0, 5)), pyo.Var(domain=pyo.Integers)
    m.row = pyo.Constraint(expr=m.x + m.n <= 4)
    m.x.set_value(x, skip_validation=True)
    m.n.set_value(n, skip_validation=True)
    assert check_point(m, 1e-6) == (0, expected)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"solvers": []}, "SolverFactory names"),
        ({"seeds": 0}, "seeds must be"),
        ({"time_limit": float("inf")}, "finite number"),
        ({"options": {"max_eval": 5}}, "Did you mean 'max_evals'"),
        ({"options": {"seed": 5}}, "as seeds"),
        ({"options": {"checkpoint": "run.acp"}}, "for one solve"),
        ({"options": {"workers": ThreadPoolExecutor(1)}}, "as a count"),
        ({"solver_options": {"baron": {}}}, "not among the solvers"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        pyomo_acp.compare(two_valleys(), **keywords)


def test_a_model_that_cannot_be_pickled():
    m = two_valleys()
    m.lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent"):
        pyomo_acp.compare(m)
