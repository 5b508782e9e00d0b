"""Adaptive integrators for the search: Dormand and Prince's explicit 5(4) pair, and for stiff systems and
index-1 DAEs the linearly implicit RODAS (Hairer and Wanner, "Solving Ordinary Differential Equations II").
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.elementary import power
from pyomo_acp.expression.evaluator import Program, execute
from pyomo_acp.runtime.jit import helper, kernel, routine

DONE, TOO_MANY_STEPS, FAILED = range(3)

# Step-size control, which the ensembles share.
SAFETY = 0.9  # Hairer's fac
LEAST_GROWTH = 0.2  # facmin
MOST_GROWTH = 5.0  # facmax
STRETCH = 1.05  # a step may be this much longer if it then ends the interval
FIRST_STEP = 1e-3  # of the horizon
LONGEST_WATCHED = 0.34  # of an interval, so that its paths are seen in three steps

_NEWTON_STEPS = 60  # for consistent algebraic variables
_NEWTON_HALVINGS = 30
_NEWTON_ACCURACY = 1e-7  # the relative step at which they count as found


def _lower_triangle(*rows: tuple[float, ...]) -> np.ndarray:
    return np.array([[*row, *[0.0] * (7 - len(row))] for row in ((), *rows)])


EXPLICIT = _lower_triangle(
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
EXPLICIT_TIMES = EXPLICIT.sum(axis=1)
EXPLICIT_ERROR = np.array([71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_IMPLICIT = _lower_triangle(
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
    (*_FIFTH, 1.0, 1.0),
)
_COUPLING = _lower_triangle(
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_IMPLICIT_TIMES = np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0, 1.0])
_TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
_GAMMA = 0.25


class System(NamedTuple):
    """A DAE and its work space. Both programs take the time, the unknowns and the interval's inputs."""

    rates: Program  # gives the rates and residuals, the paths, and the quantities to record
    slopes: Program  # gives the entries of their Jacobian
    entry_rows: np.ndarray
    entry_columns: np.ndarray  # column 0 is the time
    n_states: int
    floor: np.ndarray  # below this size, an unknown's error is judged absolutely
    unknowns: np.ndarray
    rate: np.ndarray
    time_slope: np.ndarray
    stages: np.ndarray
    matrix: np.ndarray
    pivots: np.ndarray
    recent: np.ndarray  # the paths at the last two steps


@helper
def _output(program: Program, k: int) -> float:
    return program.nodes[program.outputs[np.uint64(k)]]


@helper
def _place(system: System, program: Program, time: float) -> None:
    program.nodes[0] = time
    for i in range(len(system.unknowns)):
        program.nodes[np.uint64(1 + i)] = system.unknowns[i]


@helper
def _explicit_step(system: System, time: float, step: float) -> float:
    """Take a DOPRI5 step, and return its error. The new unknowns are left in the program's inputs."""
    program, stages, n = system.rates, system.stages, len(system.unknowns)
    for i in range(n):
        stages[0, i] = system.rate[i]
    for stage in range(1, 7):
        program.nodes[0] = time + EXPLICIT_TIMES[stage] * step
        for i in range(n):
            change = 0.0
            for earlier in range(stage):
                change += EXPLICIT[stage, earlier] * stages[earlier, i]
            program.nodes[np.uint64(1 + i)] = system.unknowns[i] + step * change
        execute(program)
        for i in range(n):
            stages[stage, i] = _output(program, i)
    squares = 0.0
    for i in range(n):
        error = 0.0
        for stage in range(7):
            error += EXPLICIT_ERROR[stage] * stages[stage, i]
        error *= step / (system.floor[i] + max(abs(system.unknowns[i]), abs(program.nodes[np.uint64(1 + i)])))
        squares += error * error
    return math.sqrt(squares / n)


@routine
def _factorise(system: System, time: float, diagonal: float) -> None:
    """LU factors of ``diagonal`` on the states' rows, minus the Jacobian."""
    matrix, n = system.matrix, len(system.unknowns)
    _place(system, system.slopes, time)
    execute(system.slopes)
    for i in range(n):
        system.time_slope[i] = 0.0
        for j in range(n):
            matrix[i, j] = diagonal if i == j and i < system.n_states else 0.0
    for k in range(len(system.entry_rows)):
        row, column = np.uint64(system.entry_rows[k]), system.entry_columns[k]
        if column:
            matrix[row, np.uint64(column - 1)] -= _output(system.slopes, k)
        else:
            system.time_slope[row] = _output(system.slopes, k)
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            pivot = i if abs(matrix[i, k]) > abs(matrix[pivot, k]) else pivot
        system.pivots[k] = pivot
        for j in range(n if pivot != k else 0):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        matrix[k, k] = 1.0 / matrix[k, k]
        for i in range(k + 1, n):
            if matrix[i, k] != 0.0:
                matrix[i, k] *= matrix[k, k]
                for j in range(k + 1, n):
                    matrix[i, j] -= matrix[i, k] * matrix[k, j]


@helper
def _solve(system: System, stage: int) -> None:
    matrix, stages, n = system.matrix, system.stages, len(system.unknowns)
    for i in range(n):
        value = stages[stage, system.pivots[i]]
        stages[stage, system.pivots[i]] = stages[stage, i]
        for j in range(i):
            value -= matrix[i, j] * stages[stage, j]
        stages[stage, i] = value
    for i in range(n - 1, -1, -1):
        value = stages[stage, i]
        for j in range(i + 1, n):
            value -= matrix[i, j] * stages[stage, j]
        stages[stage, i] = value * matrix[i, i]


@helper
def _implicit_step(system: System, time: float, step: float) -> float:
    """Take a RODAS step, in the manner of ``_explicit_step``."""
    program, stages, n = system.rates, system.stages, len(system.unknowns)
    _factorise(system, time, 1.0 / (_GAMMA * step))
    inverse_step = 1.0 / step
    for stage in range(6):
        for i in range(n):
            coupling = 0.0
            for earlier in range(stage if i < system.n_states else 0):
                coupling += _COUPLING[stage, earlier] * stages[earlier, i]
            rate = _output(program, i) if stage else system.rate[i]
            stages[stage, i] = rate + coupling * inverse_step + step * _TIME_WEIGHTS[stage] * system.time_slope[i]
        _solve(system, stage)
        program.nodes[0] = time + _IMPLICIT_TIMES[stage + 1] * step
        for i in range(n):
            value = system.unknowns[i]
            for earlier in range(stage + 1):
                value += _IMPLICIT[stage + 1, earlier] * stages[earlier, i]
            program.nodes[np.uint64(1 + i)] = value
        execute(program)
    squares = 0.0
    for i in range(n):
        error = stages[5, i] / (system.floor[i] + max(abs(system.unknowns[i]), abs(program.nodes[np.uint64(1 + i)])))
        squares += error * error + 0.0 * _output(program, i)
    return math.sqrt(squares / n)


@helper
def _residual(system: System) -> float:
    total = 0.0
    for i in range(system.n_states, len(system.unknowns)):
        total += abs(_output(system.rates, i))
    return total


@helper
def _make_consistent(system: System, time: float) -> bool:
    """Newton's method on the algebraic variables, which jump with the controls. Leaves the rates evaluated."""
    program, unknowns, n = system.rates, system.unknowns, len(system.unknowns)
    _place(system, program, time)
    execute(program)
    for _ in range(_NEWTON_STEPS if n > system.n_states else 0):
        _factorise(system, time, 1e30)  # so large that the states stay put
        for i in range(n):
            system.stages[0, i] = _output(program, i) if i >= system.n_states else 0.0
        _solve(system, 0)
        before, length, size = _residual(system), 1.0, 0.0
        for i in range(system.n_states, n):
            size += abs(system.stages[0, i]) / (system.floor[i] + abs(unknowns[i]))
        for _ in range(_NEWTON_HALVINGS):
            for i in range(system.n_states, n):
                program.nodes[1 + i] = unknowns[i] + length * system.stages[0, i]
            execute(program)
            if _residual(system) < before or size < _NEWTON_ACCURACY:
                break
            length *= 0.5
        for i in range(system.n_states, n):
            unknowns[i] = program.nodes[1 + i]
        if not size >= _NEWTON_ACCURACY:
            return size == size
    return n == system.n_states


@helper
def peak_between(first: float, middle: float, level: float, last_step: float, step: float) -> float:
    """The top of the parabola through three levels if it lies between them, and else the last level."""
    if last_step > 0.0:
        earlier, later = (middle - first) / last_step, (level - middle) / step
        bend = (later - earlier) / (step + last_step)
        slope = earlier + bend * last_step
        if bend < 0.0 and 2.0 * bend * last_step < slope < -2.0 * bend * step:
            return middle - 0.25 * slope * slope / bend
    return level


@helper
def _watch_paths(system: System, peaks: np.ndarray, interval: int, step: float, last_step: float) -> None:
    for k in range(peaks.shape[1]):
        level = _output(system.rates, len(system.unknowns) + k)
        middle, first = system.recent[0, k], system.recent[1, k]
        system.recent[0, k], system.recent[1, k] = level, middle
        level = peak_between(first, middle, level, last_step, step)
        if step == 0.0 or level > peaks[interval, k] or level != level:
            peaks[interval, k] = level


@helper
def _record(system: System, record: np.ndarray, row: int, n_paths: int) -> None:
    n = len(system.unknowns)
    for k in range(record.shape[1]):
        record[row, k] = system.unknowns[k] if k < n else _output(system.rates, n_paths + k)


@kernel
def integrate(
    system: System,
    values: np.ndarray,
    times: np.ndarray,
    inputs: np.ndarray,
    is_implicit: bool,
    tolerance: float,
    least_steps: float,
    most_steps: int,
    record: np.ndarray,
    peaks: np.ndarray,
) -> tuple[int, int]:
    """Integrate from ``system.unknowns`` through ``times``. Returns the outcome and the number of steps.

    ``record`` takes the unknowns and quantities at each time, and ``peaks`` each interval's highest paths; NaN
    from a failure on. With ``least_steps`` over the horizon, the paths are also watched between the steps.
    """
    record.fill(math.nan)
    peaks.fill(math.nan)
    n, steps = len(system.unknowns), 0
    span = times[-1] - times[0]
    proposal, opening = FIRST_STEP * span, span
    for interval in range(len(inputs)):
        for k in range(inputs.shape[1]):
            system.rates.nodes[1 + n + k] = system.slopes.nodes[1 + n + k] = values[inputs[interval, k]]
        time, end = times[interval], times[interval + 1]
        last_step = 0.0
        longest = min(span / least_steps, LONGEST_WATCHED * (end - time)) if least_steps else span
        if not _make_consistent(system, time):
            return FAILED, steps
        _watch_paths(system, peaks, interval, 0.0, 0.0)
        if interval == 0:
            _record(system, record, 0, peaks.shape[1])
        # A jump excites the fast modes of a stiff system much as the last one did.
        proposal = min(proposal, opening) if is_implicit else proposal
        is_accepted = is_first = True
        while end - time > 1e-14 * span:
            for i in range(n if is_accepted else 0):
                system.rate[i] = _output(system.rates, i)
            step = min(proposal, longest)
            is_last = STRETCH * step >= end - time
            step = end - time if is_last else step
            error = _implicit_step(system, time, step) if is_implicit else _explicit_step(system, time, step)
            error /= tolerance
            steps += 1
            is_accepted = error <= 1.0
            growth = SAFETY / (math.sqrt(math.sqrt(error)) if is_implicit else power(min(error, 1e9), 0.2))
            growth = min(max(growth, LEAST_GROWTH), MOST_GROWTH) if error == error else LEAST_GROWTH
            proposal = max(step * growth, proposal) if is_accepted and is_last else step * growth
            if is_accepted:
                opening, is_first = proposal if is_first else opening, False
                time = end if is_last else time + step
                for i in range(n):
                    system.unknowns[i] = system.rates.nodes[np.uint64(1 + i)]
                _watch_paths(system, peaks, interval, step, last_step)
                last_step = step if least_steps else 0.0
            if proposal < 1e-15 * (time - times[0]) + 1e-30 * span:
                return FAILED, steps
            if steps >= most_steps:
                return TOO_MANY_STEPS, steps
        _record(system, record, interval + 1, peaks.shape[1])
    return DONE, steps


@kernel
def gather(
    record: np.ndarray, rows: np.ndarray, columns: np.ndarray, peaks: np.ndarray, slack: float, results: np.ndarray
) -> None:
    """Fill ``results`` with the readings, and then each path's peak less the slack. All are NaN after a failure."""
    failure = 0.0 * record[-1, 0]
    for k in range(len(rows)):
        results[k] = record[rows[k], columns[k]] + failure
    for k in range(peaks.shape[1]):
        highest = -math.inf
        for level in peaks[:, k]:
            highest = level if level > highest or level != level else highest
        results[len(rows) + k] = highest - slack + failure
