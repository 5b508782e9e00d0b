"""A plain run of a dynamic model, with its controls given."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pyomo_acp.errors import ModelError, RunError
from pyomo_acp.interface.initial import initial_arguments
from pyomo_acp.interface.settings import read_settings
from pyomo_acp.interface.trajectory import Trajectory, simulated_trajectory
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.dynamic.controls import Input
from pyomo_acp.read.dynamic.timing import Key, Timing, describe, is_discretised, members_of, time_sets
from pyomo_acp.read.model import read_model
from pyomo_acp.read.statements import require_block
from pyomo_acp.runtime.budget import Budget


def _as_input(name: str, given: Any, time: Any) -> Input:
    if callable(given):
        return given
    try:
        if isinstance(given, Mapping):
            starts, levels = np.array(list(given.items()), dtype=float).T
        else:
            levels = np.atleast_1d(np.array(given, dtype=float))
            starts = np.linspace(time.first(), time.last(), len(levels) + 1)[:-1]
        if levels.ndim == 1 and len(levels) and np.isfinite([starts, levels]).all():
            return dict(zip(starts.tolist(), levels.tolist(), strict=True))
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"Control '{name}' must be given as a number, a list with one for each equal stage, a dictionary from "
        f"start times to values, or a function of time, not {given!r}."
    )


def _inputs(timings: list[Timing], controls: Iterable[tuple[Any, Any]]) -> dict[Key, Input]:
    inputs = {}
    for variable, given in controls:
        for member in members_of(variable):
            is_variable = getattr(member, "is_variable_type", bool)()
            timing = next((each for each in timings if is_variable and each.locate(member).time is not None), None)
            if timing is None:
                raise ModelError(
                    f"'{member}' is not a variable that is indexed by time, so it cannot be given as a control."
                )
            key = timing.locate(member).key
            inputs[key] = _as_input(describe(key), given, timing.time)
    return inputs


def simulate(model: Any, controls: Any = (), integrator: str = "auto") -> Trajectory:
    """Integrate a pyomo.dae model, and leave it as it is.

    ``controls`` pairs each control with a number, a list of values for equal stages, a dictionary from start
    times to values, or a function of time. Other controls and variables keep their current values.
    """
    require_block(model)
    options = read_settings("acp", [{"integrator": integrator}]).options
    sets = time_sets(model)
    if not sets:
        raise ModelError(f"Model '{model.name}' has no DerivativeVar, so there is nothing to simulate.")
    timings = [Timing(each) for each in sets if not is_discretised(each)] or [Timing(sets[0])]
    inputs = _inputs(timings, controls.items() if hasattr(controls, "items") else controls)
    try:
        reading = read_model(model, Budget(), options.feas_tol, as_simulation=True, inputs=inputs)
    except ProvedInfeasible as proof:
        raise ModelError(f"Model '{model.name}' cannot be simulated. {proof}") from None
    for key in inputs.keys() - {key for timetable in reading.timetables for key in timetable.controls}:
        raise ModelError(
            f"'{describe(key)}' is a state, or is in none of the equations, so it cannot be given as a control."
        )
    trajectory = simulated_trajectory(reading.timetables, initial_arguments(reading), options.integrator)
    for timetable in reading.timetables:
        first, last = timetable.survey.times[0], timetable.survey.times[-1]
        state = timetable.survey.members[timetable.quantities[0]][first]
        times = trajectory.times[(first <= trajectory.times) & (trajectory.times <= last)]
        if len(failed := times[np.isnan(trajectory.values(state, times))]):
            raise RunError(
                f"The simulation of '{model.name}' failed before time {failed[0]:g}: a state grows without limit, "
                "or an equation is undefined there. Check the controls and the initial values."
            )
    return trajectory
