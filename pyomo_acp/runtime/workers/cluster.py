"""Calls on a Dask cluster. Each is a coroutine in the client's own event loop."""

import asyncio
import contextlib
import itertools
import logging
import time
import uuid
from collections.abc import AsyncIterator
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any

from distributed import KilledWorker, get_worker

from pyomo_acp.runtime.workers import remote
from pyomo_acp.runtime.workers.reply import Reply, WorkerLost, failure
from pyomo_acp.runtime.workers.shipping import Parcel, unpack_reply

_PIECE = 8_000_000  # bytes; Dask warns of a larger task
_RECOUNT_SECONDS = 1.0
_EMPTY_COUNTS = 15  # before a warning
_HANDOUT_SECONDS = 1.0
_FAREWELL_SECONDS = 1.0

_log = logging.getLogger("pyomo.acp")


def _run(request: remote.Request, pieces: list[bytes]) -> bytes | str:
    """The packed reply, or the address of a worker that lacks the function."""
    return remote.run(request, pieces) or get_worker().address


class _Gate:
    """Lets calls through together, or one alone."""

    def __init__(self) -> None:
        self._entrance, self._is_empty, self._inside = asyncio.Lock(), asyncio.Event(), 0
        self._is_empty.set()

    @contextlib.asynccontextmanager
    async def together(self) -> AsyncIterator[None]:
        async with self._entrance:
            self._inside += 1
            self._is_empty.clear()
        try:
            yield
        finally:
            self._inside -= 1
            if not self._inside:
                self._is_empty.set()

    @contextlib.asynccontextmanager
    async def alone(self) -> AsyncIterator[None]:
        async with self._entrance:
            await self._is_empty.wait()
            yield


class Cluster:
    """Sends calls to a Dask client. ``options`` are those of its ``get_executor``, such as ``resources``."""

    def __init__(self, client: Any, options: dict[str, Any]) -> None:
        self._client, self._loop = client, client.loop.asyncio_loop
        self._options: dict[str, Any] = {**options, "pure": False}
        self._owner, self._numbers = uuid.uuid4().hex, itertools.count()
        self._pieces: dict[str, list[Any]] = {}
        self._handouts: dict[str, asyncio.Task[None]] = {}
        self._gate = _Gate()
        self.size = max(sum(client.nthreads().values()), 1)
        self._watcher: Future[None] | None = None

    async def _watch(self) -> None:
        """Follow the size. An empty cluster is no error, since its workers may be waiting in a batch queue."""
        empty_counts = 0
        while self._client.status == "running":
            with contextlib.suppress(OSError):
                threads = sum((await self._client.nthreads()).values())
                self.size, empty_counts = max(threads, 1), 0 if threads else empty_counts + 1
            if empty_counts == _EMPTY_COUNTS:
                _log.warning("The Dask cluster has no workers. The calls wait until one joins.")
            await asyncio.sleep(_RECOUNT_SECONDS)

    def submit(self, parcel: Parcel, arguments: bytes, timeout: float) -> Future[Reply]:
        if self._client.status in ("closing", "closed"):
            raise self._gone(parcel)
        self._watcher = self._watcher or asyncio.run_coroutine_threadsafe(self._watch(), self._loop)
        request = remote.Request(self._owner, parcel.key, parcel.name, arguments, timeout)
        return asyncio.run_coroutine_threadsafe(self._call(parcel, request), self._loop)

    def _gone(self, parcel: Parcel) -> BrokenExecutor:
        return BrokenExecutor(
            f"The Dask client given as workers was closed, restarted or cut off before '{parcel.name}' returned."
        )

    async def _call(self, parcel: Parcel, request: remote.Request) -> Reply:
        # Dask runs a lost call again, and after some deaths gives up on all the calls that those workers held.
        for admission in (self._gate.together, self._gate.alone):
            try:
                async with admission():
                    started = time.perf_counter()
                    return await self._attempt(parcel, request)
            except KilledWorker:
                self._release(parcel.key)  # it may have given up on these too
            except (CancelledError, OSError) as error:
                raise self._gone(parcel) from error
        lost = WorkerLost(f"'{parcel.name}' kept killing Dask workers, also when it ran alone.")
        return failure(lost, time.perf_counter() - started)

    async def _attempt(self, parcel: Parcel, request: remote.Request) -> Reply:
        if parcel.key not in self._handouts:
            self._handouts[parcel.key] = asyncio.create_task(self._hand_out(parcel, request._replace(arguments=b"")))
        await asyncio.shield(self._handouts[parcel.key])
        # Were the function an input of every call, Dask would crowd them onto the workers that hold it.
        answer = await self._result(request, [], {})
        if isinstance(answer, str):
            place = {} if "workers" in self._options else {"workers": [answer], "allow_other_workers": True}
            answer = await self._result(request, self._shipped(parcel), place)
        return unpack_reply(answer)

    async def _hand_out(self, parcel: Parcel, request: remote.Request) -> None:
        """Send the function to each worker, or most first calls would go twice. A worker that is missed asks for it."""
        if self._options.keys() & {"workers", "resources"}:
            return
        handed = []
        try:
            async with asyncio.timeout(_HANDOUT_SECONDS):
                for address in await self._client.nthreads():
                    pieces = self._shipped(parcel)
                    handed.append(self._client.submit(remote.keep, request, pieces, workers=[address], pure=False))
                await self._client.gather(handed, errors="skip")
        except Exception:  # the call itself will meet the same fault, and explain it
            pass
        finally:
            for future in handed:
                future.release()

    async def _result(self, request: remote.Request, pieces: list[Any], place: dict[str, Any]) -> Any:
        key = f"pyomo_acp-{self._owner}-{next(self._numbers)}"
        future = self._client.submit(_run, request, pieces, key=key, **self._options, **place)
        try:
            return await future
        finally:
            future.release()

    def _shipped(self, parcel: Parcel) -> list[Any]:
        """The function's pieces, sent once as tasks. Unlike scattered data, a task's result outlives its holders."""
        if parcel.key not in self._pieces:
            self._pieces[parcel.key] = [
                self._client.submit(bytes, parcel.content[start : start + _PIECE], pure=False)
                for start in range(0, len(parcel.content), _PIECE)
            ]
        return self._pieces[parcel.key]

    def _release(self, key: str) -> None:
        for piece in self._pieces.pop(key, []):
            piece.release()  # a traceback may hold it until the next garbage collection

    async def _farewell(self) -> None:
        for handout in self._handouts.values():
            handout.cancel()
        for key in list(self._pieces):
            self._release(key)
        await self._client.run(remote.forget, self._owner, on_error="ignore")

    def close(self) -> None:
        if self._watcher is None:
            return
        with contextlib.suppress(RuntimeError):  # the loop has gone with the client
            self._watcher.cancel()
        if self._client.status == "running":
            with contextlib.suppress(Exception):  # a busy or lost worker must not hold up the result
                asyncio.run_coroutine_threadsafe(self._farewell(), self._loop).result(_FAREWELL_SECONDS)
