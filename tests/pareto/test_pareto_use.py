"""What a user does with a front, and what bad input gives."""

import csv
import json
import pickle
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from pareto_models import arc, table, trace

import pyomo_acp

_HOSTILE = '=SUM(A1);"é",$x$'
_FILE = """
import pyomo.environ as pyo
model = m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(0, 1))
m.cost = pyo.Objective(expr=m.x**2)
m.output = pyo.Objective(expr=m.x, sense=pyo.maximize)
m.output.deactivate()
"""


def two_sizes():
    m = pyo.ConcreteModel()
    m.x, m.large = pyo.Var(bounds=(0, 2)), pyo.Var(domain=pyo.Binary)
    m.capacity = pyo.Constraint(expr=m.x <= 1 + m.large)
    m.add_component(_HOSTILE, pyo.Objective(expr=-m.x))
    m.cost = pyo.Objective(expr=m.x**2 + m.large)
    return m


@pytest.fixture(scope="module")
def front():
    return trace(two_sizes(), points=6)


def test_a_front_prints_its_structures_and_survives_a_pickle(front):
    lines = str(front).splitlines()
    assert lines[2].split()[-4:] == ["cost", "(min)", "structure", "large"]
    assert lines[4].split() == ["0", "-2.00000", "5.00000", "1", "1"]
    assert "&quot;" in front._repr_html_()
    m = two_sizes()
    pickle.loads(pickle.dumps(front))[-1].load(m)
    assert (m.x.value, m.large.value) == pytest.approx((0, 0), abs=2e-3)


def test_a_name_in_the_csv_stays_text_and_a_number_a_number(front, tmp_path):
    front.save(tmp_path / "front.csv")
    with open(tmp_path / "front.csv", encoding="utf-8-sig", newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header[:1] + header[2:] == ["design", "cost", "structure", "violation", "x", "large"]
    assert header[1].startswith("'")
    assert "SUM(A1);" in header[1]
    assert [[float(cell) for cell in row[1:3]] for row in rows] == table(front).tolist()


def test_the_json_opens_and_holds_whole_designs(front, tmp_path):
    front.save(tmp_path / "front.json")
    saved, m = json.loads((tmp_path / "front.json").read_text(encoding="utf-8")), two_sizes()
    assert (saved["format"], saved["version"], len(saved["designs"])) == ("pyomo_acp front", 1, 6)
    for design in saved["designs"]:
        for name, value in design["variables"].items():
            m.find_component(name).set_value(value)
        assert pyo.value(m.cost) == pytest.approx(design["objectives"][1])


def test_each_structure_has_its_mark_in_the_plot(front, tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = front.plot()
    lines = figure.axes[0].lines
    assert [line.get_label() for line in lines] == ["1: 1", "2: 0"]
    assert lines[0].get_marker() != lines[1].get_marker()
    assert [point for line in lines for point in line.get_xydata().tolist()] == table(front).tolist()
    pyplot.close(figure)
    front.save(tmp_path / "front.svg")
    assert "<svg" in (tmp_path / "front.svg").read_text(encoding="utf-8")


def test_the_command(tmp_path):
    (tmp_path / "plant.py").write_text(_FILE)

    def run(*words):
        command = [sys.executable, "-m", "pyomo_acp", "pareto", str(tmp_path / "plant.py"), *words]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    objectives = "--objective", "cost", "--objective", "output"
    done = run(*objectives, "--points", "4", "--json", "--output", str(tmp_path / "front.csv"))
    pairs = [design["objectives"] for design in json.loads(done.stdout)["designs"]]
    assert (done.returncode, len(pairs)) == (0, 4)
    assert all(cost == pytest.approx(output**2) for cost, output in pairs)
    assert len((tmp_path / "front.csv").read_text().splitlines()) == 5
    refused = run("--objective", "cots")
    assert (refused.returncode, "--objective names 'cots'" in refused.stderr) == (2, True)


def test_solve_points_to_pareto():
    with pytest.raises(ValueError, match=r"2 active objectives.*pyomo_acp\.pareto"):
        pyo.SolverFactory("acp").solve(arc())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda m: {"objectives": m.first}, "two or three objectives, but got 1"),
        (lambda m: {"objectives": [m.first, m.x[0]]}, r"Objective components, but 'x\[0\]'"),
        (lambda m: {"objectives": ["first", "second"]}, "Objective components, but 'first' is of type str"),
        (lambda m: {"objectives": [m.first, m.first]}, "'first' is listed twice"),
        (lambda m: {"objectives": [m.first, arc().second]}, "'second' is not part of model"),
        (lambda m: {"objectives": [m.first, m.constant]}, "'constant'. It has no free variable"),
        (lambda m: {"objectives": [m.first, m.empty]}, "'empty' has no expression"),
        (lambda m: {"points": 1}, "points must be a whole number from 2"),
        (lambda m: {"points": 2.5}, "points must be a whole number"),
        (lambda m: {"solver": "ipopt"}, "must be one of .*'acp'"),
        (lambda m: {"options": "seed=1"}, "must be a dictionary"),
        (lambda m: {"options": {"sede": 1}}, "Did you mean 'seed'"),
        (lambda m: {"options": {"target": 1}}, "'target' cannot be used"),
        (lambda m: {"options": {"samples": 10}}, "under uncertainty"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    m = arc()
    m.constant, m.empty = pyo.Objective(expr=3), pyo.Objective()
    m.constant.deactivate()
    with pytest.raises(pyomo_acp.AcpError, match=message):
        pyomo_acp.pareto(m, **arguments(m))


def test_a_model_without_a_front_gives_an_empty_one_and_the_reason():
    infeasible = trace(arc(radius=5), patience=0.1)
    assert (len(infeasible), "No feasible design" in str(infeasible)) == (0, True)
    with pytest.raises(pyomo_acp.InputError, match="Cannot tell the format"):
        infeasible.save("front.xlsx")
    m = arc()
    m.x[1].setub(None)
    m.second.sense = pyo.maximize
    unbounded = trace(m)
    assert (len(unbounded), unbounded.stop, "'second' looks unbounded" in unbounded.message) == (0, "diverged", True)
