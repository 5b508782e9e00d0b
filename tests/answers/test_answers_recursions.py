"""An integrator written out as one expression is long, but its rounding errors die away."""

import pyomo.environ as pyo
import pytest

import pyomo_acp


def tank(rate, steps=150):
    """Euler's method on dx/dt = u - x, which is stable for steps below 2 and ends at x = u."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 3), initialize=2.5)
    level = 0.3
    for _ in range(steps):
        level = level + rate * (m.u - level)
    return m, level


@pytest.mark.parametrize("rate", [0.5, 1.5])
@pytest.mark.parametrize("solver", ["lares", "acp_ipopt"])
def test_its_end_is_no_noise(solver, rate):
    m, level = tank(rate)
    m.cost = pyo.Objective(expr=(level - 1) ** 2 + level)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m, options={"seed": 0}))
    assert m.u.value == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("rate", [0.5, 1.5])
@pytest.mark.parametrize("solver", ["lares", "acp_ipopt"])
def test_a_limit_on_its_end_holds(solver, rate):
    m, level = tank(rate)
    m.limit = pyo.Constraint(expr=level**2 <= 1)
    m.cost = pyo.Objective(expr=-m.u)
    report = pyomo_acp.report(pyo.SolverFactory(solver).solve(m, options={"seed": 0}))
    assert report.feasible
    assert m.u.value == pytest.approx(1, abs=1e-5)
