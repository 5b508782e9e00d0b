"""A plain run of a dynamic model, with its controls given."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from pyomo_acp.engine.options import Options
from pyomo_acp.engine.run import Run
from pyomo_acp.plugin.settings import read_settings
from pyomo_acp.plugin.trajectory import SimulatedTrajectory, Trajectory
from pyomo_acp.problem.budget import Budget
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.dynamic.timing import Key, Timing, describe, time_sets
from pyomo_acp.read.model import Reading, read_model
from pyomo_acp.read.statements import require_block


def _as_input(name: str, given: Any) -> Callable[[float], float] | list[float]:
    if callable(given):
        return given
    try:
        if isinstance(given, Mapping):
            times, levels = np.array(sorted(given.items()), dtype=float).T
            return lambda time: float(levels[max(np.searchsorted(times, time, side="right") - 1, 0)])
        levels = np.atleast_1d(np.array(given, dtype=float))
        if levels.ndim == 1 and len(levels) and np.isfinite(levels).all():
            return [float(level) for level in levels]
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"Control '{name}' must be given as a number, a list with one for each equal stage, a dictionary from "
        f"start times to values, or a function of time, not {given!r}."
    )


def _inputs(timing: Timing, controls: Iterable[tuple[Any, Any]]) -> dict[Key, Any]:
    inputs = {}
    for variable, given in controls:
        is_slice = type(variable).__name__ == "IndexedComponent_slice"
        members = variable if is_slice else variable.values() if getattr(variable, "is_indexed", bool)() else [variable]
        for member in members:
            if not hasattr(member, "is_variable_type") or timing.locate(member).time is None:
                raise ValueError(
                    f"'{member}' is not a variable that is indexed by time, so it cannot be given as a control."
                )
            key = timing.locate(member).key
            inputs[key] = _as_input(describe(key), given)
    return inputs


def _arguments(reading: Reading, options: Options) -> np.ndarray:
    """Variables that no initial condition settles keep their current values."""
    problem = reading.problem
    run = Run(problem, options, Budget(), {}, lambda step: None)
    evaluator, reduction = run.reduced.evaluator, run.reduced.reduction
    evaluator.program.nodes[: evaluator.tape.n_inputs] = math.nan
    arguments = evaluator(reduction.inputs(problem.start))[1 + problem.calls[0].arguments]
    for node, level in zip(problem.tape.outputs[1 + problem.calls[0].arguments], arguments, strict=True):
        if math.isnan(level):
            raise ValueError(f"Variable '{reading.columns[node].variable.name}' has no value. Give it one.")
    return arguments


def simulate(model: Any, controls: Any = (), integrator: str = "auto") -> Trajectory:
    """Integrate a pyomo.dae model, and leave it as it is.

    ``controls`` pairs each control with a number, a list of values for equal stages, a dictionary from start
    times to values, or a function of time. Other controls and variables keep their current values.
    """
    require_block(model)
    options = read_settings("acp", [{"integrator": integrator}]).options
    sets = time_sets(model)
    if not sets:
        raise ValueError(f"Model '{model.name}' has no DerivativeVar, so there is nothing to simulate.")
    time = next((each for each in sets if not each.get_discretization_info()), sets[0])
    inputs = _inputs(Timing(time), controls.items() if hasattr(controls, "items") else controls)
    try:
        reading = read_model(model, Budget(), options.feas_tol, as_simulation=True, inputs=inputs)
    except ProvedInfeasible as proof:
        raise ValueError(f"Model '{model.name}' cannot be simulated. {proof}") from None
    assert reading.timetable is not None
    for key in inputs.keys() - reading.timetable.controls.keys():
        raise ValueError(
            f"'{describe(key)}' is a state, or is in none of the equations, so it cannot be given as a control."
        )
    trajectory = SimulatedTrajectory(
        reading.timetable, reading.dynamics, _arguments(reading, options), options.integrator
    )
    state = reading.timetable.survey.members[reading.timetable.quantities[0]][time.first()]
    failed = trajectory.times[np.isnan(trajectory.values(state))]
    if len(failed):
        raise RuntimeError(
            f"The simulation of '{model.name}' failed before time {failed[0]:g}: a state grows without limit, "
            "or an equation is undefined there. Check the controls and the initial values."
        )
    return trajectory
