"""Models with several ContinuousSets, each of which is a simulation of its own."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import run
from pyomo import dae

import pyomo_acp


def add_state(b, times, rate, initial=None):
    b.t = dae.ContinuousSet(initialize=times)
    b.x = pyo.Var(b.t, initialize=1)
    b.dx = dae.DerivativeVar(b.x)
    b.u = pyo.Var(b.t, bounds=(-2, 2))
    b.balance = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == rate(b, t))
    if initial is not None:
        b.x[times[0]].fix(initial)


@pytest.mark.parametrize("solver", ["acp", "acp_ipopt"])
def test_experiments_share_their_parameters(solver):
    """Second-order decays, with the solution 1 / (1 + k t), at two temperatures."""
    m = pyo.ConcreteModel()
    m.k, m.energy = pyo.Var(bounds=(0.1, 5)), pyo.Var(bounds=(0, 3))
    m.run, misses = pyo.Block([1, 3]), []
    for heat, b in m.run.items():
        add_state(b, [0, 0.4 * heat, heat], lambda b, t, heat=heat: -m.k * heat**m.energy * b.x[t] ** 2, 1)
        misses += [b.x[t] - 1 / (1 + 0.6 * heat**0.5 * t) for t in b.t]
    m.misfit = pyo.Objective(expr=sum(miss**2 for miss in misses))
    trajectory = pickle.loads(pickle.dumps(run(m, solver).trajectory))
    assert (m.k.value, m.energy.value, m.run[1].x[1].value) == pytest.approx((0.6, 0.5, 1 / 1.6), abs=1e-4)
    expected = [[1 / 1.3, 1 / (1 + 0.3 * 3**0.5)], [math.nan, 1 / (1 + 1.2 * 3**0.5)]]
    np.testing.assert_allclose(trajectory.values(m.run[:].x[:], [0.5, 2]), expected, atol=1e-4)


def stages():
    m = pyo.ConcreteModel()
    m.first, m.second = pyo.Block(), pyo.Block()
    add_state(m.second, [1, 3], lambda b, t: b.u[t])
    add_state(m.first, [0, 1], lambda b, t: b.u[t], 0)
    m.link = pyo.Constraint(expr=m.second.x[1] == m.first.x[1])
    return m


@pytest.mark.parametrize("solver", ["lares", "acp_ipopt"])
def test_one_stage_starts_where_another_ends(solver):
    """Moving by 1 in time 1 and by 2 in time 2 is cheapest, but the first stage may only reach 0.6."""
    m = stages()
    m.first.x.setub(0.6)
    m.second.x[3].fix(3)
    for b in (m.first, m.second):
        b.effort = dae.Integral(b.t, wrt=b.t, rule=lambda b, t: b.u[t] ** 2)
    m.cost = pyo.Objective(expr=m.first.effort + m.second.effort)
    found = run(m, solver, stages=3)
    assert found.objective == pytest.approx(0.6**2 + 2.4**2 / 2, abs=1e-4)
    assert found.trajectory.segments(m.second.u)[0].parameters == pytest.approx([1.2], abs=1e-3)


def test_a_plain_simulation_runs_them_all():
    m = stages()
    trajectory = pyomo_acp.simulate(m, [(m.first.u, 2), (m.second.u, [-1, 0.5])])
    assert trajectory.values(m.second.x, [1, 2, 3]) == pytest.approx([2, 1, 1.5])


def test_equations_cannot_read_another_simulation():
    m = stages()
    m.third = pyo.Block()
    add_state(m.third, [0, 2], lambda b, t: m.first.x[1], 0)
    with pytest.raises(ValueError, match=r"'third.t' use 'first.x\[1\]'"):
        run(m)
