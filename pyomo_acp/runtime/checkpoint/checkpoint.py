"""Keep a checkpoint file up to date, at a small share of the run's time."""

import functools
import hashlib
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.checkpoint import archive
from pyomo_acp.runtime.checkpoint.codec import Encoded
from pyomo_acp.runtime.checkpoint.tables import Tables
from pyomo_acp.runtime.journal import Journal

logger = logging.getLogger("pyomo.acp")

_SHORTEST, _LONGEST = 0.2, 2.0  # seconds between saves
_WAIT_PER_SECOND_SAVING = 40.0  # so that saving takes a small share of the time


@functools.cache
def release() -> str:
    """A checksum of our code. The state of a search means something only to the code that wrote it."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py"), key=lambda path: path.parts):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


class Findings(NamedTuple):
    """The best points of a stage, in a form that every later release reads."""

    stage: str
    is_final: bool
    history: list[Any]
    points: np.ndarray  # best first
    outputs: np.ndarray  # by point, the minimised objective and the rows
    converged: list[bool]

    @classmethod
    def read(cls, stored: archive.Archive) -> "Findings | None":
        found = stored.header["findings"]
        return found and cls(**found, points=stored.arrays["best/points"], outputs=stored.arrays["best/outputs"])


class _Pace:
    def __init__(self) -> None:
        self._due = -math.inf

    def is_due(self, seconds_at_stake: float = 0.0) -> bool:
        return time.perf_counter() + seconds_at_stake >= self._due

    def note(self, started: float) -> None:
        now = time.perf_counter()
        self._due = now + min(max(_WAIT_PER_SECOND_SAVING * (now - started), _SHORTEST), _LONGEST)


class Checkpoint:
    """Saves a run as it goes. ``fixed`` holds what says whose run this is, and the rest starts empty."""

    def __init__(self, path: Path, fixed: archive.Archive, budget: Budget, journal: Journal) -> None:
        self.path, self._fixed, self.budget, self.journal = path, fixed, budget, journal
        self.stage, self.progress = "", fixed.progress
        self.is_foreign = False  # whether another release wrote the file
        self.earlier: Findings | None = None  # those that the file held
        self.findings: Findings | None = None
        self.find: Callable[[], Findings | None] = lambda: None  # the present ones
        self.earlier_evaluations, self.earlier_seconds = 0, 0.0
        self.failure = ""  # of the last save
        self._tables = Tables(journal)
        self._saving, self._capturing = _Pace(), _Pace()
        self._unsaved_seconds = 0.0
        self._has_warned = False
        journal.listener = self._note_call

    def keep(self, name: str, array: np.ndarray) -> np.ndarray:
        """The array that was first given under this name, by this run or before the resume."""
        kept = self._fixed.arrays.setdefault(f"kept/{name}", array.copy())
        return kept if kept.shape == array.shape else array

    def offer(self, stage: str, capture: Callable[[], Encoded], at_once: bool) -> None:
        """Capture and save the run's state if that is due. Call it where the run could be resumed."""
        if at_once or self._capturing.is_due():
            started = time.perf_counter()
            self.stage, self.progress = stage, capture()
            self.save()
            self._capturing.note(started)

    def _note_call(self, seconds: float) -> None:
        self._unsaved_seconds += seconds
        if self._saving.is_due(self._unsaved_seconds):
            self.save()

    def save(self) -> None:
        """Write the file, and only warn if that fails: a full disk is no reason to lose the run."""
        started = time.perf_counter()
        try:
            self.write()
            self.failure = ""
        except OSError as error:
            self.failure = f"Checkpoint '{self.path}' could not be saved: {error.strerror}. The previous one is whole."
            if not self._has_warned:
                logger.warning(f"{self.failure} The run goes on, and will keep trying.")
            self._has_warned = True
        self._unsaved_seconds = 0.0
        self._saving.note(started)

    def write(self) -> None:
        if self.budget.evaluations >= self.earlier_evaluations:  # or the run has not yet caught up with the file
            self.findings = self.find() or self.findings
        arrays = self._fixed.arrays | self._tables.arrays()
        found = self.findings and self.findings._asdict()
        if found:
            arrays |= {"best/points": found.pop("points"), "best/outputs": found.pop("outputs")}
        header = self._fixed.header | {
            "release": release(),
            "evaluations": max(self.budget.evaluations, self.earlier_evaluations, len(self.journal.entries)),
            "seconds": max(self.budget.elapsed(), self.earlier_seconds),
            "stage": self.stage,
            "findings": found,
            "tracebacks": self._tables.tracebacks,
        }
        archive.write(self.path, archive.Archive(header, arrays, self.progress))
