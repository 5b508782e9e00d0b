"""States that come to rest on the edge of a function's domain, or on their own bound."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import ode, run, system
from pyomo.environ import sqrt

import pyomo_acp
from pyomo_acp.read.model import read_model
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.simulation.simulator import Simulator

# By name: the initial states, their rates, and x at time 8.
COURSES = {
    "tank": ({"x": 1}, {"x": lambda m, t: -m.k * sqrt(m.x[t])}, 0),
    "droplet": ({"x": 1e-10}, {"x": lambda m, t: -1e-5 * m.k * sqrt(m.x[t])}, 0),
    "fitted order": ({"x": 1}, {"x": lambda m, t: -(m.x[t] ** (m.k / 3))}, 0),
    "shrinking core": ({"x": 0}, {"x": lambda m, t: m.k * (1 - m.x[t]) ** (2 / 3)}, 1),
    "angle": ({"x": 0}, {"x": lambda m, t: m.k * pyo.acos(m.x[t])}, 1),
    "levelling": (
        {"x": 3, "y": 1},
        {"x": lambda m, t: -m.k * sqrt(m.x[t] - m.y[t]), "y": lambda m, t: m.k * sqrt(m.x[t] - m.y[t])},
        2,
    ),
    "cascade": (
        {"x": 0, "y": 1},
        {"x": lambda m, t: m.k * sqrt(m.y[t]) - sqrt(m.x[t]), "y": lambda m, t: -m.k * sqrt(m.y[t])},
        0,
    ),
    "refilled": ({"x": 1}, {"x": lambda m, t: 0.5 if t > 6 else -m.k * sqrt(m.x[t])}, 1),
    "pumped past empty": ({"x": 1}, {"x": lambda m, t: -1e-3 - m.k * sqrt(m.x[t])}, math.nan),
    "droplet past empty": ({"x": 1e-10}, {"x": lambda m, t: -1e-13 - 1e-5 * m.k * sqrt(m.x[t])}, math.nan),
}


def build(name):
    initial, rates, _ = COURSES[name]
    m = system(end=8, **initial)
    m.k = pyo.Var(bounds=(0.5, 2), initialize=1)
    m.objective = pyo.Objective(expr=m.x[8] + m.k)
    return ode(m, **rates)


@pytest.mark.parametrize("name", COURSES)
def test_every_integrator_rests_on_an_edge_and_fails_past_it(name):
    dynamics, rates = read_model(build(name), Budget(), 1e-6).dynamics, np.linspace(0.6, 2, 9)[:, None]
    expected = COURSES[name][2]
    for integrator in ("explicit", "implicit"):
        simulator = Simulator(dynamics, Budget(), integrator)
        for roughly, error in ((True, 1e-4), (False, 1e-8)):
            singly = np.array([simulator(rate, roughly) for rate in rates])
            np.testing.assert_allclose(singly[:, 0], expected, rtol=error, atol=1e-20)
            np.testing.assert_array_equal(simulator.many(rates, roughly), singly)
    simulator.is_checking = True
    np.testing.assert_allclose(simulator(rates[4])[0], expected, rtol=1e-7, atol=1e-20)


@pytest.mark.parametrize(("solver", "lowest"), [("acp", 0), ("lares", None), ("acp_ipopt", 0), ("acp_ipopt", None)])
def test_a_fit_to_a_tank_that_runs_dry(solver, lowest):
    times = [1, 2, 3, 5]
    m = system(end=5, points=times, x=4)
    m.x.setlb(lowest)
    m.k = pyo.Var(bounds=(0.1, 3), initialize=0.5)
    ode(m, x=lambda m, t: -m.k * sqrt(m.x[t]))
    m.objective = pyo.Objective(expr=sum((sqrt(m.x[t]) - max(2 - 0.75 * t, 0)) ** 2 for t in times))
    run(m, solver)
    assert (m.k.value, m.x[5].value) == (pytest.approx(1.5, rel=1e-4), 0)


@pytest.mark.parametrize("is_equality", [True, False])
def test_a_local_solve_keeps_the_rows_while_a_tank_runs_dry(is_equality):
    """The root of the level falls by u / 2, so the level at 1 fixes the first stage's opening."""
    m = system(end=4, points=[1, 2, 3], x=4, held=0)
    m.u = pyo.Var(m.t, bounds=(0, 4), initialize=0.5)
    ode(m, x=lambda m, t: -m.u[t] * sqrt(m.x[t]), held=lambda m, t: m.x[t])
    m.first = pyo.Constraint(expr=m.x[1] == 1 if is_equality else m.x[1] >= 1)
    m.objective = pyo.Objective(expr=m.held[4])
    assert run(m).objective == pytest.approx(7 / 3 + 1 / 6, rel=1e-5)


def test_a_state_that_decays_to_its_bound_is_not_reported_past_it():
    m = ode(system(points=np.linspace(0, 1, 21), x=1), x=lambda m, t: -200 * m.x[t])
    m.x.setlb(0)
    assert pyomo_acp.simulate(m).values(m.x).min() >= 0


def test_a_plain_simulation_past_the_edge_raises():
    with pytest.raises(RuntimeError, match="undefined"):
        pyomo_acp.simulate(build("pumped past empty"))
