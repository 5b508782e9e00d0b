"""Functions, arguments and replies as bytes."""

import contextlib
import io
import marshal
import pickle
import types
import uuid
import weakref
from typing import Any, NamedTuple

import cloudpickle

from pyomo_acp.errors import InputError
from pyomo_acp.runtime.workers.reply import Reply, failure

_THREADS = "or pass workers=ThreadPoolExecutor(n), which needs no pickling"


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        # A function may refer to a pyomo.dae model, which holds weak references that pickle refuses.
        if type(item) is weakref.ref and item() is not None:
            return weakref.ref, (item(),)
        if type(item) is types.CodeType:  # cloudpickle would drop the file's name, which a traceback needs
            return marshal.loads, (marshal.dumps(item),)
        return super().reducer_override(item)


def dumps(item: Any) -> bytes:
    """Pickle an item for another process, with its lambdas and local functions."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(item)
    return buffer.getvalue()


def pack(item: Any, name: str) -> bytes:
    try:
        return dumps(item)
    except Exception as error:
        raise InputError(
            f"'{name}' cannot be sent to worker processes ({type(error).__name__}: {error}). "
            f"Open files, locks and connections inside the function and not outside it, {_THREADS}."
        ) from error


class Parcel(NamedTuple):
    """A function, ready to travel."""

    key: str
    name: str
    content: bytes

    @classmethod
    def of(cls, function: Any, name: str) -> "Parcel":
        return cls(uuid.uuid4().hex, name, pack(function, name))


def unloadable(name: str, cause: str) -> InputError:
    return InputError(
        f"'{name}' cannot be loaded by a worker process ({cause}). Install what it imports on every worker, "
        f"send your own module along with cloudpickle.register_pickle_by_value(module), {_THREADS}."
    )


def pack_reply(reply: Reply, name: str) -> bytes:
    """Pickle a reply. The error is packed apart, since many exceptions can be pickled but not rebuilt."""
    error, summary = b"", ""
    if reply.error is not None:
        summary = f"{type(reply.error).__name__}: {reply.error}"
        with contextlib.suppress(Exception):
            error = dumps(reply.error)
    try:
        return dumps((reply.value, error, summary, reply.traceback, reply.seconds))
    except Exception as cause:
        unpicklable = ValueError(f"The result of '{name}' cannot be pickled: {cause}")
        return pack_reply(failure(unpicklable, reply.seconds), name)


def unpack_reply(content: bytes) -> Reply:
    value, packed, summary, traceback, seconds = pickle.loads(content)
    error = None
    if summary:
        try:
            error = pickle.loads(packed)
        except Exception:
            error = RuntimeError(summary)
    return Reply(value, error, traceback, seconds)
