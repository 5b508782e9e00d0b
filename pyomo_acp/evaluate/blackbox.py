"""Call a black box: never twice at one point, never past the budget, and with its failures counted."""

import contextlib
import math
import traceback
from collections.abc import Iterator

import numpy as np

from pyomo_acp.problem.budget import Budget, OutOfBudget
from pyomo_acp.problem.calls import Answer, BadReturn, Opaque

_FIRST_CALLS = 30
WORK_PER_CALL = 1e6  # nominal, since no decision may depend on the clock


class Caller:
    def __init__(self, source: Opaque, budget: Budget, seed: int, is_costly: bool = True) -> None:
        self.source, self._budget, self.is_costly = source, budget, is_costly
        self.seed = seed  # the same at every point of the search: common random numbers
        self.calls = self.failures = 0
        self.first_traceback = ""
        self._first_error: Exception | None = None
        self._answers: dict[bytes, Answer] = {}
        self._samples = np.zeros((0, 0))
        self._n_samples = 0

    def __call__(self, arguments: np.ndarray) -> np.ndarray:
        return self.answer(arguments).values

    def answer(self, arguments: np.ndarray) -> Answer:
        arguments = arguments + 0.0  # -0.0 is the same point as 0.0
        key = arguments.tobytes()
        if key not in self._answers:
            answer = self._answers[key] = self.draw(arguments, self.seed)
            if np.isfinite(answer.values).all():
                self._keep(np.concatenate([arguments, answer.values]))
        return self._answers[key]

    @contextlib.contextmanager
    def reseeded(self, seed: int) -> Iterator[None]:
        """Within the block, calls use another seed and are forgotten afterwards."""
        kept = self.seed, self._answers, self._n_samples
        self.seed, self._answers = seed, {}
        try:
            yield
        finally:
            self.seed, self._answers, self._n_samples = kept

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The arguments and the results of the calls that succeeded."""
        samples, split = self._samples[: self._n_samples], -self.source.n_results
        return samples[:, :split], samples[:, split:]

    def _keep(self, sample: np.ndarray) -> None:
        if self._n_samples == len(self._samples):
            self._samples = np.resize(self._samples, (2 * self._n_samples + 16, len(sample)))
        self._samples[self._n_samples] = sample
        self._n_samples += 1

    def draw(self, arguments: np.ndarray, seed: int) -> Answer:
        """One call, whose answer is not kept. A failure gives NaN."""
        failure = Answer(np.full(self.source.n_results, math.nan))
        if not np.isfinite(arguments).all():
            return failure
        if not self.is_costly:
            return self.source.evaluate(arguments, seed)
        if self._budget.exhausted():
            raise OutOfBudget
        self._budget.spend_call(WORK_PER_CALL)
        self.calls += 1
        try:
            answer = self.source.evaluate(arguments.copy(), seed)
            if not np.isfinite(answer.values).all():
                raise ValueError(f"'{self.source.name}' returned {answer.values.tolist()}, which is not finite.")
        except BadReturn:
            raise
        except Exception as error:
            self._note_failure(error, arguments)
            return failure
        is_usable = answer.jacobian is None or np.isfinite(answer.jacobian).all()
        return answer if is_usable else Answer(answer.values)

    def _note_failure(self, error: Exception, arguments: np.ndarray) -> None:
        self.failures += 1
        if self._first_error is None:
            error.add_note(f"The arguments of '{self.source.name}' were {arguments.tolist()}.")
            self._first_error, self.first_traceback = error, "".join(traceback.format_exception(error))
        if self.failures >= _FIRST_CALLS:
            self.require_a_success()

    def require_a_success(self) -> None:
        if self._first_error is not None and self.failures == self.calls:
            self._first_error.add_note(f"All {self.calls} calls failed. This is the error of the first.")
            raise self._first_error
