"""What holds for every kind of workers."""

import contextlib
import math
import multiprocessing.pool
import os
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import cloudpickle
import pytest

from pyomo_acp.runtime.workers import remote
from pyomo_acp.runtime.workers.pool import Workers, checked_workers

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # as if it were a script


class Inline(Executor):
    def submit(self, function, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


@pytest.fixture(scope="module")
def spawned():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.fixture(params=["count", "spawned", "inline", "client", "dask executor", "threads"])
def given(request):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as executor:
            yield executor
    elif request.param == "dask executor":
        yield request.getfixturevalue("client").get_executor()
    else:
        yield {"count": 2, "inline": Inline()}.get(request.param) or request.getfixturevalue(request.param)


class Picky(Exception):
    def __init__(self, code, text):
        super().__init__(f"{code} {text}")


class Counter:
    """Says which copy of it was called, and how often."""

    def __init__(self):
        self.calls, self.copy = 0, None

    def count(self):
        self.calls += 1
        self.copy = self.copy or os.urandom(8)
        return os.getpid(), self.copy


class Unloadable:
    def __reduce__(self):
        return __import__, ("a_module_that_workers_lack",)


def test_values_and_errors(given):
    offset = 10

    def picky():
        raise Picky(3, "no licence")

    with Workers(given) as workers:
        futures = [workers.submit(lambda x, y: x * y + offset, k, 2, name="f") for k in range(6)]
        assert [future.result().value for future in futures] == [10, 12, 14, 16, 18, 20]
        reply = workers.submit(lambda: {}["flow"], name="f").result()
        assert (reply.value, type(reply.error)) == (None, KeyError)
        assert '{}["flow"]' in reply.traceback
        assert "3 no licence" in str(workers.submit(picky, name="f").result().error)
        assert isinstance(workers.submit(sys.exit, 2, name="f").result().error, SystemExit)
        assert workers.submit(time.sleep, 0.02, name="f").result().seconds >= 0.015


def test_a_timeout_counts_from_the_start_of_the_call(given):
    def spin():
        while True:
            time.sleep(0.01)

    with Workers(given, timeout=0.4) as workers:
        endless = workers.submit(spin, name="spin")
        queued = [workers.submit(time.sleep, 0.05, name="nap") for _ in range(6)]
        exempt = workers.submit(time.sleep, 0.45, name="nap", is_timed=False)
        assert [future.result().error for future in [*queued, exempt]] == [None] * 7
        assert isinstance(endless.result().error, TimeoutError)
        assert "'spin' did not return within 0.4 s" in str(endless.result().error)


def test_each_worker_loads_a_function_once(given):
    counter = Counter()
    with Workers(given) as workers:
        calls = {future.result().value for future in [workers.submit(counter.count, name="f") for _ in range(20)]}
        assert counter.calls == (20 if workers.shares_memory else 0)
    assert len(calls) == len({process for process, _ in calls}) or isinstance(given, Inline | ThreadPoolExecutor)


def test_no_call_goes_to_a_dask_cluster_twice(client, monkeypatch):
    monkeypatch.setattr("pyomo_acp.runtime.workers.cluster._HANDOUT_SECONDS", 60)
    client.wait_for_workers(2)
    with mock.patch.object(client, "submit", wraps=client.submit) as submit, Workers(client) as workers:
        futures = [workers.submit(abs, -x, name="f") for x in range(20)]
        assert [future.result().value for future in futures] == list(range(20))
    assert sum(call.args[0].__name__ == "_run" for call in submit.call_args_list) == 20


def test_functions_that_cannot_travel(given):
    lock, part = threading.Lock(), Unloadable()
    with Workers(given) as workers:
        if workers.shares_memory:
            assert workers.submit(lambda: lock.locked(), name="f").result().value is False
            return
        with pytest.raises(ValueError, match=r"'flash' cannot be sent.*lock.*ThreadPoolExecutor"):
            workers.submit(lambda: lock.locked(), name="flash")
        with pytest.raises(ValueError, match=r"'flash' cannot be loaded.*a_module_that_workers_lack"):
            workers.submit(lambda: part, name="flash").result()
        assert "cannot be pickled" in str(workers.submit(lambda: threading.Lock(), name="f").result().error)


def test_only_the_first_calls_carry_the_function_and_close_frees_it():
    class Weighing(Inline):
        max_workers, loads = 1, 0

        def submit(self, function, *arguments):
            self.loads += len(cloudpickle.dumps(arguments)) > 10_000
            return super().submit(function, *arguments)

    executor, table = Weighing(), bytes(20_000)
    length = table.__len__
    with Workers(executor) as workers:
        assert [workers.submit(length, name="f").result().value for _ in range(5)] == [20_000] * 5
        assert executor.loads == 1
        remote._shelves.clear()  # as in a worker that has just joined
        assert workers.submit(length, name="f").result().value == 20_000
        assert executor.loads == 2
    assert not remote._shelves


def test_threads_of_one_worker_do_not_share_a_function():
    class Threaded(Executor):
        def submit(self, function, *arguments):
            return threads.submit(function, *arguments)

    class Stateful:
        def __call__(self, x):
            self.x = x
            time.sleep(0.01)
            return self.x

    function = Stateful()
    with ThreadPoolExecutor(4) as threads, Workers(Threaded()) as workers:
        futures = [workers.submit(function, k, name="f") for k in range(12)]
        assert [future.result().value for future in futures] == list(range(12))


def test_close_cancels_our_calls_and_leaves_the_executor():
    release = threading.Event()
    with ThreadPoolExecutor(1) as executor:
        with Workers(executor) as workers:
            futures = [workers.submit(release.wait, name="f") for _ in range(3)]
        release.set()
        assert futures[-1].cancelled()
        assert executor.submit(abs, -1).result() == 1


def test_a_broken_executor_is_explained():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        with Workers(executor) as workers, pytest.raises(BrokenExecutor, match=r"'flash'.*number of workers"):
            workers.submit(os._exit, 1, name="flash").result()
        with pytest.raises(ValueError, match="shut down or broken"):
            checked_workers(executor)


def test_sizes_and_threads(spawned):
    assert (Workers().is_serial, Workers().kernel_threads, Workers(1, timeout=5).is_serial) == (True, None, False)
    with Workers("3") as workers, ThreadPoolExecutor(5) as executor:
        assert (workers.size, workers.kernel_threads.threads._max_workers) == (3, 2)
        assert (Workers(executor).size, Workers(executor).kernel_threads.threads) == (5, executor)
    assert Workers(spawned).size == 2


@pytest.mark.parametrize(
    "value", [True, 0, -1, 2.5, math.nan, math.inf, 100_000, "many", None, [2], ThreadPoolExecutor]
)
def test_bad_workers(value):
    with pytest.raises(ValueError, match=r"^workers"):
        checked_workers(value)


def test_near_misses(client):
    with contextlib.closing(multiprocessing.pool.ThreadPool(1)) as pool, pytest.raises(ValueError, match="its number"):
        checked_workers(pool)
    with pytest.raises(ValueError, match=r"Client\(cluster\)"):
        checked_workers(client.cluster)
    with type(client)(client.cluster, set_as_default=False) as closed:
        pass
    with pytest.raises(ValueError, match="is closed"):
        checked_workers(closed)
