"""Worker processes of our own. Each has one call at a time, so a death or a delay has one culprit."""

import contextlib
import math
import multiprocessing
import os
import queue
import signal
import sys
import threading
import time
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any

from loky.backend.process import LokyProcess
from loky.backend.utils import kill_process_tree

from pyomo_acp.errors import OptionError
from pyomo_acp.runtime.workers import child, trackers
from pyomo_acp.runtime.workers.reply import Reply, WorkerLost, failure, overdue
from pyomo_acp.runtime.workers.shipping import Parcel, unloadable, unpack_reply

_ATTEMPTS = 3  # at a call whose process dies
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def _environment(threads: int) -> dict[str, str]:
    """The thread limits for a worker's libraries. A lower limit of the user's stands."""

    def limit(name: str) -> int:
        given = os.environ.get(name, os.environ.get("OMP_NUM_THREADS", ""))
        return min(int(given), threads) if given.isdecimal() and int(given) else threads

    return {name: str(limit(name)) for name in _THREAD_LIMITS}


class _Slot:
    """A place for one process, which is started when it is needed. One thread uses it at a time."""

    def __init__(self, environment: dict[str, str], is_closed: threading.Event) -> None:
        self._environment, self._is_closed = environment, is_closed
        self._process: Any = None
        self._loaded: set[str] = set()
        self._lock = threading.Lock()  # against a kill from the closing thread

    def run(self, parcel: Parcel, arguments: bytes, timeout: float) -> Reply:
        deaths = false_starts = 0
        while True:
            started = None
            self._start()
            try:
                self._request(parcel, arguments)
                started = time.perf_counter()
                content = self._receive(timeout)
            except TimeoutError:
                self.clear()
                return overdue(parcel.name, timeout)
            except (EOFError, OSError):
                ending = self.clear()
            else:
                return unpack_reply(content)
            if started is None:
                false_starts += 1
                if false_starts == _ATTEMPTS and not self._is_closed.is_set():
                    raise unloadable(parcel.name, f"the process ended with {ending}")
            elif (deaths := deaths + 1) == _ATTEMPTS:
                error = WorkerLost(f"'{parcel.name}' ended its worker process {deaths} times, last with {ending}.")
                return failure(error, time.perf_counter() - started)

    def _start(self) -> None:
        with self._lock:
            if self._is_closed.is_set():
                raise CancelledError
            if self._process is not None:
                return
            trackers.hold(self._is_closed)
            if sys.platform != "win32":  # inherited, so that Ctrl-C cannot reach a process that is still starting
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            self._connection, far_end = multiprocessing.Pipe()
            lifeline, self._lifeline = multiprocessing.Pipe(duplex=False)
            with far_end, lifeline:
                process = LokyProcess(target=child.serve, args=(far_end, lifeline), daemon=True, env=self._environment)
                process.start()
            self._process = process

    def _request(self, parcel: Parcel, arguments: bytes) -> None:
        content = b"" if parcel.key in self._loaded else parcel.content
        self._connection.send((parcel.key, parcel.name, content, arguments))
        answer = self._receive(math.inf)
        if answer != child.STARTED:
            raise unloadable(parcel.name, answer.decode())
        self._loaded.add(parcel.key)

    def _receive(self, timeout: float) -> bytes:
        deadline = time.monotonic() + timeout
        while not self._connection.poll(min(max(deadline - time.monotonic(), 0), 0.5)):
            if time.monotonic() >= deadline:
                raise TimeoutError
            if self._is_closed.is_set() or not self._process.is_alive():  # a fork of it may hold the pipe open
                raise EOFError
        return self._connection.recv_bytes()

    def kill(self) -> None:
        with self._lock:
            if self._process is None:
                return
            if self._process.is_alive():
                kill_process_tree(self._process)
            if sys.platform != "win32":
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(self._process.pid, signal.SIGKILL)  # orphans too

    def clear(self) -> str:
        """Make room for a new process, and say how the old one ended."""
        self.kill()
        with self._lock:
            process, self._process = self._process, None
            if process is None:
                return ""
            self._loaded.clear()
            self._connection.close()
            self._lifeline.close()
        process.join()
        code = process.exitcode or 0
        return f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit code {code}"


class Processes:
    def __init__(self, size: int, cores: int) -> None:
        if multiprocessing.current_process().daemon:
            raise OptionError(
                "workers and eval_timeout need processes, which a worker of multiprocessing.Pool or of Dask may not "
                "start. Leave them out here, or pass workers=ThreadPoolExecutor(n)."
            )
        self._is_closed = threading.Event()
        environment = _environment(max(cores // size, 1))
        self._slots = [_Slot(environment, self._is_closed) for _ in range(size)]
        self._idle: queue.LifoQueue[_Slot] = queue.LifoQueue()  # the last one used is warm
        for slot in self._slots:
            self._idle.put(slot)
        self._waiters = ThreadPoolExecutor(size, "pyomo_acp-waiter")

    def submit(self, parcel: Parcel, arguments: bytes, timeout: float) -> Future[Reply]:
        return self._waiters.submit(self._run, parcel, arguments, timeout)

    def _run(self, parcel: Parcel, arguments: bytes, timeout: float) -> Reply:
        slot = self._idle.get()
        try:
            return slot.run(parcel, arguments, timeout)
        finally:
            self._idle.put(slot)

    def close(self) -> None:
        self._is_closed.set()
        self._waiters.shutdown(wait=False, cancel_futures=True)
        for slot in self._slots:
            slot.kill()
        self._waiters.shutdown()
        for slot in self._slots:
            slot.clear()
        trackers.release(self._is_closed)
