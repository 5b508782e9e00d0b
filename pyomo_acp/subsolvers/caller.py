"""Call a black box: never twice at one point, never past the budget, and with its failures counted."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from pyomo_acp.runtime.black_box import Answer, Opaque
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.interleaving import give_way, interleave
from pyomo_acp.runtime.resumable import Resumable

_FIRST_CALLS = 30  # if so many fail and none succeeds, the error is raised


class Caller(Resumable):
    """Calls one black box, and keeps its answers."""

    SAVED: ClassVar[tuple[str, ...]] = ("calls", "failures", "first_traceback")

    def __init__(self, source: Opaque, dispatcher: Dispatcher, seed: int, is_costly: bool = True) -> None:
        self.source, self._dispatcher, self.is_costly = source, dispatcher, is_costly
        self.seed = seed  # the same at every point of the search: common random numbers
        self.calls = self.failures = 0
        self.first_traceback = ""
        self._first_error: BaseException | None = None
        self._answers: dict[bytes, Answer] = {}
        self._awaited: set[bytes] = set()
        self._samples = np.zeros((0, 0))
        self._n_samples = 0
        self._failed: list[np.ndarray] = []
        for key, answer in dispatcher.earlier_answers(source).items():
            self.remember(key, answer)
        self.calls = self._n_samples  # so that a function which has worked is not taken for broken

    def __call__(self, arguments: np.ndarray) -> np.ndarray:
        return self.answer(arguments).values

    def known(self, arguments: np.ndarray) -> Answer | None:
        return self._answers.get(_key(arguments))

    def answer(self, arguments: np.ndarray) -> Answer:
        """The answer at these arguments, by a call only if there has been none."""
        key = _key(arguments)
        while key in self._awaited:  # another task has asked the same
            give_way()
        if key not in self._answers:
            self._awaited.add(key)
            try:
                self.remember(key, self.draw(arguments + 0.0, self.seed))
            finally:
                self._awaited.remove(key)
        return self._answers[key]

    def answer_all(self, points: Sequence[np.ndarray]) -> list[Answer]:
        """Answer for all the points: at once, as far as the budget allows."""
        count = max(self._dispatcher.budget.evaluations_left(), 0) if self.is_costly else 0
        together = list(interleave([functools.partial(self.answer, each) for each in points[:count]]))
        return together + [self.answer(each) for each in points[count:]]

    def remember(self, key: bytes, answer: Answer) -> None:
        self._answers[key] = answer
        if np.isfinite(answer.values).all():
            sample = np.concatenate([np.frombuffer(key), answer.values])
            if self._n_samples == len(self._samples):
                self._samples = np.resize(self._samples, (2 * self._n_samples + 16, len(sample)))
            self._samples[self._n_samples] = sample
            self._n_samples += 1
        elif np.isfinite(arguments := np.frombuffer(key)).all():
            self._failed.append(arguments)

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The arguments and the results of the calls that succeeded."""
        samples, split = self._samples[: self._n_samples], -self.source.n_results
        return samples[:, :split], samples[:, split:]

    def failed_arguments(self) -> np.ndarray:
        return np.array(self._failed)

    def draw(self, arguments: np.ndarray, seed: int) -> Answer:
        """One call, whose answer is not kept. A failure gives NaN."""
        if not np.isfinite(arguments).all():
            return Answer(np.full(self.source.n_results, math.nan))
        if not self.is_costly:
            return self.source.evaluate(arguments, seed)
        answer, error, traceback = self._dispatcher.call(self.source, arguments, seed)
        self.calls += 1
        if error is not None:
            self.failures += 1
            self._first_error, self.first_traceback = self._first_error or error, self.first_traceback or traceback
            if self.failures >= _FIRST_CALLS:
                self.require_a_success()
        return answer

    def require_a_success(self) -> None:
        """Raise the first error if every call has failed."""
        if self._first_error is not None and self.failures == self.calls:
            self._first_error.add_note(f"All {self.calls} calls failed. This is the error of the first.")
            raise self._first_error

    def state(self) -> dict[str, Any]:
        answers = self._answers.values()
        return super().state() | {
            "arguments": b"".join(self._answers),
            "values": np.array([answer.values for answer in answers]),
            "jacobians": {k: answer.jacobian for k, answer in enumerate(answers) if answer.jacobian is not None},
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._answers, self._n_samples, self._failed = {}, 0, []
        size = len(state["arguments"]) // max(len(state["values"]), 1)
        for k, values in enumerate(state["values"]):
            self.remember(state["arguments"][k * size : (k + 1) * size], Answer(values, state["jacobians"].get(k)))


def _key(arguments: np.ndarray) -> bytes:
    return (arguments + 0.0).tobytes()  # -0.0 is the same point as 0.0
