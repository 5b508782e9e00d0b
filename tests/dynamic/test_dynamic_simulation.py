"""Plain runs, and the integrators behind them."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import ode, regulator, run, system, truth

import pyomo_acp
from models import fed_batch_reactor
from pyomo_acp.read.model import read_model
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.simulation import integrators
from pyomo_acp.subsolvers.simulation.simulator import Simulator


@pytest.mark.parametrize(
    ("given", "end"), [(2, 3), ([1, 2, 6], 4), (np.array([1, 3]), 3), ({0: 4, 0.25: 0}, 2), (math.cos, 1 + math.sin(1))]
)
def test_ways_to_give_a_control(given, end):
    m = regulator()
    assert pyomo_acp.simulate(m, [(m.u, given)]).values(m.x, 1) == pytest.approx(end)
    assert pyomo_acp.simulate(m, pyo.ComponentMap([(m.u, given)])).values(m.x, 1) == pytest.approx(end)
    assert m.x[1].value is None


def test_short_stages_in_a_dictionary_are_not_missed():
    m = regulator()
    assert pyomo_acp.simulate(m, [(m.u, {0: 0, 0.5001: 1e5, 0.50011: 0})]).values(m.x, 1) == pytest.approx(2)


def test_the_varying_inputs_suffix():
    m = regulator()
    m.inputs = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.inputs[m.u] = {0: 4, 0.25: 0}
    assert pyomo_acp.simulate(m, m.inputs).values(m.x, 1) == pytest.approx(2)


def test_current_values_are_used():
    m = system(x=None)
    m.u, m.k = pyo.Var(m.t, initialize=3), pyo.Var(initialize=2)
    m.x[0] = 1
    assert pyomo_acp.simulate(ode(m, x=lambda m, t: m.k * m.u[t])).values(m.x, 1) == pytest.approx(7)


@pytest.mark.parametrize("integrator", ["auto", "explicit", "implicit", "sundials"])
def test_each_integrator(integrator):
    m = fed_batch_reactor.build()
    trajectory = pyomo_acp.simulate(m, [(m.feed, 1)], integrator=integrator)
    assert trajectory.values(m.secreted, 15) * trajectory.values(m.volume, 15) == pytest.approx(21.517253, rel=1e-7)
    report = run(regulator(), "acp", stages=2, profile="piecewise_linear", integrator=integrator, max_evals=300)
    assert report.objective == pytest.approx(math.tanh(1), rel=1e-4)


def robertson(is_dae):
    m = system(4000, a=1, b=0)
    m.k = pyo.Var(bounds=(0.001, 1), initialize=0.04)
    if is_dae:
        m.c = pyo.Var(m.t, initialize=0)
        m.total = pyo.Constraint(
            m.t, rule=lambda m, t: pyo.exp(m.a[t] + m.b[t] + m.c[t] - 1) + m.c[t] == 2 - m.a[t] - m.b[t]
        )
    else:
        m.c = pyo.Expression(m.t, rule=lambda m, t: 1 - m.a[t] - m.b[t])
    ode(m, a=lambda m, t: 1e4 * m.b[t] * m.c[t] - m.k * m.a[t])
    return ode(m, b=lambda m, t: m.k * m.a[t] - 1e4 * m.b[t] * m.c[t] - 3e7 * m.b[t] ** 2)


def robertson_rates(t, x):
    back = 1e4 * x[1] * (1 - x[0] - x[1])
    return [back - 0.04 * x[0], 0.04 * x[0] - back - 3e7 * x[1] ** 2]


@pytest.mark.parametrize("is_dae", [False, True])
@pytest.mark.parametrize("integrator", ["auto", "implicit", "sundials"])
def test_stiff_system(integrator, is_dae):
    m, times = robertson(is_dae), [0, 0.4, 40, 4000]
    trajectory, exact = pyomo_acp.simulate(m, integrator=integrator), truth(robertson_rates, [1, 0], times)
    assert trajectory.values(m.a, times) == pytest.approx(exact[:, 0], rel=1e-6)
    assert trajectory.values(m.b, times) == pytest.approx(exact[:, 1], rel=1e-5)


@pytest.mark.parametrize("is_dae", [False, True])
def test_stiff_estimation(is_dae):
    m = robertson(is_dae)
    m.k = 0.5
    m.objective = pyo.Objective(expr=(m.a[4000] - truth(robertson_rates, [1, 0], [0, 4000])[-1, 0]) ** 2)
    run(m, "acp")
    assert m.k.value == pytest.approx(0.04, rel=1e-3)


@pytest.mark.parametrize(("is_implicit", "order"), [(False, 5), (True, 4)])
def test_order(is_implicit, order):
    m = ode(system(x=1, y=0), x=lambda m, t: t * t - m.x[t] * m.y[t], y=lambda m, t: pyo.exp(m.x[t]) - t * m.y[t])
    exact = truth(lambda t, x: [t * t - x[0] * x[1], math.exp(x[0]) - t * x[1]], [1, 0], [0, 1])[-1]
    dynamics = read_model(m, Budget(), 1e-6, inputs={}).dynamics
    simulator, values, errors = Simulator(dynamics, Budget()), dynamics.values(np.empty(0)), []
    for count in (12, 24):
        # With no tolerance to meet, each interval takes one step, once the first has let the step grow.
        times, inputs, _ = simulator.timelines(values).with_stops(values, np.linspace(0, 1, count + 1))
        record, peaks = np.zeros((count + 1, 2)), np.zeros((count, 0))
        simulator.system.unknowns[:] = 1, 0
        integrators.integrate(simulator.system, values, times, inputs, is_implicit, 1e9, 0.0, 1000, record, peaks)
        errors.append(np.abs(record[-1] - exact).max())
    assert order - 0.4 < math.log2(errors[0] / errors[1]) < order + 1
