"""A plain run of a dynamic model, with its controls given."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pyomo_acp.errors import ModelError, RunError
from pyomo_acp.interface.initial import initial_arguments
from pyomo_acp.interface.settings import read_settings
from pyomo_acp.interface.trajectory import SimulatedTrajectory, Trajectory
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.dynamic.controls import Input
from pyomo_acp.read.dynamic.timing import Key, Timing, describe, members_of, time_sets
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


def _inputs(timing: Timing, controls: Iterable[tuple[Any, Any]]) -> dict[Key, Input]:
    inputs = {}
    for variable, given in controls:
        for member in members_of(variable):
            if not getattr(member, "is_variable_type", bool)() or timing.locate(member).time is None:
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
    time = next((each for each in sets if not each.get_discretization_info()), sets[0])
    inputs = _inputs(Timing(time), controls.items() if hasattr(controls, "items") else controls)
    try:
        reading = read_model(model, Budget(), options.feas_tol, as_simulation=True, inputs=inputs)
    except ProvedInfeasible as proof:
        raise ModelError(f"Model '{model.name}' cannot be simulated. {proof}") from None
    assert reading.timetable is not None
    for key in inputs.keys() - reading.timetable.controls.keys():
        raise ModelError(
            f"'{describe(key)}' is a state, or is in none of the equations, so it cannot be given as a control."
        )
    trajectory = SimulatedTrajectory(
        reading.timetable, reading.dynamics, initial_arguments(reading), options.integrator
    )
    state = reading.timetable.survey.members[reading.timetable.quantities[0]][time.first()]
    failed = trajectory.times[np.isnan(trajectory.values(state))]
    if len(failed):
        raise RunError(
            f"The simulation of '{model.name}' failed before time {failed[0]:g}: a state grows without limit, "
            "or an equation is undefined there. Check the controls and the initial values."
        )
    return trajectory
