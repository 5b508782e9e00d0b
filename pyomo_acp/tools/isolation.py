"""Give one run a process of its own, and end it when its time is up."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_acp.runtime.workers.shipping import dumps
from pyomo_acp.tools.runs import ComparisonRun

JOB, STARTED, RESULT = "job", "started", "result"
_START_LIMIT = 300.0  # seconds for imports, transformations and the first compilation


class Job(NamedTuple):
    label: str
    solver: str
    seed: int | None
    model: bytes  # with its decisions
    factory: bytes | None  # of a solver that only the caller's process has registered
    options: dict[str, Any]
    shaping: dict[str, Any]
    time_limit: float
    hard_limit: float
    tolerance: float
    path: list[str]


def _end(process: subprocess.Popen[bytes]) -> None:
    """Kill a process with whatever it started, such as a solver's executable."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
    else:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _ends_in_time(process: subprocess.Popen[bytes], folder: Path, hard_limit: float) -> bool:
    deadline, has_started = time.monotonic() + _START_LIMIT, False
    while process.poll() is None and not (folder / RESULT).exists():
        if not has_started and (folder / STARTED).exists():
            deadline, has_started = time.monotonic() + hard_limit, True
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def run_isolated(job: Job) -> ComparisonRun:
    with tempfile.TemporaryDirectory(prefix="pyomo_acp_", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        (folder / JOB).write_bytes(dumps(job))
        # Not multiprocessing, which would run the caller's script again.
        with open(folder / "output", "wb") as output:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "pyomo_acp.tools.isolated", name],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env={**os.environ, "TMPDIR": name, "PYTHONPATH": os.pathsep.join(job.path)},
                start_new_session=True,
            )
        try:
            is_in_time = _ends_in_time(process, folder, job.hard_limit)
        finally:
            _end(process)
        if (folder / RESULT).exists():
            return pickle.loads((folder / RESULT).read_bytes())
        if not is_in_time:
            if not (folder / STARTED).exists():
                return ComparisonRun(job.label, job.seed, "killed", note=f"It did not start in {_START_LIMIT:g} s.")
            note = f"It overran the time limit, and was killed after {job.hard_limit:g} s."
            return ComparisonRun(job.label, job.seed, "killed", seconds=job.hard_limit, note=note)
        last = (folder / "output").read_bytes()[-300:].decode(errors="replace").strip().splitlines()[-1:]
        note = " ".join([f"Its process ended with code {process.returncode}.", *last])
        return ComparisonRun(job.label, job.seed, "crashed", note=note)
