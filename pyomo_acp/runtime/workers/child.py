"""The main loop of a worker process of our own."""

import contextlib
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
from typing import Any

from pyomo_acp.runtime.workers.reply import call
from pyomo_acp.runtime.workers.shipping import pack_reply

STARTED = b""  # any other answer to a request says why it could not be loaded


def serve(connection: Any, lifeline: Any) -> None:
    """Answer the parent's calls until its end of the pipe closes."""
    _leave_the_terminal(connection)
    _die_with_parent(lifeline)
    multiprocessing.current_process().daemon = False  # the function may start processes of its own
    functions: dict[str, Any] = {}
    with contextlib.suppress(EOFError, OSError):
        while True:
            key, name, content, packed = connection.recv()
            try:
                if key not in functions:
                    functions[key] = pickle.loads(content)
                arguments = pickle.loads(packed)
            except Exception as error:
                connection.send_bytes(f"{type(error).__name__}: {error}".encode(errors="replace"))
                continue
            connection.send_bytes(STARTED)
            reply = call(functions[key], arguments)
            _flush()
            connection.send_bytes(pack_reply(reply, name))
    _end_with_children()


def _flush() -> None:
    """Flush what the function printed, which would be lost when the process is killed."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()


def _leave_the_terminal(connection: Any) -> None:
    """Start a process group: Ctrl-C is then for the parent, and one signal ends all that the function starts."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":
        os.setsid()
        os.set_inheritable(connection.fileno(), False)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _die_with_parent(lifeline: Any) -> None:
    """End this process when the parent does. The lifeline becomes readable only when the parent's end closes."""
    parent = os.getppid()

    def watch() -> None:
        with contextlib.suppress(OSError):
            while not lifeline.poll(1.0) and os.getppid() == parent:  # a fork of the parent may hold it open
                pass
        _end_with_children()

    threading.Thread(target=watch, daemon=True).start()
    if sys.platform == "linux":  # the kernel can do it, even while compiled code holds the GIL
        import fcntl

        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, fcntl.fcntl(lifeline, fcntl.F_GETFL) | os.O_ASYNC)


def _end_with_children() -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(os.getpid())], capture_output=True)
    else:
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)
