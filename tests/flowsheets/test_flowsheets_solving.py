"""Square models from poor defaults, against answers that are worked out by other means."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

import pyomo_acp
from pyomo_acp.engine import first_solves
from pyomo_acp.engine.presets import PRESETS
from pyomo_acp.engine.solve import context_for
from pyomo_acp.heuristics.decomposition import Decomposition
from pyomo_acp.presolve.blocks import Part
from pyomo_acp.presolve.scaling import scale
from pyomo_acp.read.model import read_model
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.subsolvers.equations.newton import Manner, continuation, least_squares, newton
from pyomo_acp.subsolvers.equations.peers import Peers
from pyomo_acp.subsolvers.equations.system import Block, Equations

STAGES, FLOW, RECYCLED = 4, 40.0, 0.8


def rate(temperature, exp=math.exp):
    return 3e7 * exp(-6000 / temperature)


def plant():
    """Heated reactors in a row, with a recycle. At the defaults the exchanger's logarithmic mean is 0/0."""
    m = pyo.ConcreteModel()
    m.temperature = pyo.Var(bounds=(250, 600), initialize=298.15)
    m.approach = pyo.Var([0, 1], initialize=10)
    m.duty, m.rate = pyo.Var(initialize=0), pyo.Var()
    m.flow = pyo.Var(range(STAGES + 1), bounds=(0, None), initialize=1)
    m.rows = pyo.ConstraintList()
    m.rows.add(m.approach[0] == 450 - m.temperature)
    m.rows.add(m.approach[1] == 450 - m.duty / 9000 - 300)
    m.rows.add(m.duty == 6000 * (m.temperature - 300))
    m.rows.add(m.duty == 4000 * (m.approach[0] - m.approach[1]) / pyo.log(m.approach[0] / m.approach[1]))
    m.rows.add(m.rate == rate(m.temperature, pyo.exp))
    m.rows.add(m.flow[0] == FLOW + RECYCLED * m.flow[STAGES])
    for k in range(STAGES):
        m.rows.add(m.flow[k] - m.flow[k + 1] == 0.01 * m.rate * m.flow[k + 1] ** 2)
    return m


def truth():
    """By the exchanger's effectiveness, and a search for the torn stream."""
    decay = math.exp(-4000 / 6000 * (1 - 6000 / 9000))
    temperature = 300 + 150 * (1 - decay) / (1 - 6000 / 9000 * decay)
    k = 0.01 * rate(temperature)

    def outlet(flow):
        for _ in range(STAGES):
            flow = (math.sqrt(1 + 4 * k * flow) - 1) / (2 * k)
        return flow

    return temperature, brentq(lambda flow: FLOW + RECYCLED * outlet(flow) - flow, FLOW, 10 * FLOW)


def one_step(model, seed=1):
    budget, reading = Budget(), read_model(model, Budget(), 1e-6)
    scaled = scale(reading.problem, 1e-6)
    context = context_for(scaled, PRESETS["lares"].with_options(seed=seed), Dispatcher(budget))
    assert Decomposition.applies(context)
    heuristic = Decomposition(context)
    heuristic.step()
    for variable, value in reading.assignment(scaled.original_point(context.incumbent.best.point)):
        variable.value = value
    return heuristic


@pytest.mark.parametrize("seed", range(3))
def test_one_step_solves_the_plant(seed):
    m = plant()
    assert one_step(m, seed).is_idle
    assert (m.temperature.value, m.flow[0].value) == pytest.approx(truth())


def test_with_freedom_it_goes_on_to_an_optimum():
    m = plant()
    m.heat = pyo.Var(bounds=(0, 50), initialize=7.5)
    m.rows[5].set_value(m.rate == rate(m.temperature + m.heat, pyo.exp))
    m.cost = pyo.Objective(expr=(m.heat - 20) ** 2)
    assert one_step(m).context.incumbent.best.converged
    assert m.rate.value == pytest.approx(rate(truth()[0] + 20), rel=1e-5)


def test_a_solver_needs_no_initialisation_and_repeats_its_run(solve):
    reports = []
    for m in (plant(), plant()):
        results = solve(m, "acp")
        pyo.assert_optimal_termination(results)
        assert (m.temperature.value, m.flow[0].value) == pytest.approx(truth())
        reports.append(pyomo_acp.report(results))
    assert reports[0].history[-1].found_by == "decomposition"
    assert reports[0].evaluations == reports[1].evaluations


@pytest.mark.parametrize("limit", [5, 20, 40])
def test_the_evaluation_limit_holds(solve, limit):
    assert pyomo_acp.report(solve(plant(), options={"max_evals": limit})).evaluations <= limit


def test_a_model_that_ipopt_solves_is_not_decomposed(solve, monkeypatch):
    monkeypatch.setattr(first_solves.Decomposition, "step", lambda self: pytest.fail("It was decomposed."))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-1)
    m.row = pyo.Constraint(expr=m.x**2 == 2)
    solve(m)
    assert m.x.value == pytest.approx(-math.sqrt(2))


@pytest.mark.parametrize("method", [newton, least_squares, continuation])
@pytest.mark.parametrize("size", [1, 5, 60])
def test_each_method_finds_the_root_within_the_bounds(method, size):
    """A whole Newton step from here would leave the logarithm's domain."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, None), initialize=50)
    m.rows = pyo.Constraint(range(size), rule=lambda m, k: pyo.log(m.x[k]) + 0.01 * m.x[(k + 1) % size] == 0.01)
    budget = Budget()
    equations = Equations(read_model(m, budget, 1e-6).problem, budget)
    equations.point[:] = 50
    assert method(Block(equations, Part(np.arange(size), np.arange(size))), Manner())
    assert equations.point == pytest.approx(1.0)
    assert budget.evaluations > 1


def test_a_variable_is_guessed_from_those_with_its_default():
    m = pyo.ConcreteModel()
    m.temperature = pyo.Var(range(3), initialize=298.15)
    m.flow = pyo.Var(initialize=2)
    m.row = pyo.Constraint(expr=sum(m.temperature.values()) + m.flow == 0)
    with np.errstate(all="ignore"):
        peers = Peers(read_model(m, Budget(), 1e-6).problem, np.ones(4))
        guess = peers.guess(np.array([360.0, 370.0, 0.0, 0.0]), np.arange(4) < 2, np.zeros(4, dtype=bool))
    assert guess[2:].tolist() == [365.0, 2.0]
