"""The compiled loop: ask, evaluate, tell."""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.evaluate.evaluator import Program, execute
from pyomo_acp.jit import helper, kernel
from pyomo_acp.reduce.box import Axes, decode
from pyomo_acp.search import dispatch
from pyomo_acp.search.method import EVALUATE, Trial, precedes


class Rows(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray
    tolerance: float


@helper
def _violation(program: Program, rows: Rows, violations: np.ndarray) -> float:
    """The weighted sum over the rows, or infinity at an undefined point."""
    total, undefined = 0.0, 0.0 * program.nodes[program.outputs[0]]
    for row in range(len(violations)):
        level = program.nodes[program.outputs[np.uint64(row + 1)]]
        excess = max(rows.lower[row] - level, level - rows.upper[row])
        violations[row] = excess * rows.weights[row] if excess > rows.tolerance else 0.0
        total += violations[row]
        undefined += 0.0 * level
    return total if undefined == 0.0 else math.inf


@kernel
def search(
    state: Any,
    trial: Trial,
    axes: Axes,
    program: Program,
    rows: Rows,
    decoded: np.ndarray,
    best_outputs: np.ndarray,
    best_violation: float,
    best_objective: float,
    target: float,
    most_trials: int,
) -> tuple[int, int, int, float]:
    """Run until the target is met or the method asks for more than an evaluation.

    Returns the trials made, the method's last request, and which trial was the best (0 if none beat the
    one given) with its violation. That trial's outputs are left in ``best_outputs``.
    """
    best_trial = 0
    for count in range(1, most_trials + 1):
        request = dispatch.ask(state, trial)
        if request != EVALUATE:
            return count - 1, request, best_trial, best_violation
        decode(axes, trial.coordinates, decoded, program.nodes)
        execute(program)
        violation = _violation(program, rows, trial.violations)
        objective = program.nodes[program.outputs[0]] if violation < math.inf else math.inf
        dispatch.tell(state, trial, objective, violation, count < 0)  # a literal False would compile a second tell
        if precedes(violation, objective, best_violation, best_objective):
            best_trial, best_violation, best_objective = count, violation, objective
            for k in range(len(best_outputs)):
                best_outputs[k] = program.nodes[program.outputs[k]]
            if violation == 0.0 and objective <= target:
                return count, EVALUATE, best_trial, best_violation
    return most_trials, EVALUATE, best_trial, best_violation
