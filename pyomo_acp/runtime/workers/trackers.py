"""End loky's two resource trackers, which would live as long as the program although our workers need none."""

import contextlib
import os
import signal
import sys
import threading
from multiprocessing import resource_tracker
from typing import Any

from loky.backend import resource_tracker as loky_tracker

_lock = threading.Lock()
_users: set[object] = set()
_ours: list[tuple[Any, int]] = []


def hold(user: object) -> None:
    """Start the trackers that are not running, and note them as ours to end."""
    with _lock:
        _users.add(user)
        for module in [loky_tracker] if sys.platform == "win32" else [loky_tracker, resource_tracker]:
            tracker = module._resource_tracker
            if getattr(tracker, "_fd", 0) is None:
                tracker.ensure_running()
                _ours.append((tracker, tracker._pid))


def release(user: object) -> None:
    """End the trackers that we started. Killed, they remove nothing that another library has registered since."""
    with _lock:
        _users.discard(user)
        while _ours and not _users:
            tracker, pid = _ours.pop()
            with tracker._lock, contextlib.suppress(OSError):
                if tracker._pid != pid:
                    continue
                descriptor, tracker._fd, tracker._pid = tracker._fd, None, None
                try:
                    if sys.platform != "win32":  # there it ends when its pipe closes
                        os.kill(pid, signal.SIGKILL)
                        os.waitpid(pid, 0)
                finally:
                    os.close(descriptor)
