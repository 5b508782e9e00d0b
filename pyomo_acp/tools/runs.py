"""The figures of a comparison: of one run, and of one solver over its runs."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

from pyomo_acp.errors import BadReturn, InputError, InputTypeError, RunError
from pyomo_acp.problem.gap import gap_between

SUCCESS_GAP = 1e-4  # to the best objective found, within which a run succeeds
NOT_INSTALLED = "not installed"


@dataclass(frozen=True)
class ComparisonRun:
    """One solve. Figures that it did not give are None."""

    solver: str
    seed: int | None
    status: str
    objective: float | None = None
    violation: float | None = None
    feasible: bool = False
    seconds: float | None = None
    evaluations: int | None = None
    note: str = ""
    history: tuple[tuple[float, float], ...] = field(default=(), repr=False)  # seconds, and a feasible objective
    bound: float | None = None  # that the solver says it has proved


@dataclass(frozen=True)
class ComparisonRow:
    """One solver. Seconds and evaluations are medians, and the other figures are of its best run."""

    solver: str
    status: str
    objective: float | None
    gap: float | None
    violation: float | None
    success_rate: float | None
    runs: int
    seconds: float | None
    evaluations: int | None
    note: str
    bound: float | None = None
    proved_gap: float | None = None  # between the objective and that bound


def finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def error_text(error: BaseException) -> str:
    """An error's class and message. Our general classes go by their built-in names, which users know."""
    is_general = isinstance(error, InputError) and not isinstance(error, BadReturn)
    built_in: dict[type, type] = {InputTypeError: TypeError, RunError: RuntimeError}
    kind = ValueError if is_general else built_in.get(type(error), type(error))
    return f"{kind.__name__}: {error}"


def relative_gap(objective: float, best: float) -> float:
    return gap_between(best, objective)


def _gap(run: ComparisonRun, best: float | None) -> float | None:
    if best is None or run.objective is None or not run.feasible:
        return None
    return relative_gap(run.objective, best)


def _proved_gap(run: ComparisonRun) -> float | None:
    if run.bound is None or run.objective is None or not run.feasible:
        return None
    return gap_between(run.objective, run.bound)


def summarise(runs: Sequence[ComparisonRun], sign: float, best: float | None, is_rated: bool) -> ComparisonRow:
    def rank(run: ComparisonRun) -> tuple[int, float]:
        if run.feasible and run.objective is not None:
            return 0, sign * run.objective
        return 1, math.inf if run.violation is None else run.violation

    top = min(runs, key=rank)
    gaps = [_gap(run, best) for run in runs]
    seconds = [run.seconds for run in runs if run.seconds is not None]
    evaluations = [run.evaluations for run in runs if run.evaluations is not None]
    return ComparisonRow(
        solver=top.solver,
        status=top.status,
        objective=top.objective,
        gap=_gap(top, best) if is_rated else None,
        violation=top.violation,
        success_rate=sum(gap is not None and gap <= SUCCESS_GAP for gap in gaps) / len(runs) if is_rated else None,
        runs=sum(run.status != NOT_INSTALLED for run in runs),
        seconds=statistics.median(seconds) if seconds else None,
        evaluations=round(statistics.median(evaluations)) if evaluations else None,
        note=" ".join(dict.fromkeys(run.note for run in runs if run.note)),
        bound=top.bound,
        proved_gap=_proved_gap(top),
    )
