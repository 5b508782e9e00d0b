"""The compiled loop: ask, evaluate, tell."""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.expression.evaluator import FEWEST_IN_LANES, Program, execute, execute_lanes, pack_of
from pyomo_acp.expression.lanes import LANES
from pyomo_acp.methods import dispatch
from pyomo_acp.methods.box import Axes, decode
from pyomo_acp.methods.method import EVALUATE, Trial, precedes
from pyomo_acp.runtime.jit import helper, kernel, signed


class Rows(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray
    tolerances: np.ndarray


@helper
def _output(program: Program, lane: int, k: int) -> float:
    """Output ``k`` of a lane, or with a negative ``lane`` of the single run."""
    if lane < 0:
        return program.nodes[program.outputs[np.uint64(k)]]
    return program.lanes[np.uint64(pack_of(program, k) + lane)]


@helper
def _violation(program: Program, lane: int, rows: Rows, violations: np.ndarray) -> float:
    """The weighted sum over the rows, or infinity at an undefined point."""
    total, undefined = 0.0, 0.0 * _output(program, lane, signed(0))
    for row in range(len(violations)):
        level = _output(program, lane, row + 1)
        excess = max(rows.lower[row] - level, level - rows.upper[row])
        violations[row] = excess * rows.weights[row] if excess > rows.tolerances[row] else 0.0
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
    best_trial = first = filled = 0  # the lanes hold ``filled`` trials, from the ``first`` on
    for count in range(1, most_trials + 1):
        if program.lanes_address and count >= first + filled:
            first, filled = count, min(dispatch.waiting(state), most_trials + 1 - count, LANES)
            filled = filled if filled >= FEWEST_IN_LANES else 0
            for lane in range(filled):
                dispatch.peek(state, trial, lane)
                decode(axes, trial.coordinates, decoded, program.nodes)
                for axis in range(len(decoded)):
                    program.lanes[np.uint64(axis * LANES + lane)] = program.nodes[axis]
            if filled:
                execute_lanes(program)
        request = dispatch.ask(state, trial)
        if request != EVALUATE:
            return count - 1, request, best_trial, best_violation
        lane = count - first if filled else -1
        if not filled:
            decode(axes, trial.coordinates, decoded, program.nodes)
            execute(program)
        violation = _violation(program, lane, rows, trial.violations)
        objective = _output(program, lane, signed(0)) if violation < math.inf else math.inf
        dispatch.tell(state, trial, objective, violation, count < 0)  # a literal False would compile a second tell
        if precedes(violation, objective, best_violation, best_objective):
            best_trial, best_violation, best_objective = count, violation, objective
            for k in range(len(best_outputs)):
                best_outputs[k] = _output(program, lane, k)
            if violation == 0.0 and objective <= target:
                return count, EVALUATE, best_trial, best_violation
    return most_trials, EVALUATE, best_trial, best_violation
