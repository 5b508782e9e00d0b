"""How optimal control problems are solved without this package's search."""

import itertools
import math
import time
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.optimize import differential_evolution

import pyomo_acp
from models import fed_batch_reactor


def _fed_batch_rates(_: float, x: np.ndarray, feed: float) -> list[float]:
    secreted, protein, cells, glucose, volume = x.tolist()
    growth, dilution = 21.87 * glucose / ((glucose + 0.4) * (glucose + 62.5)), feed / volume
    return [
        4.75 * growth / (0.12 + growth) * (protein - secreted) - dilution * secreted,
        glucose * math.exp(min(-5 * glucose, 50)) / (0.1 + glucose) * cells - dilution * protein,
        (growth - dilution) * cells,
        dilution * (fed_batch_reactor.FEED_GLUCOSE - glucose) - 7.3 * growth * cells,
        feed,
    ]


def harvest(feeds: np.ndarray) -> float:
    """Park and Ramirez's objective, by ``solve_ivp`` at the tolerance of our search."""
    x, edges = np.array([0.0, 0.0, 1.0, 5.0, 1.0]), np.linspace(0, fed_batch_reactor.HOURS, len(feeds) + 1)
    for span, feed in zip(itertools.pairwise(edges), feeds.tolist(), strict=True):
        x = solve_ivp(_fed_batch_rates, span, x, args=(feed,), rtol=1e-6, atol=1e-8).y[:, -1]
    return float(x[0] * x[4])


def evolve(stages: int, target: float, seconds: float, seed: int) -> tuple[float, float]:
    """SciPy's differential evolution with its default settings. Returns the time taken and the best harvest."""
    best, started = -math.inf, time.perf_counter()

    def loss(feeds: np.ndarray) -> float:
        nonlocal best
        if best >= target or time.perf_counter() - started > seconds:
            raise TimeoutError
        best = max(best, level := harvest(feeds))
        return -level

    try:
        differential_evolution(loss, [(0, 2)] * stages, tol=0, maxiter=10**6, seed=seed)
    except TimeoutError:
        return time.perf_counter() - started, best
    raise RuntimeError("Differential evolution stopped before the target or the time limit.")


def _parts(model: Any) -> tuple[Any, Any, list[Any]]:
    """The ContinuousSet, the one control, and the other variables."""
    variables = list(model.component_objects((pyo.Var, DerivativeVar)))
    derivatives = [each for each in variables if isinstance(each, DerivativeVar)]
    others = [*derivatives, *(derivative.get_state_var() for derivative in derivatives)]
    (control,) = (each for each in variables if all(each is not other for other in others))
    return next(model.component_objects(ContinuousSet)), control, others


def _load(model: Any, trajectory: pyomo_acp.Trajectory) -> None:
    clock, control, others = _parts(model)
    times = np.array(list(clock), dtype=float)
    for variable in (control, *others):
        # Pyomo rounds the times, which may put an edge just after its jump.
        table = trajectory.values(variable, np.maximum(times - 1e-6 * (variable is control), 0)).reshape(len(times), -1)
        is_time_first = next(iter(variable.index_set().subsets())) is clock
        for index, level in zip(variable.index_set(), (table if is_time_first else table.T).ravel(), strict=True):
            variable[index].set_value(float(level), skip_validation=True)


def simulated_objective(fresh: Any, solved: Any) -> float:
    """Of the undiscretised model ``fresh``, under the control of its collocated twin."""
    clock, control, _ = _parts(solved)
    levels = [control[edge].value for edge in clock.get_finite_elements()[1:]]
    _load(fresh, pyomo_acp.simulate(fresh, [(_parts(fresh)[1], levels)]))
    return float(pyo.value(next(fresh.component_objects(pyo.Objective))))


def collocate(model: Any, stages: int, seed: int) -> Any:
    """Five Radau points in each stage of the control, started from a simulation of a random control."""
    clock, control, _ = _parts(model)
    lower, upper = control[clock.first()].bounds
    start = np.random.default_rng(seed).uniform(lower, upper, stages)
    trajectory = pyomo_acp.simulate(model, [(control, start)])
    scheme = pyo.TransformationFactory("dae.collocation")
    scheme.apply_to(model, nfe=stages, ncp=5)
    scheme.reduce_collocation_points(model, var=control, ncp=1, contset=clock)
    _load(model, trajectory)
    return model
