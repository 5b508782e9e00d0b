"""Turn the optima of a simulation into warm starts for the discretised model that it came from."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_acp.problem.problem import Candidate
from pyomo_acp.read.dynamic.timing import time_sets
from pyomo_acp.read.reading import Reading
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.simulation.simulator import Simulator

_MOST_STARTS = 4
_NEAR = 0.02  # the scheme's error can reorder optima whose objectives are this close


def discretised_time(reading: Reading) -> Any:
    """The ContinuousSet along which a discretised model might be simulated. None for a PDE."""
    sets = time_sets(reading.model)
    return sets[0] if len(sets) == 1 and not reading.timetables else None


def warm_starts_from(
    reading: Reading, simulated: Reading, optima: Sequence[Candidate], budget: Budget, integrator: str
) -> list[np.ndarray]:
    """The best simulated optima as points of the model's own equations, which they nearly satisfy."""
    (timetable,) = simulated.timetables
    survey, dynamics, problem = timetable.survey, simulated.dynamics, reading.problem
    columns = {key: k for k, key in enumerate(timetable.quantities)}
    rows = {time: k for k, time in enumerate(survey.times)}
    places = [None if column.variable is None else survey.timing.locate(column.variable) for column in reading.columns]
    times = np.array(survey.times, dtype=float)
    if "FORWARD" in survey.timing.time.get_discretization_info()["scheme"]:  # there a control acts after its point
        times = np.minimum(times + 1e-9 * (times[-1] - times[0]), times[-1])
    simulator, points = Simulator(dynamics, budget, integrator, everything=True), []
    for optimum in optima[:_MOST_STARTS]:
        if optimum.objective == math.inf or optimum.objective > optima[0].objective + _NEAR * abs(optima[0].objective):
            break
        table, _ = simulator.quantities_at(dynamics.values(simulated.simulation_arguments(optimum.point)[0]), times)
        statics = {
            id(column.variable): level
            for column, level in zip(simulated.columns, optimum.point.tolist(), strict=True)
            if column.variable is not None
        }
        point = [
            table[rows[place.time], columns[place.key]]
            if place and place.key in columns and place.time is not None
            else statics.get(id(column.variable), start)
            for column, place, start in zip(reading.columns, places, problem.start.tolist(), strict=True)
        ]
        points.append(problem.nearest(np.nan_to_num(point)))
    return points
