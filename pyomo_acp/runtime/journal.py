"""The black-box calls of a run, so that a resumed run never pays for one again."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.runtime.black_box import Answer, Opaque


class Question(NamedTuple):
    source: int  # its place among the problem's black boxes
    seed: int  # 0 unless the black box is noisy
    arguments: bytes


class Entry(NamedTuple):
    answer: Answer  # NaN where the call failed
    traceback: str
    seconds: float  # of the run, when the call ended

    @property
    def has_failed(self) -> bool:
        return bool(np.isnan(self.answer.values).any())


class Journal:
    def __init__(self, sources: Sequence[Opaque], entries: dict[Question, Entry]) -> None:
        self.sources, self.entries = list(sources), entries
        self.unclaimed = set(entries)  # paid for before the resume, and not yet asked for again
        self.listener: Callable[[float], None] = lambda seconds: None  # is told how long each new call took

    def question(self, source: Opaque, arguments: np.ndarray, seed: int) -> Question:
        return Question(self.sources.index(source), seed if source.is_noisy else 0, arguments.tobytes())

    def add(self, question: Question, entry: Entry, seconds: float) -> None:
        self.entries[question] = entry
        self.listener(seconds)

    def claim(self, source: Opaque, seed: int) -> list[tuple[bytes, Answer]]:
        """Take all of a black box's calls as counted, and return the arguments and answers for this seed."""
        asked = self.question(source, np.zeros(0), seed)
        self.unclaimed = {question for question in self.unclaimed if question.source != asked.source}
        return [(each.arguments, entry.answer) for each, entry in self.entries.items() if each[:2] == asked[:2]]

    def mark(self) -> tuple[int, list[int]]:
        """How far the run has come."""
        places = [k for k, question in enumerate(self.entries) if question in self.unclaimed] if self.unclaimed else []
        return len(self.entries), places

    def go_to(self, mark: tuple[int, list[int]]) -> None:
        questions = list(self.entries)
        self.unclaimed = {*questions[mark[0] :], *(questions[k] for k in mark[1])}
