"""Workers and parents that die, and what is left afterwards."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, wait

import cloudpickle
import psutil
import pytest

from pyomo_acp.runtime.workers.pool import WorkerLost, Workers

cloudpickle.register_pickle_by_value(sys.modules[__name__])
posix = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def dies_once(marker, x):
    if x == 3 and not marker.exists():
        marker.touch()
        os._exit(1)
    return x * x


def fatal_at_two(x):
    time.sleep(0.02)
    return os._exit(7) if x == 2 else x


@pytest.fixture(params=["count", "client"])
def given(request):
    return 2 if request.param == "count" else request.getfixturevalue("client")


def test_the_points_of_a_dead_worker_run_again(given, tmp_path):
    with Workers(given) as workers:
        futures = [workers.submit(dies_once, tmp_path / "died", x, name="f") for x in range(12)]
        assert [future.result().value for future in futures] == [x * x for x in range(12)]
    assert (tmp_path / "died").exists()


def test_only_the_fatal_point_is_blamed(given):
    with Workers(given) as workers:
        replies = [future.result() for future in [workers.submit(fatal_at_two, x, name="flash") for x in range(8)]]
    assert [reply.value for reply in replies] == [0, 1, None, 3, 4, 5, 6, 7]
    assert isinstance(replies[2].error, WorkerLost)
    assert "'flash'" in str(replies[2].error)


def test_dask_outlives_all_holders_of_the_function_and_is_left_clean(client):
    def slow_square(x):
        time.sleep(0.05)
        return x * x

    client.wait_for_workers(2)
    with Workers(client) as workers:
        processes = client.run(os.getpid).values()
        futures = [workers.submit(slow_square, x, name="f") for x in range(24)]
        futures[0].result()
        for process in processes:
            psutil.Process(process).kill()
        assert [future.result().value for future in futures] == [x * x for x in range(24)]
        for _ in range(20):
            workers.submit(slow_square, 0, name="f")
    assert eventually(lambda: not client.cluster.scheduler.tasks)


def test_a_client_that_closes_in_mid_run_is_explained(client):
    with type(client)(client.cluster, set_as_default=False) as other, Workers(other) as workers:
        futures = [workers.submit(time.sleep, 0.1, name="flash") for _ in range(20)]
        futures[0].result()
        other.close()
        assert not wait(futures, timeout=20).not_done
        with pytest.raises(BrokenExecutor, match=r"closed.*'flash'"):
            futures[-1].result()


def test_a_worker_killed_while_idle_is_replaced():
    with Workers(1, timeout=60) as workers:
        first = workers.submit(os.getpid, name="f").result().value
        psutil.Process(first).kill()
        assert workers.submit(os.getpid, name="f").result().value not in (first, None)


SCRIPT = """
import os, pathlib, subprocess, sys, time, psutil
from pyomo_acp.runtime.workers.pool import Workers

def simulator(name):
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(100)"])
    pathlib.Path(name + ".new").write_text(f"{os.getpid()} {child.pid}")
    os.rename(name + ".new", name)
    sum(range(10**12)) if sys.platform == "linux" and name == "a" else child.wait()  # holds the GIL

try:
    with Workers(2) as workers:
        futures = [workers.submit(simulator, name, name="f") for name in "abc"]
        time.sleep(100)
except KeyboardInterrupt:
    print(psutil.Process().children(recursive=True), futures[2].cancelled())
"""


@posix
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_nothing_outlives_a_script_without_a_main_guard(tmp_path, ending):
    (tmp_path / "script.py").write_text(SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    restore = "import runpy, signal; signal.signal(2, signal.default_int_handler); runpy.run_path('script.py', None, '__main__')"  # noqa: E501
    with subprocess.Popen([sys.executable, "-c", restore], cwd=tmp_path, start_new_session=True, **pipes) as script:
        try:
            assert eventually(lambda: (tmp_path / "a").exists() and (tmp_path / "b").exists())
            family = [process.pid for process in psutil.Process(script.pid).children(recursive=True)]
            if ending == "SIGINT":
                os.killpg(script.pid, signal.SIGINT)  # as a terminal does
            else:
                script.kill()
            printed = script.communicate(timeout=30)
        finally:
            script.kill()
    assert printed == ("[] True\n" if ending == "SIGINT" else "", "")
    assert len(family) >= 4
    assert eventually(lambda: all(map(is_gone, family)))


@posix
def test_a_timeout_ends_the_simulator_that_the_function_started(tmp_path):
    def simulator():
        child = subprocess.Popen(["sleep", "100"], start_new_session=True)
        (tmp_path / "pid").write_text(str(child.pid))
        child.wait()

    with Workers(1, timeout=0.5) as workers:
        assert isinstance(workers.submit(simulator, name="f").result().error, TimeoutError)
        assert eventually(lambda: is_gone(int((tmp_path / "pid").read_text())))


def test_a_worker_has_our_path_and_folder_and_its_share_of_threads(tmp_path, monkeypatch):
    (tmp_path / "plant_module.py").write_text(
        "import os\ndef where(): return os.getcwd(), os.environ['OPENBLAS_NUM_THREADS']"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "64")
    with Workers(max(os.cpu_count(), 2)) as workers:
        assert workers.submit(__import__("plant_module").where, name="f").result().value == (os.getcwd(), "1")
