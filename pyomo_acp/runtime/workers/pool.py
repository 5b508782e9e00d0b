"""One way to make calls, on processes of our own, an executor or a Dask cluster."""

import math
import threading
import types
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, Protocol, Self

from pyomo_acp.errors import RunError
from pyomo_acp.runtime.workers.choice import checked_workers, dask_client, executor_size, usable_cores
from pyomo_acp.runtime.workers.reply import Reply, WorkerLost, call_within
from pyomo_acp.runtime.workers.threads import KernelThreads

if TYPE_CHECKING:
    from pyomo_acp.runtime.workers.shipping import Parcel

__all__ = ["Reply", "WorkerLost", "Workers", "checked_workers"]


class _Remote(Protocol):
    def submit(self, parcel: "Parcel", arguments: bytes, timeout: float) -> Future[Reply]: ...

    def close(self) -> None: ...


def _identity(function: Any) -> Hashable:
    """A key for a function. A bound method is a new object each time that it is named."""
    return (id(function.__self__), id(function.__func__)) if isinstance(function, types.MethodType) else id(function)


class Workers:
    """Makes calls on ``workers``: a count, an Executor or a Dask Client. Nothing is started before the first call.

    ``timeout`` counts from the start of a call. A process of our own is then killed. Elsewhere we only stop
    waiting: the call is interrupted at its next line of Python, and compiled code or a subprocess runs on.
    """

    def __init__(self, workers: Any = 1, timeout: float = math.inf) -> None:
        self._given, self._timeout = checked_workers(workers), timeout
        self.is_serial = isinstance(self._given, int) and self._given == 1 and timeout == math.inf
        self.shares_memory = isinstance(self._given, ThreadPoolExecutor)  # calls get the function itself, not a copy
        self.is_borrowed = not isinstance(self._given, int)
        self._remote: _Remote | None = None
        if (client := dask_client(self._given)) is not None:
            from pyomo_acp.runtime.workers.cluster import Cluster

            self._remote = cluster = Cluster(client, {} if client is self._given else self._given._kwargs)
            self._size = lambda: cluster.size
        else:
            size = self._given if isinstance(self._given, int) else executor_size(self._given)
            self._size = lambda: size
        self._kernel_threads: KernelThreads | None = None
        self._parcels: dict[Hashable, tuple[Any, Parcel]] = {}  # with the function, lest its id be used again
        self._pending: set[Future[Reply]] = set()
        self._is_closed = False
        self._lock = threading.RLock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def size(self) -> int:
        """How many calls can run at once. It follows a cluster that grows or shrinks."""
        return self._size()

    @property
    def kernel_threads(self) -> KernelThreads | None:
        """The threads for kernels that release the GIL, or None with one worker."""
        if self.size == 1 or self._is_closed:
            return None
        if self._kernel_threads is None:
            count = min(self.size, usable_cores()) if self.is_borrowed else self.size
            others = self._given if self.shares_memory else ThreadPoolExecutor(max(count - 1, 1), "pyomo_acp-kernel")
            self._kernel_threads = KernelThreads(others)
        return self._kernel_threads

    def submit(self, function: Callable[..., Any], *arguments: Any, name: str, is_timed: bool = True) -> Future[Reply]:
        """Start a call. Each worker gets ``function`` once, as it was at its first call, and keeps it until ``close``.

        What goes wrong at one point is in the reply. The future raises only if no other point would do better.
        """
        timeout = self._timeout if is_timed else math.inf
        with self._lock:
            if self._is_closed:
                raise RunError(f"'{name}' was called after its workers were closed.")
            if self.shares_memory:
                future = self._given.submit(call_within, function, arguments, name, timeout)
            else:
                future = self._ship(function, arguments, name, timeout)
            self._pending.add(future)
        future.add_done_callback(self._pending.discard)
        return future

    def _ship(self, function: Any, arguments: tuple[Any, ...], name: str, timeout: float) -> Future[Reply]:
        from pyomo_acp.runtime.workers.shipping import Parcel, pack

        identity = _identity(function)
        if identity not in self._parcels:
            self._parcels[identity] = function, Parcel.of(function, name)
        if self._remote is None:
            self._remote = self._open()
        return self._remote.submit(self._parcels[identity][1], pack(arguments, name), timeout)

    def _open(self) -> _Remote:
        if isinstance(self._given, int):
            from pyomo_acp.runtime.workers.processes import Processes

            return Processes(self._given, usable_cores())
        from pyomo_acp.runtime.workers.executors import Borrowed

        return Borrowed(self._given, self.size)

    def close(self) -> None:
        """Drop the waiting calls and end our own processes. The user's executor or cluster stays up."""
        with self._lock:
            self._is_closed = True
            remote, self._remote = self._remote, None
            self._parcels.clear()
        for future in self._pending.copy():
            future.cancel()
        if remote is not None:
            remote.close()
        if self._kernel_threads is not None and not self.shares_memory:
            self._kernel_threads.threads.shutdown(wait=False, cancel_futures=True)
