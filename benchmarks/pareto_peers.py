"""Other ways to a Pareto front. Each gives the minimised objectives of the feasible points that it found.

NSGA-II cannot meet equalities, so it gets each model with those solved by hand, for a whole population at once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pyomo.common.errors import ApplicationError
from scipy.integrate import odeint

from models import batch_plant, fed_batch_reactor, pump_network

POPULATION, GENERATIONS = 100, 250  # as in NSGA-II's paper
STAGES = 15  # of the reactor's feed
SCIP_SECONDS = 1.0  # for each solve
_STEPS_PER_STAGE, _ELEMENTS_PER_STAGE = 20, 3
_INSIDE, _IPOPT_OPTIONS = 1e-6, {"max_iter": 300, "bound_relax_factor": 0}
_FIRST_STATES, _FIRST_FEED = (0.0, 0.0, 1.0, 5.0, 1.0), 0.5
_SLACK = 1e-7  # of a limit, which may be an optimum that was met only to a solver's tolerance


class Reduced(Problem):
    """``function`` takes a population, and gives its two objectives and its largest violation."""

    def __init__(self, function: Callable[[np.ndarray], Any], lower: Any, upper: Any) -> None:
        super().__init__(n_var=len(lower), n_obj=2, n_ieq_constr=1, xl=np.array(lower), xu=np.array(upper))
        self._function = function

    def _evaluate(self, points: np.ndarray, out: dict[str, Any], *arguments: Any, **keywords: Any) -> None:
        with np.errstate(all="ignore"):
            table = np.nan_to_num(np.column_stack(self._function(points)), nan=1e9)
        out["F"], out["G"] = table[:, :2], table[:, 2:]


def plant() -> Problem:
    """The numbers of units and the batch sizes decide the volumes and the cycle times."""
    data, batches = batch_plant.PLANTS[6], batch_plant.build(6).batch.values()
    sizes, times, stages = np.array(data.size_factor), np.array(data.processing_time), len(data.cost_factor)

    def evaluate(points: np.ndarray) -> Any:
        units, batch = points[:, :stages].round(), points[:, stages:]
        volumes = np.maximum((batch[:, :, None] * sizes).max(axis=1), data.volume_limits[0])
        hours = ((times / units[:, None]).max(axis=2) / batch) @ data.demand
        return (units * volumes**0.6) @ data.cost_factor, hours, hours / batch_plant.HORIZON - 1

    lower, upper = zip(*[(0.51, data.most_units + 0.49)] * stages, *(each.bounds for each in batches), strict=True)
    return Reduced(evaluate, lower, upper)


def pumps() -> Problem:
    """The numbers of pumps and the shares of the flow decide the speeds. A level with none in parallel is off."""
    net = pump_network
    tables = net.POWER_CURVE, net.HEAD_CURVE, net.PUMP_PRICE, net.TOP_POWER
    (alpha, beta, gamma), (a, b, c), prices, top = (np.array(list(table.values())).T for table in tables)

    def evaluate(points: np.ndarray) -> Any:
        parallel, series = points[:, :3].round(), points[:, 3:6].round()
        shares = points[:, 6:] * (parallel > 0)
        flow = net.FLOW * shares / shares.sum(axis=1, keepdims=True) / np.maximum(parallel, 1)
        speed = (np.sqrt((b * flow) ** 2 + 4 * a * (c * flow**2 + net.PRESSURE_RISE / series)) - b * flow) / (2 * a)
        power = alpha * speed**3 + beta * speed**2 * flow - gamma * speed * flow**2
        excess = np.maximum.reduce([speed - 1, power / top - 1, -power]) * (parallel > 0)
        return (parallel * series) @ prices, (parallel * series * power).sum(axis=1), excess.max(axis=1)

    return Reduced(evaluate, [-0.49] * 3 + [0.51] * 3 + [0] * 3, [3.49] * 6 + [1] * 3)


def _reactor_rates(states: np.ndarray, feed: np.ndarray) -> np.ndarray:
    secreted, protein, cells, glucose, volume = states
    growth, dilution = 21.87 * glucose / ((glucose + 0.4) * (glucose + 62.5)), feed / volume
    return np.array(
        [
            4.75 * growth / (0.12 + growth) * (protein - secreted) - dilution * secreted,
            glucose * np.exp(-5 * glucose) / (0.1 + glucose) * cells - dilution * protein,
            (growth - dilution) * cells,
            dilution * (fed_batch_reactor.FEED_GLUCOSE - glucose) - 7.3 * growth * cells,
            feed,
        ]
    )


def simulate_reactor(feeds: np.ndarray) -> Any:
    """By the classical Runge-Kutta method."""
    states = np.outer(_FIRST_STATES, np.ones(len(feeds)))
    step = fed_batch_reactor.HOURS / STAGES / _STEPS_PER_STAGE
    for feed in np.repeat(feeds.T, _STEPS_PER_STAGE, axis=0):
        first = _reactor_rates(states, feed)
        second = _reactor_rates(states + step / 2 * first, feed)
        third = _reactor_rates(states + step / 2 * second, feed)
        states = states + step / 6 * (first + 2 * second + 2 * third + _reactor_rates(states + step * third, feed))
    return -states[0] * states[4], states[4] - 1, np.zeros(len(feeds))


def reactor() -> Problem:
    return Reduced(simulate_reactor, [0.0] * STAGES, [2.0] * STAGES)


def zdt(number: int) -> Problem:
    return get_problem(f"zdt{number}")


def nsga2(problem: Problem, seed: int) -> np.ndarray:
    found = minimize(problem, NSGA2(POPULATION), ("n_gen", GENERATIONS), seed=seed).F
    return np.zeros((0, 2)) if found is None else found


def discretise(m: Any) -> None:
    """Give the reactor the collocation equations that IPOPT needs, with the same stages and a simulated start."""
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=STAGES * _ELEMENTS_PER_STAGE, ncp=3)
    m.level = pyo.Var(range(STAGES), bounds=(0, 2))
    hours = fed_batch_reactor.HOURS / STAGES
    m.stages = pyo.Constraint(m.time, rule=lambda m, t: m.feed[t] == m.level[max(math.ceil(t / hours) - 1, 0)])
    times, states = list(m.time), (m.secreted, m.protein, m.cells, m.glucose, m.volume)
    course = odeint(lambda levels, t: _reactor_rates(levels, np.array(_FIRST_FEED)), _FIRST_STATES, times)
    for variable, levels in zip(states, course.T, strict=True):
        variable.set_values(dict(zip(times, levels.tolist(), strict=True)), skip_validation=True)
    for each in (*m.feed.values(), *m.level.values()):
        each.set_value(_FIRST_FEED)


def by_scip(m: Any) -> bool:
    results = pyo.SolverFactory("scip_direct").solve(m, timelimit=SCIP_SECONDS, load_solutions=False)
    if len(results.solution):
        m.solutions.load_from(results)
    return len(results.solution) > 0


def by_ipopt(m: Any) -> bool:
    """From the last solution. Integers are relaxed, then fixed at the nearest value, or failing that the next above."""

    def solve() -> bool:
        for each in m.component_data_objects(pyo.Var):  # IPOPT gives up on the slope of a root at 0
            if each.value is not None and each.lb == 0 and not each.fixed:
                each.set_value(max(each.value, _INSIDE), skip_validation=True)
        try:
            results = pyo.SolverFactory("ipopt").solve(m, load_solutions=False, options=_IPOPT_OPTIONS)
        except ApplicationError:
            return False
        if pyo.check_optimal_termination(results):
            m.solutions.load_from(results)
        return bool(pyo.check_optimal_termination(results))

    integers = [each for each in m.component_data_objects(pyo.Var) if each.is_integer()]
    is_solved = solve()
    if is_solved and integers:
        relaxed = [each.value for each in integers]
        for rounding in (round, lambda value: math.ceil(value - _INSIDE)):
            for each, value in zip(integers, relaxed, strict=True):
                each.fix(rounding(value))
            if is_solved := solve():
                break
        for each in integers:
            each.unfix()
    return is_solved


class EpsilonLoop(NamedTuple):
    """The loop that a user would write: the second objective is minimised, with equal steps in a limit on the first."""

    model: Any
    solve: Callable[[Any], bool]

    def prepare(self) -> tuple[Any, Any]:
        """Add the limit, and start each variable that has no value in the middle of its range."""
        m = self.model
        first, second = m.component_data_objects(pyo.Objective)
        for each in m.component_data_objects(pyo.Var):
            if each.value is None and None not in each.bounds:
                each.set_value(each.lb + 0.45 * (each.ub - each.lb), skip_validation=True)  # ZDT4's optimum is at 0.5
        m.limit = pyo.Param(initialize=1e12, mutable=True)
        m.limited = pyo.Constraint(expr=int(first.sense) * first.expr <= m.limit)
        return first, second

    def run(self, points: int) -> np.ndarray:
        m, (first, second), found = self.model, self.prepare(), []

        def solve() -> None:
            if not self.solve(m):
                return
            for each in m.component_data_objects(pyo.Var):  # a root is undefined a hair below its bound
                if each.value is not None and each.lb is not None:
                    each.set_value(max(each.value, each.lb), skip_validation=True)
            if hasattr(m, "level"):  # a collocation is only an approximation
                found.append(np.ravel(simulate_reactor(np.array([[each.value for each in m.level.values()]])))[:2])
            else:
                found.append(np.array([int(each.sense) * pyo.value(each) for each in (first, second)]))

        m.limited.deactivate()
        for wanted, other in ((first, second), (second, first)):
            wanted.activate()
            other.deactivate()
            solve()
        m.limited.activate()
        limits = np.linspace(found[0][0], found[1][0], points)[-2::-1] if len(found) == 2 else np.zeros(0)
        if hasattr(m, "level") and len(found) == 1:  # without feed there is next to no protein
            limits = np.linspace(found[0][0], 0.0, points)[1:]
        for limit in limits:
            m.limit = limit + _SLACK * abs(limit)
            solve()
        return np.reshape(found, (-1, 2))
