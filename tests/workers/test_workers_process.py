"""Many solves in one process: one after another, at once, and from a folder that cannot be written."""

import gc
import io
import os
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyomo.environ import Var

from benchmarks.sweep import MODELS, solve_at
from pyomo_acp.expression import lowering
from pyomo_acp.runtime.workers.shared import own_stream, redirected


@pytest.mark.parametrize("name", MODELS)
def test_a_sweep_compiles_nothing_new_and_keeps_nothing(name, monkeypatch):
    build, options = MODELS[name]
    model = build()
    for p in (0.2, 0.3):
        solve_at(model, p, options)
    monkeypatch.setattr(lowering.MachineCode, "__init__", lambda *given, **named: pytest.fail("compiled again"))
    for p in (0.4, 0.7):
        assert solve_at(model, p, options) == pytest.approx(p, abs=1e-4)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


def test_solves_in_two_threads_equal_those_in_one():
    cases = [(name, p) for name in MODELS for p in (0.25, 0.75)]

    def solved(case):
        build, options = MODELS[case[0]]
        model = build()
        return solve_at(model, case[1], options), [variable.value for variable in model.component_data_objects(Var)]

    streams, interval = (sys.stdout, sys.stderr), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(2) as threads:
            together = list(threads.map(solved, cases))
    finally:
        sys.setswitchinterval(interval)
    assert (sys.stdout, sys.stderr) == streams
    assert together == list(map(solved, cases))
    assert [cost for cost, _ in together] == pytest.approx([p for _, p in cases], abs=1e-4)


def test_overlapping_redirections_are_put_back(capsys):
    target, stream, entered, may_leave = io.StringIO(), sys.stdout, threading.Event(), threading.Event()

    def other():
        with redirected("stdout", target):
            entered.set()
            may_leave.wait()
            print("theirs")

    with ThreadPoolExecutor(1) as thread:
        with redirected("stdout", io.StringIO()):
            thread.submit(other)
            entered.wait()
        print("ours")
        found = own_stream("stdout")
        may_leave.set()
    assert (sys.stdout, found, target.getvalue(), capsys.readouterr().out) == (stream, stream, "theirs\n", "ours\n")


@pytest.mark.skipif(sys.platform != "linux", reason="places the user's cache by XDG_CACHE_HOME")
@pytest.mark.parametrize("has_home", [True, False])
def test_kernels_in_a_folder_that_cannot_be_written(python, tmp_path, has_home):
    """Permissions do not stop root. A file in the place of a folder stops everyone."""
    (tmp_path / "installed.py").write_text(
        "from pyomo_acp.runtime.jit import kernel\n@kernel\ndef twice(x): return 2 * x"
    )
    (tmp_path / "__pycache__").touch()
    if not has_home:
        (tmp_path / "cache").touch()
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    assert python("-c", "import installed; print(installed.twice(21))", env=environment) == "42\n"
    assert any(tmp_path.glob("cache/**/*.nbc")) == has_home
