"""What surrounds the first use of a kernel: the time that it takes, a word to the user, and help from a second core."""

import atexit
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

_POLL = 0.02  # seconds
_NOTICE = "pyomo_acp is compiling what this model needs. That is done once, and does not count against a time limit."


class _Clock:
    seconds = 0.0
    depth = 0
    began = 0.0
    lock = threading.Lock()


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    """Count the time as spent on getting kernels ready."""
    with _Clock.lock:
        _Clock.began = _Clock.began if _Clock.depth else time.perf_counter()
        _Clock.depth += 1
    try:
        yield
    finally:
        with _Clock.lock:
            _Clock.depth -= 1
            _Clock.seconds += 0.0 if _Clock.depth else time.perf_counter() - _Clock.began


def compile_seconds() -> float:
    """How long this process has spent on compiling kernels, or on doing without them."""
    return _Clock.seconds


class Claims:
    """Lets two processes agree on which of them compiles a kernel, by files in a folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def take(self, key: str) -> bool:
        """Whether the kernel is this process's to compile."""
        try:
            (self.folder / key).touch(exist_ok=False)
        except OSError as error:
            return not isinstance(error, FileExistsError)
        return True

    def release(self, key: str) -> None:
        with contextlib.suppress(OSError):
            (self.folder / key).unlink()


class _Assistant:
    """A process that compiles kernels ahead of this one, into the same cache."""

    def __init__(self, module: str, arguments: Sequence[str]) -> None:
        self._claims = Claims(Path(tempfile.mkdtemp(prefix="pyomo_acp_")))
        self._taken: set[str] = set()
        self._owner = os.getpid()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module, str(self._claims.folder), *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path)},
        )

    def claim(self, key: str) -> None:
        """Wait while it compiles this kernel. Afterwards it leaves the kernel alone."""
        while key not in self._taken and not self._claims.take(key) and self._process.poll() is None:
            time.sleep(_POLL)
        self._taken.add(key)

    def end(self) -> None:
        if self._owner == os.getpid():
            self._process.kill()  # a file of the cache appears whole or not at all
            self._process.wait()
            shutil.rmtree(self._claims.folder, ignore_errors=True)


class _State:
    plan: tuple[str, Sequence[str]] | None = None
    assistant: _Assistant | None = None
    has_told = False


def _dismiss() -> None:
    assistant, _State.assistant, _State.plan = _State.assistant, None, None
    if assistant is not None:
        assistant.end()


atexit.register(_dismiss)


@contextlib.contextmanager
def assisted(module: str, arguments: Sequence[str]) -> Iterator[None]:
    """Once a kernel has to be compiled, run that module on another core, with a folder of claims and the arguments."""
    if _State.plan is not None:
        yield
        return
    _State.plan = module, arguments
    try:
        yield
    finally:
        _dismiss()


def _has_a_second_core() -> bool:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores > 1 and Path(sys.executable or "").name.lower().startswith("python")  # and not an embedding program


def before_compiling(key: str) -> None:
    """Tell the user, the first time. If the assistant has begun this kernel, wait until it is on disk."""
    if not _State.has_told and sys.stderr is not None and os.environ.get("PYOMO_ACP_QUIET", "") in ("", "0"):
        _State.has_told = True
        print(_NOTICE, file=sys.stderr, flush=True)
    if _State.assistant is None and _State.plan is not None and _has_a_second_core():
        with contextlib.suppress(OSError):
            _State.assistant = _Assistant(*_State.plan)
    if (assistant := _State.assistant) is not None:
        with waiting():
            assistant.claim(key)
