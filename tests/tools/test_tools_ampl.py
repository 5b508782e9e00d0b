"""pyomo-acp as an AMPL solver."""

import shutil
import sys
import sysconfig

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.mpec import Complementarity, complements
from pytest import approx  # noqa: PT013

from pyomo_acp.tools import cli


def two_valleys():
    """The greatest is at x = -1.5 and n = 2. A local solver ends at x = 1."""
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(-3, 3), initialize=1.2), pyo.Var(domain=pyo.Integers, bounds=(0, 5), initialize=0)
    m.row = pyo.Constraint(expr=m.x >= -1.5)
    m.obj = pyo.Objective(expr=12 * m.x**2 - 3 * m.x**4 - 4 * m.x**3 - (m.n - 2.2) ** 2, sense=pyo.maximize)
    return m


@pytest.fixture
def ampl(monkeypatch, tmp_path):
    """Run the command on stub.nl. Gives its exit code, and the content of stub.sol."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", sys.dont_write_bytecode)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["pyomo-acp", "stub", "-AMPL", *words])
        if code := cli.main():
            return code, None
        with open("stub.sol") as file:
            return code, parse_asl_sol_file(file)

    return run


def test_through_pyomos_asl_route():
    m = two_valleys()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    executable = shutil.which("pyomo-acp", path=sysconfig.get_path("scripts"))
    solver = pyo.SolverFactory("asl:pyomo-acp", executable=executable)
    assert solver.available()
    results = solver.solve(m, options={"subsolver": "lares", "seed": 1, "patience": 0.1})
    pyo.assert_optimal_termination(results)
    assert "(lares)" in results.solver.message
    assert (m.x.value, m.n.value, m.dual[m.row]) == approx((-1.5, 2, -22.5))


@pytest.mark.parametrize("text", ["solver=acp_ipopt max_iter=1", "solver acp_ipopt\tmax_iter = 1"])
def test_options_from_the_environment_and_the_command_line(ampl, monkeypatch, capsys, text):
    two_valleys().write("stub.nl")
    monkeypatch.setenv("pyomo_acp_options", text)
    assert ampl("outlev=0")[1].solve_code == 400
    assert capsys.readouterr().out == ""
    _, solution = ampl("max_iter=100")
    assert (solution.solve_code, solution.primals) == (0, approx([1, 0]))
    assert "EXIT: optimal" in capsys.readouterr().out


def test_no_feasible_point_is_no_failure_and_rows_are_named(ampl):
    m = two_valleys()
    m.never = pyo.Constraint(expr=pyo.sin(m.x) + pyo.cos(m.x) >= 1.9)
    m.write("stub.nl", io_options={"symbolic_solver_labels": True})
    code, solution = ampl("solver=acp_ipopt")
    assert (code, solution.solve_code, len(solution.primals), solution.duals) == (0, 200, 2, [])
    assert "'never'" in solution.message


def test_a_variable_that_nothing_uses_ends_within_its_bounds(ampl):
    m = two_valleys()
    m.spare = pyo.Var(domain=pyo.Integers, bounds=(2.5, 9))
    m.write("stub.nl", io_options={"export_nonlinear_variables": [m.spare]})
    assert sorted(ampl("solver=acp_ipopt")[1].primals) == approx([0, 1, 3])


def test_a_complementarity_condition_keeps_its_row(ampl):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.c = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    m.obj = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2)
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    m.write("stub.nl")
    _, solution = ampl("seed=1", "patience=0.1")
    assert (solution.primals[:2], len(solution.duals)) == (approx([0, 2], abs=1e-5), 2)


@pytest.mark.parametrize(
    ("first", "repeated"), [("g3 0 1 0", "3 0 1 0 1 1 2 2"), ("g3 1 3 0 1e-6", "5 1 3 0 1 1 2 2 1e-6")]
)
def test_the_options_of_the_header_are_repeated(ampl, tmp_path, first, repeated):
    two_valleys().write("stub.nl")
    (tmp_path / "stub.nl").write_text((tmp_path / "stub.nl").read_text().replace("g3 1 1 0", first))
    ampl("solver=acp_ipopt")
    assert f"Options {repeated} " in " ".join((tmp_path / "stub.sol").read_text().split())


@pytest.mark.parametrize(
    ("word", "message"),
    [("sead=1", "Did you mean 'seed'"), ("solver=ipopt", "Choose from"), ("seed", "NAME=VALUE"), ("seed=1", "stub.nl")],
)
def test_bad_input_writes_no_answer(ampl, capsys, tmp_path, word, message):
    assert ampl(word) == (2, None)
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
