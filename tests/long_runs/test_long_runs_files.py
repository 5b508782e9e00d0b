import errno
import json
import os
import random
import shutil
import subprocess
import sys
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from long_run_models import CAMEL, boxed, camel, course, solve

from models import batch_plant
from pyomo_acp.runtime.checkpoint import checkpoint

HERE = Path(__file__).parent
SCRIPT = """
import sys, time
from long_run_models import boxed, camel, course, solve
from models import batch_plant

def slow(x, y):
    time.sleep(0.01)
    with open("calls", "a") as calls:
        calls.write(".")
    return camel(x, y)

model = boxed(slow) if sys.argv[1] == "black box" else batch_plant.build(12)
print(course(solve("iga", model, checkpoint="run.acp", max_evals=int(sys.argv[2]), patience=99)))
"""


class Counted:
    def __init__(self, function=camel):
        self.function, self.calls = function, []

    def __call__(self, x, y):
        self.calls.append((x, y))
        return self.function(x, y)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.acp"


def header(path):
    with zipfile.ZipFile(path) as members:
        return json.loads(members.read("header.json"))


def with_header(path, **changes):
    with zipfile.ZipFile(path) as members:
        contents = {name: members.read(name) for name in members.namelist()}
    contents["header.json"] = json.dumps(json.loads(contents["header.json"]) | changes)
    with zipfile.ZipFile(path, "w") as members:
        for name, data in contents.items():
            members.writestr(name, data)


@pytest.mark.parametrize(("kind", "most"), [("black box", 200), ("plant", 150_000)])
def test_a_run_that_is_killed_at_random_moments_ends_the_same(kind, most, path):
    whole = solve("iga", boxed() if kind == "black box" else batch_plant.build(12), max_evals=most, patience=99)
    command = [sys.executable, "-c", SCRIPT, kind, str(most)]
    where = {"cwd": path.parent, "env": os.environ | {"PYTHONPATH": os.pathsep.join([str(HERE), *sys.path])}}
    chance = random.Random(kind)
    for share in (0.1, 0.4):
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, **where) as process:
            while process.poll() is None and not (path.exists() and header(path)["evaluations"] > share * most):
                time.sleep(0.005)
            time.sleep(chance.uniform(0, 0.1))
            process.kill()
    assert subprocess.check_output(command, text=True, **where).strip() == str(course(whole))
    assert {each.name for each in path.parent.iterdir()} <= {"run.acp", "calls"}
    if kind == "black box":
        assert most <= len((path.parent / "calls").read_text()) < 1.5 * most


def test_each_slow_call_is_saved_before_the_next(path, monkeypatch):
    def function(x, y):
        saved.append(header(path)["evaluations"])
        time.sleep(0.02)
        return camel(x, y)

    saved = []
    monkeypatch.setattr(checkpoint, "_LONGEST", 0.01)
    solve("lares", boxed(function), checkpoint=path, max_evals=12)
    assert saved == list(range(12))


def test_a_finished_run_is_repeated_for_nothing_and_continued_with_more(path):
    counted = Counted()
    model = boxed(counted)
    first = solve("pham", model, checkpoint=path, max_evals=20, seed=None)
    again = solve("pham", model, checkpoint=path, max_evals=20, seed=None)  # from the values that the first loaded
    assert (course(again), again.seed, len(counted.calls)) == (course(first), first.seed, 21)
    assert counted.calls.pop() == (model.x.value, model.y.value)  # the check that the box is the same
    more = solve("pham", model, checkpoint=path, max_evals=90, seed=None, patience=99)
    assert more.evaluations == len(set(counted.calls)) == len(counted.calls) - 1 == 90
    assert more.objective <= first.objective  # with a lucky seed, 20 calls reach the optimum
    assert solve("pham", model, checkpoint=path, max_evals=5, seed=None).objective == more.objective


def test_a_run_that_the_callback_stopped_goes_on_as_if_it_had_not(path):
    stopped = solve("lares", boxed(), checkpoint=path, max_evals=80, callback=lambda step: step.objective < 1)
    assert stopped.stop == "interrupted"
    assert course(solve("lares", boxed(), checkpoint=path, max_evals=80)) == course(
        solve("lares", boxed(), max_evals=80)
    )


def test_the_time_limit_covers_all_parts_of_a_run(path):
    first = solve("iga", batch_plant.build(6), checkpoint=path, time_limit=0.3, patience=1e6)
    more = solve("iga", batch_plant.build(6), checkpoint=path, max_evals=first.evaluations + 2000, patience=1e6)
    assert more.seconds > 0.8 * first.seconds
    assert more.objective <= first.objective * (1 + 1e-8)


def narrower():
    model = boxed()
    model.x.setub(2.9)
    return model


def shifted():
    model = boxed()
    model.objective.set_value(model.box["f"] + 1e-13)
    return model


@pytest.mark.parametrize(
    ("spoil", "solver", "build", "options", "message"),
    [
        (None, "iga", batch_plant.build, {}, "another model: its variables"),
        (None, "iga", narrower, {}, "another model: its bounds"),
        (None, "iga", shifted, {}, "another model: its bounds"),
        (None, "iga", lambda: boxed(lambda x, y: {"f": x}), {}, "another model: '<lambda>' no longer gives"),
        (None, "pham", boxed, {}, "solver 'iga', not 'pham'"),
        (None, "iga", boxed, {"population": 20}, "option 'population' was the default, and now it is 20"),
        (None, "iga", boxed, {"seed": 2}, "seed=1"),
        (lambda path: path.write_bytes(path.read_bytes()[:-30]), "iga", boxed, {}, "truncated"),
        (lambda path: path.write_bytes(b""), "iga", boxed, {}, "truncated"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"iga", b"agi")), "iga", boxed, {}, "damaged"),
        (lambda path: path.write_text("x,y\n1,2\n"), "iga", boxed, {}, "is no checkpoint"),
        (lambda path: with_header(path, version=2), "iga", boxed, {}, "version 2, from a newer"),
    ],
)
def test_a_wrong_file_is_refused_and_left_alone(spoil, solver, build, options, message, path):
    solve("iga", boxed(), checkpoint=path, max_evals=5)
    if spoil:
        spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(solver, build(), checkpoint=path, max_evals=9, **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize("is_noisy", [False, True])
def test_changed_data_are_noticed_by_one_call(path, is_noisy):
    def function(x, y, seed=0):
        calls.append(seed)
        return {"f": (x - plant["best"]) ** 2 + y * y + random.Random(seed).gauss(0, 0.1)}

    def run():
        return pyo.SolverFactory("iga").solve(boxed(function, is_noisy), options={"checkpoint": path, "max_evals": 40})

    plant, calls = {"best": 1.0}, []
    run()
    count = len(calls)
    assert "took 1 more call" in run().solver.message
    assert len(calls) == count + 1
    plant["best"], before = 1.01, path.read_bytes()
    with pytest.raises(ValueError, match="'function' no longer gives"):
        run()
    assert path.read_bytes() == before


def test_scatter_and_a_passing_failure_are_no_change(path, caplog):
    solve("iga", boxed(), checkpoint=path, max_evals=5)
    for errors in ([float("nan"), 0.0], [0.01, -0.02]):
        model = boxed(lambda x, y, errors=errors: {"f": camel(x, y)["f"] + errors.pop(0)})
        assert solve("iga", model, checkpoint=path, max_evals=5).evaluations == 5
    assert caplog.text.count("different answers to the same call") == 1


def test_the_repeated_call_goes_to_the_workers_and_is_cut_off(path):
    solve("iga", boxed(), checkpoint=path, max_evals=5)
    gate = threading.Event()
    with ThreadPoolExecutor(1) as executor, pytest.raises(ValueError, match=r"now fails.*did not return within"):
        solve("iga", boxed(lambda x, y: gate.wait(30)), checkpoint=path, workers=executor, eval_timeout=0.05)
    gate.set()


def test_a_bad_path_is_refused_before_any_call(tmp_path):
    counted = Counted()
    for path, message in ((tmp_path / "missing" / "run.acp", "Cannot write"), (tmp_path, "is a folder")):
        with pytest.raises(ValueError, match=message):
            solve("iga", boxed(counted), checkpoint=path)
    assert not counted.calls


def test_a_full_disk_leaves_the_last_file_whole_and_the_run_going(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_the_disk(progress):
        if not kept:
            kept.append(path.read_bytes())
            patch.setattr(os, "fsync", full)

    kept, options = [], {"seed": 1, "max_evals": 40, "checkpoint": path}
    with monkeypatch.context() as patch:
        results = pyo.SolverFactory("iga").solve(boxed(), options=options | {"callback": fill_the_disk})
    assert "No space left" in results.solver.message
    assert [each.read_bytes() for each in path.parent.iterdir()] == kept
    assert course(solve("iga", boxed(), **options)) == course(solve("iga", boxed(), max_evals=40))


def test_failures_of_a_black_box_that_never_worked_are_forgotten(path):
    licences = []
    model = boxed(lambda x, y: licences[0] and camel(x, y))
    with pytest.raises(IndexError):
        solve("iga", model, checkpoint=path, max_evals=40)
    licences.append(True)
    assert course(solve("iga", model, checkpoint=path, max_evals=40)) == course(solve("iga", boxed(), max_evals=40))


def test_a_file_of_version_1_opens_whole(path):
    """It was written by ``solve("iga", boxed(), max_evals=60, checkpoint=...)``, and must never be written again."""
    shutil.copy(HERE / "version_1.acp", path)
    with np.load(path, allow_pickle=False) as stored:
        calls = stored["calls/0"]
    assert [camel(x, y)["f"] for x, y in calls[:, 3:5]] == pytest.approx(calls[:, 5].tolist())
    counted = Counted()
    found = solve("iga", boxed(counted), checkpoint=path, max_evals=60)
    assert (found.objective, found.evaluations) == (calls[:, 5].min(), 60)
    assert len(found.history) > 3
    assert len(counted.calls) == 1  # the check that the function gives the same answers
    found = solve("iga", boxed(counted), checkpoint=path, max_evals=300, patience=99)
    assert (found.objective, found.evaluations) == (pytest.approx(CAMEL), 300)
    assert not set(counted.calls[2:]) & set(map(tuple, calls[:, 3:5].tolist()))
