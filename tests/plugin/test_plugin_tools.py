"""Registration, and our solvers under Pyomo's own tools."""

import importlib
import json
import os
import pkgutil
import runpy
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.parmest import parmest
from pyomo.contrib.parmest.experiment import Experiment
from pyomo.gdp import Disjunction
from pytest import approx  # noqa: PT013

from pyomo_acp import lend_name, report

ROOT = Path(__file__).parents[2]
NO_HOOK = {**os.environ, "PYOMO_ACP_NO_HOOK": "1"}
IS_REGISTERED = "import sys; print('lares' in pyo.SolverFactory, 'casadi' in sys.modules)"
MINDTPY_MODELS = [
    *("constraint_qualification_example", "eight_process_problem", "feasibility_pump1", "feasibility_pump2"),
    *("from_proposal", "minlp_simple", "minlp2_simple", "minlp3_simple", "minlp4_simple", "minlp5_simple"),
    *("nonconvex1", "nonconvex2", "nonconvex3", "nonconvex4", "online_doc_example"),
]


@pytest.mark.parametrize(
    ("imports", "environment", "expected"),
    [
        ("import pyomo.environ as pyo", None, True),
        ("import importlib.util as u; u.find_spec('pyomo.environ'); import pyomo.environ as pyo", None, True),
        ("import pyomo.environ as pyo", NO_HOOK, False),
        ("import pyomo_acp, pyomo.environ as pyo", NO_HOOK, True),
        ("import pyomo.environ as pyo, pyomo_acp", NO_HOOK, True),
    ],
)
def test_registration(python, imports, environment, expected):
    assert python("-I", "-c", f"{imports}; {IS_REGISTERED}", env=environment) == f"{expected} False\n"


def test_pyomo_solve(python, tmp_path):
    arguments = ["solve", "--solver=lares", "--solver-options=seed=1 target=38500", "--save-results=out.json"]
    (tmp_path / "plant.py").write_text(
        (ROOT / "models" / "batch_plant.py").read_text().replace("return build()", "return build(3)")
    )
    python("-m", "pyomo.scripting.pyomo_main", *arguments, "--results-format=json", "plant.py", env=NO_HOOK)
    solution = json.loads((tmp_path / "out.json").read_text())["Solution"][1]
    assert solution["Objective"]["cost"]["Value"] == approx(38499.465, rel=1e-4)
    assert "volume[0]" in solution["Variable"]


def mindtpy_model(name):
    package = importlib.import_module("pyomo.contrib.mindtpy.tests")
    spellings = {each.name.lower(): each.name for each in pkgutil.iter_modules(package.__path__)}  # vary by release
    module = importlib.import_module(f"{package.__name__}.{spellings[name.lower()]}")
    classes = [value for value in vars(module).values() if isinstance(value, type)]
    return next(value for value in classes if value.__module__ == module.__name__)()


@pytest.mark.parametrize("name", MINDTPY_MODELS)
def test_mindtpy_models(solve, name):
    m = mindtpy_model(name)
    results = solve(m, options={"patience": 0.3})
    pyo.assert_optimal_termination(results)
    assert report(results).objective == approx(m.optimal_value, rel=1e-4, abs=1e-2)


def two_valleys():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3), initialize=1.2)
    m.obj = pyo.Objective(expr=3 * m.x**4 + 4 * m.x**3 - 12 * m.x**2)
    return m


@pytest.mark.parametrize("solver", ["lares", "acp_ipopt"])
def test_multistart(solver):
    m = two_valleys()
    arguments = {"options": {"seed": 1, "patience": 0.1}}
    pyo.SolverFactory("multistart").solve(
        m, solver=solver, solver_args=arguments, strategy="rand_distributed", iterations=8
    )
    assert m.x.value == approx(-2)


@pytest.mark.parametrize("algorithm", ["ric", "enumerate"])
def test_gdpopt_with_an_infeasible_choice(algorithm):
    m = two_valleys()
    m.obj.expr = (m.x - 0.2) ** 2
    m.which = Disjunction(expr=[[m.x**3 <= -1], [m.x**3 >= 1], [pyo.sin(m.x) + pyo.cos(m.x) >= 1.9]])
    pyo.SolverFactory(f"gdpopt.{algorithm}").solve(
        m,
        nlp_solver="lares",
        nlp_solver_args={"options": {"patience": 0.1, "seed": 1}},
        mip_solver="lares",
        mip_solver_args={"options": {"patience": 0.1, "seed": 1}},
    )
    assert m.x.value == approx(1)


def test_gdpopt_outer_approximation_uses_our_duals():
    m = two_valleys()
    m.obj.expr = (m.x - 0.2) ** 2
    m.which = Disjunction(expr=[[(m.x + 2) ** 2 <= 1], [(m.x - 2) ** 2 <= 1]])
    arguments = {"options": {"patience": 0.1, "seed": 1}}
    pyo.SolverFactory("gdpopt.loa").solve(m, nlp_solver="acp_ipopt", mip_solver="lares", mip_solver_args=arguments)
    assert m.x.value == approx(1)


@pytest.mark.parametrize("solver", ["lares", "acp_ipopt"])
def test_mindtpy_under_a_lent_name(solver):
    m = mindtpy_model("minlp_simple")
    with lend_name(solver, options={"seed": 1, "patience": 0.1}):
        pyo.SolverFactory("mindtpy").solve(m, strategy="OA", mip_solver="appsi_highs", nlp_solver="ipopt")
    assert m.objective() == approx(m.optimal_value, abs=1e-4)


class Decay(Experiment):
    def __init__(self, row):
        self.row = row

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.k, m.y = pyo.Var(bounds=(0, 5), initialize=2), pyo.Var()
        m.k.fix()
        m.law = pyo.Constraint(expr=m.y == pyo.exp(-m.k * self.row.t))
        m.experiment_outputs, m.unknown_parameters = pyo.Suffix(), pyo.Suffix()
        m.experiment_outputs[m.y], m.unknown_parameters[m.k] = self.row.y, pyo.ComponentUID(m.k)
        return m


def test_parmest_under_a_lent_name():
    data = pd.DataFrame({"t": [1.0, 2.0, 3.0], "y": [0.5, 0.25, 0.125]})
    estimator = parmest.Estimator([Decay(row) for row in data.itertuples()], obj_function="SSE")
    with lend_name("lares", options={"seed": 1, "patience": 0.1}):
        _, theta = estimator.theta_est()
    assert theta["k"] == approx(pyo.log(2), rel=1e-4)


def test_a_lent_name_is_given_back():
    owner = pyo.SolverFactory.get_class("ipopt")
    with pytest.raises(ZeroDivisionError), lend_name("lares"), lend_name("acp_ipopt", "mine"):
        _ = 1 / 0
    assert pyo.SolverFactory.get_class("ipopt") is owner
    assert "mine" not in pyo.SolverFactory


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("quick_start", "lares: profit 400"),
        ("alternative_designs", "40977"),
        ("choose_a_reactor", "Build: tubular"),
        ("robust_design", "volume 12.5"),
        ("steady_states", "324.5 K, conversion 0.123\n350.0 K, conversion 0.500\n369.7 K, conversion 0.791\n"),
    ],
)
def test_examples(name, printed, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert printed in capsys.readouterr().out
