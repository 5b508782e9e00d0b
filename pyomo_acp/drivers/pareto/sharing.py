"""Let the solves of a front use each other's black-box calls."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.black_box import Answer, Opaque
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.dispatch import Called, Dispatcher
from pyomo_acp.runtime.resumable import Resumable


class SharedCalls(Resumable):
    """The answers of a problem's black boxes. Noisy ones are left out, since each solve has its own seed."""

    def __init__(self, problem: Problem) -> None:
        sources = (call.source for call in problem.calls)
        self.answers: dict[Opaque, dict[bytes, Answer]] = {
            source: {} for source in sources if isinstance(source, Opaque) and not source.is_noisy
        }
        self.failures = 0

    def state(self) -> dict[str, Any]:
        tables = [
            (
                b"".join(answers),
                np.array([answer.values for answer in answers.values()]),
                {k: answer.jacobian for k, answer in enumerate(answers.values()) if answer.jacobian is not None},
            )
            for answers in self.answers.values()
        ]
        return {"tables": tables, "failures": self.failures}

    def restore(self, state: dict[str, Any]) -> None:
        self.failures = state["failures"]
        for answers, (keys, values, jacobians) in zip(self.answers.values(), state["tables"], strict=True):
            size = len(keys) // max(len(values), 1)
            answers |= {keys[k * size : (k + 1) * size]: Answer(row, jacobians.get(k)) for k, row in enumerate(values)}


class SharingDispatcher(Dispatcher):
    """One solve's dispatcher. It has the workers and the journal of the ``outer`` one."""

    def __init__(self, budget: Budget, outer: Dispatcher, shared: SharedCalls) -> None:
        super().__init__(budget, outer.workers, outer.journal)
        self._shared = shared

    def earlier_answers(self, source: Opaque) -> Mapping[bytes, Answer]:
        return self._shared.answers.get(source, {})

    def call(self, source: Opaque, arguments: np.ndarray, seed: int) -> Called:
        called = super().call(source, arguments, seed)
        self._shared.failures += called.error is not None
        if source in self._shared.answers:
            self._shared.answers[source][arguments.tobytes()] = called.answer
        return called
