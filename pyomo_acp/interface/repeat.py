"""Repeat a stored call of each black box before a resume: nothing else shows a change in the data that it reads."""

import logging

import numpy as np

from pyomo_acp.errors import CheckpointError
from pyomo_acp.problem.options import Options
from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.black_box import Opaque
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.checkpoint.archive import WAY_OUT
from pyomo_acp.runtime.checkpoint.checkpoint import Checkpoint
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.journal import Question
from pyomo_acp.runtime.workers.pool import Workers

logger = logging.getLogger("pyomo.acp")

_SAME = 1e-6  # a simulator's own tolerances may show in the last digits
_SAME_NEAR_ZERO = 1e-9  # of an output's usual size
_SCATTER = 1000.0  # times the gap between two repeats. Noise alone exceeds that about once in 2,000 resumes.


def _chosen(checkpoint: Checkpoint, problem: Problem, source: Opaque, questions: list[Question]) -> Question:
    """The call that the best point rests on, or else the last."""
    found, best = checkpoint.earlier, set()
    if found is not None and len(found.outputs) and found.outputs.shape[1] == 1 + problem.n_rows:
        levels = found.outputs[0, 1:] + 0.0
        best = {levels[call.arguments].tobytes() for call in problem.calls if call.source is source}
    return next((question for question in questions if question.arguments in best), questions[-1])


def _require_the_same_answer(checkpoint: Checkpoint, problem: Problem, source: Opaque, dispatcher: Dispatcher) -> None:
    number = checkpoint.journal.sources.index(source)
    answers = {
        question: entry.answer.values
        for question, entry in checkpoint.journal.entries.items()
        if question.source == number and not entry.has_failed
    }
    if not answers:
        return
    question = _chosen(checkpoint, problem, source, list(answers))
    arguments, stored = np.frombuffer(question.arguments), answers[question]
    allowed = _SAME * np.abs(stored) + _SAME_NEAR_ZERO * np.median(np.abs(list(answers.values())), axis=0)
    repeats = []
    for _ in range(2):  # the second tells a change from a passing failure or from scatter
        answer, error, _ = dispatcher.call(source, arguments, question.seed)
        if (np.abs(answer.values - stored) <= allowed).all():
            return
        repeats += [answer.values] if error is None else []
    if not repeats:
        raise CheckpointError(
            f"Checkpoint '{checkpoint.path}' holds a call of '{source.name}' at {arguments.tolist()} that now fails: "
            f"{error!r}. Mend that and run again. If the model has changed: {WAY_OUT}"
        ) from error
    if (np.abs(repeats[0] - stored) > allowed + _SCATTER * np.abs(repeats[0] - repeats[-1])).any():
        raise CheckpointError(
            f"Checkpoint '{checkpoint.path}' is from another model: '{source.name}' no longer gives the answer that it "
            f"holds. At {arguments.tolist()} that was {stored.tolist()}, and now it is {repeats[0].tolist()}. {WAY_OUT}"
        )
    logger.warning(
        f"'{source.name}' gives different answers to the same call, so a change to it since checkpoint "
        f"'{checkpoint.path}' may go unnoticed. If it is random, declare it noisy and use its seed."
    )


def repeat_calls(checkpoint: Checkpoint, problem: Problem, options: Options) -> list[str]:
    """Raise a ValueError if a black box has changed. Returns what the user should know.

    The calls have a budget of their own, or a resumed run would end elsewhere than an unbroken one.
    """
    budget = Budget()
    with Workers(options.workers, options.eval_timeout) as workers:
        for source in checkpoint.journal.sources:
            _require_the_same_answer(checkpoint, problem, source, Dispatcher(budget, workers))
    count = budget.evaluations
    calls = "1 more call" if count == 1 else f"{count} more calls"
    return [f"Checking that no black box has changed took {calls}, beside the evaluations."] if count else []
