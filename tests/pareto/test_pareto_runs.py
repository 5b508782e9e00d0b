"""Limits, seeds, workers and checkpoints cover the whole front."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pareto_models import arc, boxed, check, table, trace, two_bowls

import pyomo_acp
from models import trade_offs


def test_the_seed_that_was_drawn_repeats_the_front():
    first = pyomo_acp.pareto(arc(), points=5)
    again = trace(arc(), points=5, seed=first.seed)
    assert (again.to_csv(), again.evaluations) == (first.to_csv(), first.evaluations)


@pytest.mark.parametrize("limit", [1, 80])
def test_the_evaluation_limit_holds_for_calls(limit):
    calls = []
    front = trace(boxed(lambda x, y: calls.append(1) or two_bowls(x, y)), max_evals=limit)
    assert front.evaluations == len(calls) <= limit
    assert len(front) == min(limit, 10)
    assert front.stop == "evaluations"


def test_a_limit_leaves_verified_designs_and_says_so():
    m = trade_offs.plant(3)
    front = trace(m, max_evals=2000)
    assert front.evaluations <= 2000
    assert len(front) == 10
    assert "evaluation limit" in front.message
    check(front, m)
    assert trace(m, time_limit=1e-9).stop == "time"


def test_workers_change_nothing():
    with ThreadPoolExecutor(2) as threads:
        fronts = [trace(boxed(), points=4, chains=2, workers=workers) for workers in (1, threads)]
    assert fronts[0].to_csv() == fronts[1].to_csv()


def test_an_interrupted_front_resumes_without_paying_twice(tmp_path):
    whole, calls = trace(boxed(), points=5), []

    def function(x, y):
        calls.append((x, y))
        if len(calls) == whole.evaluations * 2 // 3:
            signal.raise_signal(signal.SIGINT)
        return two_bowls(x, y)

    path = tmp_path / "front.acp"
    broken = trace(boxed(function), points=5, checkpoint=path)
    assert (broken.stop, len(broken) > 1) == ("interrupted", True)
    resumed = trace(boxed(function), points=5, checkpoint=path)
    assert resumed.to_csv() == whole.to_csv()
    assert len(calls) == whole.evaluations + 1  # one shows that the black box has not changed


def test_a_front_resumes_from_any_step(tmp_path, monkeypatch):
    from pyomo_acp.runtime.checkpoint.checkpoint import Checkpoint

    path, saves, offer = tmp_path / "front.acp", [], Checkpoint.offer

    def save_often(self, stage, capture, at_once):
        offer(self, stage, capture, len(saves) % 20 == 19)
        saves.append(path.read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "offer", save_often)
        whole = trace(trade_offs.plant(3), points=5, checkpoint=path)
    for content in (saves[19], saves[-1]):
        path.write_bytes(content)
        resumed = trace(trade_offs.plant(3), points=5, checkpoint=path)
        assert "Resumed" in resumed.message
        assert table(resumed) == pytest.approx(table(whole), rel=1e-9)


def test_a_checkpoint_of_another_run_is_refused(tmp_path):
    m, path = arc(), tmp_path / "front.acp"
    trace(m, points=3, checkpoint=path)
    with pytest.raises(pyomo_acp.CheckpointError, match="'points' was 3"):
        trace(m, points=4, checkpoint=path)
    for model, objectives in ((arc(1.5), None), (m, [m.second, m.first])):
        with pytest.raises(pyomo_acp.CheckpointError, match="another model"):
            trace(model, objectives, points=3, checkpoint=path)
    m.second.deactivate()
    with pytest.raises(pyomo_acp.CheckpointError, match="for a front"):
        pyo.SolverFactory("acp").solve(m, options={"checkpoint": path})
