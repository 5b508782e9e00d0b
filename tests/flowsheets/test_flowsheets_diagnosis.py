"""What the message says of a model that has no solution. Each has one fault, planted among rows that are sound."""

import pyomo.environ as pyo
import pytest

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.interface.diagnosis import diagnose
from pyomo_acp.read.model import read_model
from pyomo_acp.runtime.budget import Budget


def sound():
    m = pyo.ConcreteModel()
    m.other = pyo.Var(range(20), bounds=(0, 100), initialize=1)
    m.sound = pyo.Constraint(range(20), rule=lambda m, k: m.other[k] ** 2 == k + 1)
    return m


@pytest.fixture(params=["acp_ipopt", "lares"])
def message(request, solve):
    def run(model):
        results = solve(model, request.param, {"patience": 0.01}, load_solutions=False)
        assert not pyo.check_optimal_termination(results)
        return results.solver.message

    return run


def test_a_specification_in_the_wrong_place(message):
    m = sound()
    m.x, m.y, m.u, m.v = (pyo.Var(initialize=1) for _ in range(4))
    m.first, m.second = pyo.Constraint(expr=m.x * m.y == 6), pyo.Constraint(expr=m.x + m.y == 5)
    m.third, m.loose = pyo.Constraint(expr=m.x == m.y), pyo.Constraint(expr=m.u == m.v * m.x)
    said = message(m)
    over = said.partition("Over-determined: ")[2].partition(" Unfix")[0]
    assert over.startswith("3 equations")
    assert set(over.split("'")[1::2]) == {"first", "second", "third", "x", "y"}
    assert "Under-determined: 2 variables ('u', 'v') in 1 equation." in said


def too_hot():
    m = sound()
    m.temperature, m.pressure = pyo.Var(bounds=(273, 350), initialize=300), pyo.Var(bounds=(0, None))
    m.antoine = pyo.Constraint(expr=m.pressure == pyo.exp(10 - 3500 / m.temperature))
    m.boils = pyo.Constraint(expr=m.pressure >= 2)
    return m


def test_rows_and_a_bound_that_conflict(message):
    bounds = "'temperature' >= 273, 'temperature' <= 350"  # the formula also gives that pressure below 0 K
    assert f"These cannot hold together: 'antoine', 'boils', with {bounds}." in message(too_hot())


def test_linear_rows_that_no_interval_shows_to_conflict(message):
    m = sound()
    m.x = pyo.Var(range(3))
    m.ring = pyo.Constraint(range(3), rule=lambda m, k: m.x[k] >= m.x[(k + 1) % 3] + 1)
    assert "These cannot hold together: 'ring[0]', 'ring[1]', 'ring[2]'." in message(m)


def sentences(model, values, budget):
    for name, value in values.items():
        model.component(name).value = value
    reading = read_model(model, Budget(), 1e-6)
    point = reading.problem.start
    return diagnose(
        reading, reading.problem.candidate(point, Evaluator(reading.problem.tape, Budget())(point)), 1e-6, budget
    )


def test_a_model_that_has_a_solution_is_not_said_to_conflict():
    m = too_hot()
    m.temperature.setub(400)
    said = sentences(m, {"temperature": 400, "pressure": 3}, Budget())
    assert said == ["The violated rows press against these bounds: 'temperature' <= 400."]


def test_nothing_is_begun_when_the_time_is_up():
    budget = Budget(time_limit=0)
    assert (sentences(too_hot(), {"pressure": 3}, budget), budget.work) == ([], 0)
