"""The journal of black-box calls as tables, two for each black box."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_acp.runtime.black_box import Answer, Opaque
from pyomo_acp.runtime.journal import Entry, Journal, Question

_NUMBER, _SEED, _SECONDS, _ARGUMENTS = range(4)


class Tables:
    """Turns the journal into arrays. Rows are only ever added, so that saving does not go over old calls again."""

    def __init__(self, journal: Journal) -> None:
        self._journal, self._count = journal, 0
        self._rows: dict[str, tuple[int, bytearray]] = {}
        self.tracebacks = [""] * len(journal.sources)  # of each one's first failure

    def arrays(self) -> dict[str, np.ndarray]:
        new = itertools.islice(self._journal.entries.items(), self._count, None)
        for question, (answer, traceback, seconds) in new:
            first = [self._count, question.seed, seconds]
            self._add(f"calls/{question.source}", first, np.frombuffer(question.arguments), answer.values)
            if answer.jacobian is not None:
                self._add(f"jacobians/{question.source}", [self._count], answer.jacobian.ravel())
            self.tracebacks[question.source] = self.tracebacks[question.source] or traceback
            self._count += 1
        return {name: np.frombuffer(bytes(data)).reshape(-1, width) for name, (width, data) in self._rows.items()}

    def _add(self, name: str, *parts: Any) -> None:
        row = np.concatenate(parts, dtype=float)
        self._rows.setdefault(name, (len(row), bytearray()))[1].extend(row.tobytes())


def read_entries(
    sources: Sequence[Opaque], arrays: dict[str, np.ndarray], tracebacks: Sequence[str]
) -> dict[Question, Entry]:
    """Rebuild the journal's entries from its tables, in the order of the calls."""
    numbered = {}
    for k, source in enumerate(sources):
        jacobians = {row[0]: row[1:].reshape(source.n_results, -1) for row in arrays.get(f"jacobians/{k}", ())}
        for row in arrays.get(f"calls/{k}", ()):
            arguments, values = row[_ARGUMENTS : -source.n_results], row[-source.n_results :]
            traceback = tracebacks[k] if np.isnan(values).any() else ""
            entry = Entry(Answer(values, jacobians.get(row[_NUMBER])), traceback, float(row[_SECONDS]))
            numbered[row[_NUMBER]] = Question(k, int(row[_SEED]), arguments.tobytes()), entry
    return dict(numbered[number] for number in sorted(numbered))
