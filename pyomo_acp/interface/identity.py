"""What tells one model from another, so that a checkpoint is never resumed on the wrong one."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.expression.tape import Tape
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.problem.uncertainty import Uncertainty
from pyomo_acp.read.reading import Reading
from pyomo_acp.runtime.budget import Budget

_PROBES = 6
_REACH = 10.0  # into an open side


class Identity(NamedTuple):
    """It leaves out the variables' values, which a solve changes."""

    variables: list[str]
    # The bounds, and the model's values at fixed points. These stay the same if a later release reads it another way.
    marks: np.ndarray
    digest: str  # of the instructions, which shows every change, but only within one release

    def differs_from(self, other: "Identity", is_same_release: bool) -> str:
        """How, in words."""
        if self.variables != other.variables:
            return "its variables are not the same"
        is_alike = self.marks.shape == other.marks.shape and np.allclose(self.marks, other.marks, 1e-9, 1e-12, True)
        if not is_alike or (is_same_release and self.digest != other.digest):
            return "its bounds, Params, fixed values or equations are not the same"
        return ""


def _units(count: int) -> np.ndarray:
    """Irregular numbers between 0 and 1 that no library's generator can change."""
    return (np.sqrt(np.arange(1, _PROBES * count + 1) * 1009.0 + 0.3) % 0.98 + 0.01).reshape(_PROBES, count)


def _values(tape: Tape, points: np.ndarray) -> np.ndarray:
    evaluator = Evaluator(tape, Budget())
    return np.array([evaluator(point) for point in points])


def identify(reading: Reading, uncertainty: Uncertainty | None) -> Identity:
    problem = reading.problem
    centre = np.clip(0.0, problem.lower, problem.upper)
    lower = np.where(problem.lower > -1e9, problem.lower, centre - _REACH)
    upper = np.where(problem.upper < 1e9, problem.upper, centre + _REACH)
    points = np.array([problem.nearest(lower + (upper - lower) * row) for row in _units(problem.n_variables)])
    tapes = [problem.tape]
    marks: list[Any] = [[reading.sign], problem.lower, problem.upper, problem.integer, problem.decisions]
    marks += [problem.row_lower, problem.row_upper, _values(problem.tape, points)]
    for source in dict.fromkeys(call.source for call in problem.calls):
        if isinstance(source, Dynamics):
            tapes += [source.tape, *(profile.shape for profile in source.profiles)]
            marks += [source.constants, source.own_times]
        else:
            marks.append([source.n_results, source.is_noisy])
    marks += [_values(tape, _units(tape.n_inputs)) for tape in tapes[1:]]
    if uncertainty is not None:
        marks += [uncertainty.draw(_units(uncertainty.dimension), points[0]), problem.start[uncertainty.is_parameter]]
        marks += [[each.lower, each.upper, each.statistic.level] for each in uncertainty.requirements]
    digest = hashlib.sha256(repr(uncertainty and [each.statistic for each in uncertainty.requirements]).encode())
    for tape in tapes:
        for array in (tape.op, tape.left, tape.right, tape.outputs, np.nan_to_num(tape.constants)):
            digest.update(array.tobytes())
    names = ["" if column.variable is None else column.variable.name for column in reading.columns]
    return Identity(names, np.concatenate([np.ravel(part) for part in marks], dtype=float), digest.hexdigest()[:16])
