"""Calls on an executor of the user's."""

import collections
import contextlib
import uuid
from concurrent.futures import BrokenExecutor, Executor, Future, InvalidStateError
from typing import Any

from pyomo_acp.runtime.workers import remote
from pyomo_acp.runtime.workers.reply import Reply
from pyomo_acp.runtime.workers.shipping import Parcel, unpack_reply


def _explained(error: BaseException, name: str) -> BaseException:
    if not isinstance(error, BrokenExecutor):
        return error
    explained = BrokenExecutor(
        f"The executor given as workers lost a process before '{name}' returned, and cannot be restarted. "
        "Pass a number of workers or a Dask Client: both replace a worker that dies. If the executor spawns "
        'its processes, the script also needs an `if __name__ == "__main__":` guard.'
    )
    explained.__cause__ = error
    return explained


class Borrowed:
    """Calls an executor. As that cannot address a worker, the first calls carry the function, others if asked."""

    def __init__(self, executor: Executor, size: int) -> None:
        self._executor, self._size = executor, size
        self._owner = uuid.uuid4().hex
        self._calls: collections.Counter[str] = collections.Counter()

    def submit(self, parcel: Parcel, arguments: bytes, timeout: float) -> Future[Reply]:
        outer: Future[Reply] = Future()
        request = remote.Request(self._owner, parcel.key, parcel.name, arguments, timeout)

        def send(pieces: list[bytes]) -> None:
            inner = self._executor.submit(remote.run, request, pieces)
            outer.add_done_callback(lambda _: inner.cancel())
            inner.add_done_callback(receive)

        def receive(inner: Future[Any]) -> None:
            if outer.done():
                return
            with contextlib.suppress(InvalidStateError):  # cancelled meanwhile
                try:
                    if (content := inner.result()) is None:
                        send([parcel.content])
                    else:
                        outer.set_result(unpack_reply(content))
                except BaseException as error:
                    outer.set_exception(_explained(error, parcel.name))

        self._calls[parcel.key] += 1
        try:
            send([parcel.content] if self._calls[parcel.key] <= self._size else [])
        except BrokenExecutor as error:
            raise _explained(error, parcel.name) from error
        return outer

    def close(self) -> None:
        with contextlib.suppress(RuntimeError):  # broken or shut down
            for _ in range(min(self._size, self._calls.total())):
                self._executor.submit(remote.forget, self._owner)
