"""Simulations side by side, in SIMD lanes."""

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import ode, system

from models import fed_batch_reactor
from pyomo_acp.read.model import read_model
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.runtime.budget import Budget, OutOfBudget
from pyomo_acp.subsolvers.simulation.simulator import Simulator


def dynamics_of(m, *shaping):
    return read_model(m, Budget(), 1e-6, shaping=Shaping(*shaping)).dynamics


def with_rate(rate):
    m = system(x=1)
    m.k = pyo.Var(bounds=(-1e6, 1e6))
    m.objective = pyo.Objective(expr=m.x[1])
    return dynamics_of(ode(m, x=rate))


def as_one_by_one(dynamics, arguments, roughly=True, integrator="auto"):
    """The results and the simulator, once ensembles with and without lane code have matched single simulations."""
    budgets = [Budget() for _ in range(3)]
    single, plain, packed = (Simulator(dynamics, budget, integrator) for budget in budgets)
    expected = np.array([single(row, roughly) for row in arguments])
    np.testing.assert_array_equal(plain.many(arguments, roughly), expected)
    assert not packed.system.rates.lanes_address
    packed._rates.compile_lanes()
    np.testing.assert_array_equal(packed.many(arguments, roughly), expected)
    np.testing.assert_equal(packed.state(), single.state())
    assert [budget.evaluations for budget in budgets] == [len(arguments)] * 3
    assert budgets[1].work == budgets[2].work
    return expected, packed, budgets[2].work / budgets[0].work


@pytest.mark.parametrize("roughly", [True, False])
@pytest.mark.parametrize("profile", ["piecewise_constant", "piecewise_linear"])
def test_the_fed_batch_reactor(profile, roughly):
    dynamics = dynamics_of(fed_batch_reactor.build(), 15, profile)
    feeds = np.random.default_rng(0).uniform(0, 2, (61, dynamics.n_arguments))
    results, _, share_of_work = as_one_by_one(dynamics, feeds, roughly)
    assert np.isfinite(results).all()
    assert share_of_work < 0.7


def test_breakpoints_that_move_pass_each_other_and_meet():
    m = system(points=[0.5], x=0)
    m.u = pyo.Var(m.t, bounds=(0, 1))
    m.objective = pyo.Objective(expr=m.x[0.5] * m.x[1])
    dynamics = dynamics_of(
        ode(m, x=lambda m, t: m.u[t] - t * m.x[t]), None, "adaptive", ["constant", "linear", "constant", "linear"]
    )
    arguments = np.random.default_rng(0).integers(0, 7, (100, dynamics.n_arguments)) / 6
    results, simulator, _ = as_one_by_one(dynamics, arguments)
    assert len(simulator.timelines.many(np.array([dynamics.values(row) for row in arguments]))[1].edges) > 5
    assert np.isfinite(results).all()


@pytest.mark.parametrize(("roughly", "error"), [(True, 1e-4), (False, 1e-8)])
@pytest.mark.parametrize("integrator", ["auto", "explicit"])
def test_an_exact_solution_beside_lanes_that_blow_up(integrator, roughly, error):
    rates = np.append(np.random.default_rng(0).uniform(-3, 0.9, 300), [1.5, np.nan, 0.0, 3.0, *[0.5] * 5])
    dynamics = with_rate(lambda m, t: m.k * m.x[t] ** 2)
    results, simulator, _ = as_one_by_one(dynamics, rates[:, None], roughly, integrator)
    np.testing.assert_allclose(results[:, 0], np.where(rates < 1, 1 / (1 - rates), np.nan), rtol=error)
    assert simulator.failures == 3


@pytest.mark.parametrize("integrator", ["auto", "implicit", "sundials"])
def test_stiffness_that_shows_in_the_middle_of_an_ensemble(integrator):
    rates = np.concatenate([np.linspace(1, 3, 11), [1e5, 2.0], np.linspace(1e4, 1e5, 9)])
    dynamics = with_rate(lambda m, t: m.k * (t - m.x[t]))
    results, simulator, _ = as_one_by_one(dynamics, rates[:, None], integrator=integrator)
    np.testing.assert_allclose(results[:, 0], 1 - 1 / rates + (1 + 1 / rates) * np.exp(-rates), rtol=1e-4)
    assert simulator.is_implicit == (integrator != "sundials")


def test_an_ensemble_keeps_to_the_evaluation_limit():
    simulator = Simulator(with_rate(lambda m, t: m.k * m.x[t]), budget := Budget(max_evals=20))
    assert simulator.many(np.empty((0, 1))).shape == (0, 1)
    with pytest.raises(OutOfBudget):
        simulator.many(np.ones((30, 1)))
    assert budget.evaluations == simulator.simulations == 20
