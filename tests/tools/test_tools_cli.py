import dataclasses
import json
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from pyomo.dataportal.factory import DataManagerFactory

from pyomo_acp import report
from pyomo_acp.tools import cli, commands, loading, progress

BUILD = """\
import pyomo.environ as pyo
print("chatter")
def build(least=1):
    m = pyo.ConcreteModel(name="Réacteur")
    m.x = pyo.Var(bounds=(0, 10), initialize=5)
    m.row = pyo.Constraint(rule=lambda m: m.x >= least)
    m.cost = pyo.Objective(expr=m.x**2)
    return m
"""
ABSTRACT = """\
import pyomo.environ as pyo
model = pyo.AbstractModel()
model.least = pyo.Param()
model.x = pyo.Var(bounds=lambda m: (m.least, 10))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    path = tmp_path / "my models"
    path.mkdir()
    (path / "plant.py").write_text(BUILD, encoding="utf-8-sig", newline="\r\n")
    (path / "abstract.py").write_text(ABSTRACT)
    monkeypatch.chdir(path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", sys.dont_write_bytecode)
    return path


def command(*words):
    return subprocess.run([sys.executable, "-m", "pyomo_acp", *map(str, words)], capture_output=True, text=True)


@pytest.fixture
def main(monkeypatch, capsys):
    def run(line):
        monkeypatch.setattr(sys, "argv", ["pyomo-acp", *line.split()])
        return cli.main(), *capsys.readouterr()

    return run


def test_json_is_all_that_is_printed_and_the_folder_is_left_alone(folder):
    done = command("solve", folder / "plant.py", "--arg", "least=3", "--solver", "acp_ipopt", "--json")
    answer = json.loads(done.stdout)
    assert (done.returncode, done.stderr, answer["model"]) == (0, "chatter\n", "Réacteur")
    assert answer["variables"] == {"x": pytest.approx(3)}
    assert sorted(path.name for path in folder.iterdir()) == ["abstract.py", "plant.py"]


def test_infeasible_has_its_own_code(main):
    code, out, _ = main("solve plant.py --arg least=11 --solver acp_ipopt")
    assert code == 3
    assert "infeasible" in out


def test_nl_file(main, folder):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(2, 4))
    m.cost = pyo.Objective(expr=m.x**2)
    m.write(str(folder / "small.nl"))
    code, out, _ = main("solve small.nl --solver acp_ipopt --json")
    assert (code, json.loads(out)["objective"]) == (0, pytest.approx(4))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_data_saved_on_windows(folder, encoding):
    (folder / "a.dat").write_text("# coût\nparam least := 2;", encoding=encoding, newline="\r\n")
    assert loading.load_model(folder / "abstract.py", folder / "a.dat", {}).x.lb == 2


@pytest.fixture
def prices(folder):
    """Build a model whose .dat file, in another folder, loads this table."""
    (folder / "feeds.py").write_text(ABSTRACT + "model.F = pyo.Set()\nmodel.price = pyo.Param(model.F)\n")
    (folder / "data").mkdir()

    def load(text, encoding="utf-8", name="prices.csv"):
        (folder / "data" / "a.dat").write_text(f"param least := 1;\nload {name} : F=[F] price;")
        if text is not None:
            (folder / "data" / name).write_text(text, encoding=encoding, newline="\r\n")
        return loading.load_model(folder / "feeds.py", folder / "data" / "a.dat", {}).price.extract_values()

    reader = DataManagerFactory.get_class("csv")
    yield load
    assert DataManagerFactory.get_class("csv") is reader


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tables_saved_by_a_spreadsheet(prices, encoding):
    assert prices("F, price\nblé ,2.5\n,\ngas,1\n\n", encoding) == {"blé": 2.5, "gas": 1}
    assert prices("F\tprice\noil\t2\n", encoding, "prices.tab") == {"oil": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read 'prices.csv': No such file"),
        ("F;price\noil;2,5\n", "prices.csv' are not separated by commas"),
        ("F,cost\noil,2\n", "prices.csv', which starts with 'F,cost'"),
        ("F,price\noil,\n", "prices.csv', .* no cell may be empty"),
    ],
)
def test_a_bad_table_is_named(prices, text, message):
    with pytest.raises(ValueError, match=message):
        prices(text)


def test_the_bound_and_the_gap_are_shown(main, monkeypatch):
    monkeypatch.setattr(commands, "report", lambda results: dataclasses.replace(report(results), bound=0.9, gap=0.1))
    assert "bound        0.9\ngap          10.00%\n" in main("solve plant.py --solver acp_ipopt")[1]
    answer = json.loads(main("solve plant.py --solver acp_ipopt --json")[1].removeprefix("chatter"))
    assert (answer["bound"], answer["gap"]) == (0.9, 0.1)


def test_compare_saves(main, folder):
    code, out, _ = main("compare plant.py --solvers acp_ipopt,nothing --option acp_ipopt:tol=1e-9 --output t.json")
    assert code == 0
    assert "not installed" in out
    assert json.loads((folder / "t.json").read_text())["best"] == pytest.approx(1)


def test_run_lends_its_names_and_passes_arguments_and_the_exit_code(folder):
    ending = (
        "import sys\nif __name__ == '__main__':\n    m = build(float(sys.argv[2]))\n"
        "    from pyomo_acp import report\n    from pyomo.contrib.solver.common.factory import SolverFactory as new\n"
        "    for solver in (*map(pyo.SolverFactory, ('ipopt', 'ipopt_v2', 'baron')), new('ipopt')):\n"
        "        report(solver.solve(m))\n"
        "    sys.exit(round(m.x.value))\n"
    )
    (folder / "script.py").write_text(BUILD + ending, encoding="utf-8-sig")
    assert command("run", "script.py", "--solver", "acp_ipopt", "--", "--seed", "7").returncode == 7


@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        ("solve missing.py", "", "Cannot read 'missing.py'"),
        ("solve plant.xlsx", "", "must be a .py or a .nl"),
        ("solve plant.py --arg size=3", "", "takes least"),
        ("solve plant.py --arg size", "", "NAME=VALUE"),
        ("solve plant.py --option max_eval=3", "", "Did you mean 'max_evals'"),
        ("solve plant.py --decision y", "", "not in the model"),
        ("solve plant.py --seed 1 a.dat", "", "ConcreteModel"),
        ("solve abstract.py", "", "Name its .dat file"),
        ("solve bad.py", "x = (", "not valid Python at line 1"),
        ("solve bad.py", "\n1 / 0", "failed at line 2: ZeroDivisionError"),
        ("solve bad.py", "", "has no Pyomo model"),
        ("solve bad.py", "def build(): pass", "gave NoneType"),
        ("solve bad.py", "name = 'é'", "Save it as UTF-8"),
        ("compare plant.py --output none/t.csv", "", "folder that exists"),
    ],
)
def test_bad_input(main, folder, line, text, message):
    (folder / "bad.py").write_text(text, encoding="cp1252")
    code, _, err = main(line)
    assert code == 2
    assert message in err


def test_the_bar_reads_a_real_log(folder, solve):
    solve(loading.load_model(folder / "plant.py", None, {}), logfile=folder / "log", options={"max_evals": 500})
    assert progress.latest((folder / "log").read_text()).startswith("objective ")


def test_the_bar_shows_a_gap_only_beside_a_feasible_point():
    step = "         120      0.10   1.000000000e+01   {}  polish\nProved bound 9.500000000e+00.\n"
    assert progress.latest(step.format("0.00e+00")) == "objective 10, violation 0.0e+00, bound 9.5, gap 5.00%"
    assert progress.latest(step.format("2.00e-01")).endswith("bound 9.5")
