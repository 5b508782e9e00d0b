"""What a program written for release 0.1.0 relies on."""

import pickle
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_acp
from models import batch_reactor


def test_reports_that_it_pickled_open_whole():
    simulated, discretised, uncertain = pickle.loads(Path(__file__).with_name("reports_0_1_0.pickle").read_bytes())
    m = batch_reactor.build()
    assert isinstance(simulated.history[-1], pyomo_acp.Improvement)
    assert simulated.pool[0].objective == pytest.approx(0.6078265)
    assert simulated.trajectory.values(m.b[1])[-1] == pytest.approx(simulated.objective)
    assert discretised.trajectory.values(m.b[1])[-1] == pytest.approx(discretised.objective)
    assert uncertain.uncertainty.objective.value == pytest.approx(355.98656)


def test_errors_are_of_one_family_and_still_the_built_in_ones(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.x)
    (tmp_path / "damaged.acp").write_text("text")
    faults = [
        (pyomo_acp.OptionError, lambda: pyo.SolverFactory("acp").solve(m, options={"sead": 1})),
        (
            pyomo_acp.CheckpointError,
            lambda: pyo.SolverFactory("acp").solve(m, options={"checkpoint": tmp_path / "damaged.acp"}),
        ),
        (pyomo_acp.ModelError, lambda: pyomo_acp.read_nl(tmp_path / "damaged.acp")),
        (pyomo_acp.InputError, lambda: pyomo_acp.report(None)),
    ]
    for kind, call in faults:
        with pytest.raises(kind) as raised:
            call()
        assert isinstance(raised.value, ValueError)
        assert isinstance(raised.value, pyomo_acp.AcpError)
    with pytest.raises(RuntimeError) as unbuilt:
        pyo.SolverFactory("acp").solve(pyo.AbstractModel())
    assert isinstance(unbuilt.value, pyomo_acp.AcpError)
