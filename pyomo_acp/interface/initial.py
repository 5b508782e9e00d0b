"""Settle the initial conditions of a plain simulation. Variables that they do not settle keep their values."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_acp.errors import ModelError
from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.read.dynamic.causality import match
from pyomo_acp.read.reading import Reading
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.simulation.simulator import Simulator

_MOST_ITERATIONS = 100
_TOLERANCE = 1e-7


def _newton(residuals: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    """Until no step helps."""
    errors = residuals(point)
    for _ in range(_MOST_ITERATIONS):
        shifts = 1e-7 * (np.abs(point) + 1e-3)
        slopes = np.column_stack([residuals(point + shift) - errors for shift in np.diag(shifts)]) / shifts
        if not (np.isfinite(slopes).all() and errors.any()):
            break
        step = np.linalg.lstsq(slopes, errors, rcond=None)[0]
        trials = (point - step / 2**halvings for halvings in range(20))
        better = next((trial for trial in trials if np.linalg.norm(residuals(trial)) < np.linalg.norm(errors)), None)
        if better is None:
            break
        point, errors = better, residuals(better)
    return point


def initial_arguments(reading: Reading) -> list[np.ndarray]:
    """The arguments of each timetable's simulation."""
    problem, calls = reading.problem, reading.problem.calls[: len(reading.timetables)]
    timings = [timetable.survey.timing for timetable in reading.timetables]
    point = np.where(problem.lower == problem.upper, problem.lower, problem.start)
    free = np.flatnonzero(~problem.is_result & (problem.lower < problem.upper)).tolist()
    states = {
        k
        for k in free
        if reading.columns[k].variable is not None
        and any(timing.locate(reading.columns[k].variable).time is not None for timing in timings)
    }
    rows = np.flatnonzero(problem.row_lower == problem.row_upper)
    masks = problem.tape.dependencies([[j for call in calls for j in call.results.tolist()], *([k] for k in free)])
    is_simulated = {row: bool(masks[1 + row] & 1) for row in rows.tolist()}
    uses = {
        row: [k for bit, k in enumerate(free, 1) if masks[1 + row] >> bit & 1 or (simulated and k in states)]
        for row, simulated in is_simulated.items()
    }
    unknown = sorted(match(uses, lambda k: (not math.isnan(point[k]), k not in states, -k)).values())
    for k in set(free) - set(unknown):
        if math.isnan(point[k]) and reading.columns[k].variable is not None:
            raise ModelError(f"Variable '{reading.columns[k].variable.name}' has no value. Give it one.")

    evaluate = Evaluator(problem.tape, Budget())
    simulators = [Simulator(timetable.dynamics, Budget()) for timetable in reading.timetables]

    def residuals(levels: np.ndarray) -> np.ndarray:
        point[unknown] = levels
        for call, simulator in zip(calls, simulators, strict=True) if any(is_simulated.values()) else ():
            point[call.results] = simulator(evaluate(point)[1 + call.arguments])
        return evaluate(point)[1 + rows] - problem.row_lower[rows]

    guesses = np.where(np.isnan(point), np.clip(1.0, problem.lower, problem.upper), point)[unknown]
    errors = residuals(_newton(residuals, guesses) if unknown else guesses)
    for row in rows[~(np.abs(errors) <= _TOLERANCE * (1 + np.abs(point[unknown]).max(initial=0.0)))]:
        name = getattr(reading.rows[row].constraint, "name", "a fixed value at the first time")
        raise ModelError(f"The initial conditions could not be solved: see '{name}'. Give the states values near them.")
    return [evaluate(point)[1 + call.arguments] for call in calls]
