"""One solve, as both front ends make it."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

from pyomo_acp.interface.log import Log
from pyomo_acp.interface.memory import Memory
from pyomo_acp.interface.pipeline import Answer, Pipeline
from pyomo_acp.interface.settings import Settings
from pyomo_acp.plugin.statuses import Statuses, statuses_of
from pyomo_acp.runtime.budget import Budget


class Solved(NamedTuple):
    answer: Answer
    statuses: Statuses
    seconds: dict[str, float]  # by stage


def listed(decisions: Any) -> list[Any]:
    """One component, several or None, as a list."""
    if decisions is None:
        return []
    is_one = hasattr(decisions, "ctype") or isinstance(decisions, str) or not isinstance(decisions, Iterable)
    return [decisions] if is_one else list(decisions)


def run(
    solver: str,
    model: Any,
    decisions: Any,
    settings: Settings,
    wants_multipliers: bool,
    budget: Budget,
    log: Log,
    memory: Memory,
) -> Solved:
    """Give the budget its limits, run the pipeline and end the log."""
    settings = settings._replace(preset=dataclasses.replace(settings.preset, wants_multipliers=wants_multipliers))
    budget.time_limit, budget.max_evals = settings.options.time_limit, settings.options.max_evals
    pipeline = Pipeline(solver, settings, budget, log, memory)
    answer = pipeline.solve(model, listed(decisions))
    statuses = statuses_of(answer.verdict.ending, answer.outcome.stop, settings.options.strict_status)
    log.end(answer.report, answer.outcome.contributions, str(statuses.condition), answer.verdict.message)
    return Solved(answer, statuses, pipeline.seconds)
