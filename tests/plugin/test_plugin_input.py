"""Options, keywords and bad input."""

import io
import math

import pyomo.environ as pyo
import pyomo.kernel
import pytest

from pyomo_acp import lend_name, report
from pyomo_acp.interface import foreign
from pyomo_acp.interface.settings import read_settings


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 5), initialize=3), pyo.Var(bounds=(0, 2))
    m.p = pyo.Param(mutable=True, within=pyo.Any)
    m.c = pyo.Constraint(expr=m.x >= m.y)
    m.obj = pyo.Objective(expr=m.x**2 - m.y)
    return m


def picture(model):
    stream = io.StringIO()
    model.pprint(stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"options": {"time_limt": 1}}, "Did you mean 'time_limit'"),
        ({"options": {"time_limt": None}}, "Did you mean 'time_limit'"),
        ({"options": {"time_limit": -1}}, "'time_limit' must be a number above 0"),
        ({"options": {"seed": 1.5}}, "'seed' must be a whole number"),
        ({"options": {"polish": "maybe"}}, "True or False"),
        ({"options": {"patience": math.inf}}, "never end"),
        ({"options": {"tol": "tight"}}, "'tol'"),
        ({"options": "seed=1"}, "options_string"),
        ({"options_string": "seed"}, "name=value"),
        ({"options_string": 'seed="1'}, "options_string .*no closing quotation"),
        ({"options_string": {"seed": 1}}, "options_string must be text"),
        ({"timelimit": "soon"}, "'timelimit'"),
        ({"load_solution": False}, "Did you mean 'load_solutions'"),
        ({"seed": 1}, "options={'seed'"),
        ({"decisions": ["x"]}, "decisions must list variables"),
        ({"decisions": 3}, "decisions must list variables"),
        ({"select": 2}, "pool"),
        ({"suffixes": ["(dual"]}, "suffixes"),
        ({"logfile": "no/such/folder/run.log"}, "Cannot write logfile"),
        ({"logfile": True}, "logfile must be a path"),
    ],
)
def test_bad_call(m, keywords, message):
    before = picture(m)
    with pytest.raises(ValueError, match=message):
        pyo.SolverFactory("lares").solve(m, **keywords)
    assert picture(m) == before


def index_by_a_variable(m):
    m.i, m.z = pyo.Var(domain=pyo.Binary, initialize=0), pyo.Var([0, 1])
    m.c.set_value(m.z[m.i] >= 3)


def scale_by_zero(m):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 0


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.add_component("other", pyo.Objective(expr=m.y)), "'obj', 'other'"),
        (lambda m: m.y.fix(None), "'y' is fixed but has no value"),
        (lambda m: m.c.set_value(m.x * m.p >= 1), "'c'. Param 'p' has no value"),
        (lambda m: m.c.set_value(m.x >= m.p), "'c'. Param 'p' has no value"),
        (lambda m: m.x.setub(m.p), "Param 'p' has no value"),
        (lambda m: m.x.setub(math.nan), "'x'"),
        (lambda m: (m.y.fix(0), m.c.set_value(m.x >= pyo.log(m.y))), "'c'"),
        (lambda m: setattr(m.y, "domain", pyo.Set(initialize=["steel", "glass"])), "'y'.*numbers"),
        (lambda m: (m.p.set_value("hot"), m.c.set_value(m.x * m.p >= 1)), "'p' has the value 'hot'"),
        (index_by_a_variable, "'z' is indexed by a variable"),
        (scale_by_zero, "scaling_factor of 'x'"),
    ],
)
def test_bad_model(solve, m, spoil, message, caplog):
    spoil(m)
    values = [(v.value, v.stale, v.fixed) for v in (m.x, m.y)]
    caplog.clear()
    with pytest.raises(ValueError, match=message):
        solve(m)
    assert [(v.value, v.stale, v.fixed) for v in (m.x, m.y)] == values
    assert not caplog.text


def test_things_that_are_no_model(solve):
    with pytest.raises(RuntimeError, match="create_instance"):
        solve(pyo.AbstractModel())
    with pytest.raises(ValueError, match=r"pyomo\.kernel"):
        solve(pyomo.kernel.block())
    with pytest.raises(ValueError, match="read_nl"):
        solve("model.nl")
    with pytest.raises(ValueError, match="needs the results"):
        report(None)
    with pytest.raises(ValueError, match="Choose from"), lend_name("ipopt"):
        pass


def test_constructor_mistakes_surface_in_solve(m):
    for solver in (pyo.SolverFactory("lares:other"), pyo.SolverFactory("lares", sede=1)):
        with pytest.raises(ValueError, match="has no option"):
            solver.solve(m)


def test_precedence(m):
    solver = pyo.SolverFactory("lares", solver_io="nl", executable="none", options={"seed": 1, "target": 9})
    calls = [{"options": {"seed": 2}, "options_string": "seed=3"}, {"options": {"seed": 2}}, {}]
    assert [solver.solve(m, **call).solver.seed for call in calls] == [3, 2, 1]
    solver.set_options("seed=4")
    assert solver.solve(m).solver.seed == 4


@pytest.mark.parametrize(
    "text", ['seed=3 checkpoint="a b"', "'checkpoint=a b' seed='3'", "\"seed=3 checkpoint='a b'\""]
)
def test_quotes_in_options_string(solve, m, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert solve(m, options={"max_evals": 50}, options_string=text).solver.seed == 3
    assert (tmp_path / "a b").is_file()


def test_keywords_of_solver_executables(solve, m):
    results = solve(m, keepfiles=True, symbolic_solver_labels=True, warmstart=True, timelimit=None)
    pyo.assert_optimal_termination(results)
    assert report(solve(m, options={"patience": "inf"}, timelimit=0.2)).stop == "time"


@pytest.mark.parametrize(
    ("given", "name", "value"),
    [
        ({"max_cpu_time": 5, "max_wall_time": 9}, "time_limit", 5),
        ({"MaxTime": "7"}, "time_limit", 7),
        ({"MaxTime": -1}, "time_limit", math.inf),
        ({"OF_constr_viol_tol": 1e-8}, "feas_tol", 1e-8),
        ({"AbsConFeasTol": 1e-4}, "feas_tol", 1e-4),
        ({"NumSol": 3}, "pool_size", 3),
    ],
)
def test_foreign_equivalents(given, name, value):
    assert getattr(read_settings("lares", [given]).options, name) == value


@pytest.mark.parametrize("solver", ["lares", "acp_ipopt"])
def test_options_of_old_scripts(solve, m, solver, caplog, monkeypatch, capfd):
    monkeypatch.setattr(foreign, "_warned", set())
    options = {"tol": "1e-9", "max_iter": 5e2, "linear_solver": "ma27", "halt_on_ampl_error": "yes", "EpsA": 0}
    for _ in range(2):
        pyo.assert_optimal_termination(solve(m, solver, {**options, "print_level": 5}))
    assert [caplog.text.count(f"option {name}=") for name in options] == [0, 0, 1, 1, 1]
    assert "iter" not in capfd.readouterr().out
