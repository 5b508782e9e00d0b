"""What runs in a worker process of the user's executor or cluster."""

import pickle
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo_acp.runtime.workers.reply import call_within
from pyomo_acp.runtime.workers.shipping import pack_reply, unloadable

_MOST_OWNERS = 8  # an owner that was killed, or could not reach this worker, never says that it is done


class Request(NamedTuple):
    owner: str
    key: str
    name: str
    arguments: bytes
    timeout: float


class _Shelf(NamedTuple):
    content: bytes
    copies: list[Any]  # not in use. A function may keep state, so no two threads share one.


_lock = threading.Lock()
_shelves: dict[str, dict[str, _Shelf]] = {}


def _shelf(request: Request, pieces: Sequence[bytes]) -> _Shelf | None:
    with _lock:
        shelves = _shelves[request.owner] = _shelves.pop(request.owner, {})
        if len(_shelves) > _MOST_OWNERS:
            del _shelves[next(iter(_shelves))]
        if pieces and request.key not in shelves:
            shelves[request.key] = _Shelf(b"".join(pieces), [])
        return shelves.get(request.key)


def keep(request: Request, pieces: Sequence[bytes]) -> None:
    """Store a function in this worker ahead of its calls."""
    _shelf(request, pieces)


def run(request: Request, pieces: Sequence[bytes]) -> bytes | None:
    """Make a call and pack its reply. None asks for the request again, with the pieces of the pickled function."""
    shelf = _shelf(request, pieces)
    if shelf is None:
        return None
    with _lock:
        function = shelf.copies.pop() if shelf.copies else None
    try:
        function = pickle.loads(shelf.content) if function is None else function
        arguments = pickle.loads(request.arguments)
    except Exception as error:
        raise unloadable(request.name, f"{type(error).__name__}: {error}") from None
    reply = call_within(function, arguments, request.name, request.timeout)
    if reply.seconds < request.timeout:  # otherwise it may still be running
        shelf.copies.append(function)
    return pack_reply(reply, request.name)


def forget(owner: str) -> None:
    with _lock:
        _shelves.pop(owner, None)
