"""Kinds of optimal control problem, against their known optima."""

import math
import pickle
import runpy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import ode, regulator, run, system, truth
from pyomo import dae
from pyomo.gdp import Disjunction

from models import catalyst_mixing, inverse_heat_transfer

ROOT = Path(__file__).parents[2]


def cart(end=1, points=(), bounds=(None, None), speed=0):
    m = system(end, points, x=0, v=speed)
    m.u = pyo.Var(m.t, bounds=bounds)
    m.effort = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.effort)
    return ode(m, x=lambda m, t: m.v[t], v=lambda m, t: m.u[t])


@pytest.mark.parametrize("solver", ["acp", "lares", "iga", "affeda", "pham", "acp_ipopt"])
def test_every_solver(solver):
    report = run(regulator(), solver, stages=5, profile="piecewise_linear")
    assert report.objective == pytest.approx(math.tanh(1), rel=1e-5)


@pytest.mark.parametrize("solver", ["acp", "acp_ipopt"])
@pytest.mark.parametrize("spelling", ["fixed", "row", "branch"])
def test_terminal_constraints_and_an_unbounded_control(spelling, solver):
    m = cart()
    m.v[1].fix(0)
    if spelling == "fixed":
        m.x[1].fix(1)
    elif spelling == "row":
        m.arrive = pyo.Constraint(expr=m.x[1] >= 1)
    else:
        m.arrive = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 1 if t == m.t.last() else pyo.Constraint.Skip)
    report = run(m, solver, profile="piecewise_linear", stages=3)
    assert report.objective == pytest.approx(12, rel=1e-5)
    assert report.trajectory.values(m.u, [0, 0.25, 1]) == pytest.approx([6, 3, -6], abs=1e-3)


def test_interior_constraint():
    m = cart(2, [1])
    m.visit = pyo.Constraint(expr=m.x[1] == 1)
    assert run(m, profile="piecewise_linear", stages=4).objective == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("solver", ["acp", "acp_ipopt"])
@pytest.mark.parametrize("spelling", ["bound", "row"])
def test_bryson_denham_path(spelling, solver):
    m = cart(speed=1, bounds=(-20, 20))
    m.x[1].fix(0)
    m.v[1].fix(-1)
    if spelling == "bound":
        m.x.setub(1 / 9)
    else:
        m.wall = pyo.Constraint(m.t, rule=lambda m, t: 9 * m.x[t] <= 1)
    report = run(m, solver, profile="piecewise_linear", stages=6)
    assert report.objective == pytest.approx(8, rel=1e-3)
    assert report.trajectory.values(m.x, np.linspace(0, 1, 2001)).max() <= 1 / 9 + 1e-6


def test_a_path_holds_between_all_points():
    m = system(end=3, x=0, v=None)
    m.v[0].setlb(0), m.v[0].setub(5)
    ode(m, x=lambda m, t: m.v[t], v=lambda m, t: -m.x[t])
    m.wall = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1)
    m.objective = pyo.Objective(expr=m.v[0], sense=pyo.maximize)
    assert run(m, "acp").objective == pytest.approx(1, abs=2e-4)
    assert m.v[0].value <= 1 + 1e-6


def test_a_path_for_part_of_the_time_and_a_moving_bound():
    m = system(x=0)
    m.u = pyo.Var(m.t, bounds=lambda m, t: (0, 1 + t))
    ode(m, x=lambda m, t: m.u[t])
    m.quiet = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 0.5 if t <= 0.5 else pyo.Constraint.Skip)
    m.objective = pyo.Objective(expr=m.x[1], sense=pyo.maximize)
    assert run(m, stages=4).objective == pytest.approx(0.25 + 0.25 * (1.5 + 1.75), rel=1e-4)


@pytest.mark.parametrize("spelling", ["bound", "row"])
def test_rate_limit(spelling):
    m = system(x=0, u=0)
    m.u.setub(1)
    if spelling == "bound":
        m.du[:].setlb(-2), m.du[:].setub(2)
    else:
        m.limit = pyo.Constraint(m.t, rule=lambda m, t: (-2, m.du[t], 2))
    ode(m, x=lambda m, t: m.u[t])
    m.objective = pyo.Objective(expr=m.x[1], sense=pyo.maximize)
    assert run(m, stages=4).objective == pytest.approx(0.75, rel=1e-4)


@pytest.mark.parametrize("solver", ["acp", "acp_ipopt"])
def test_free_final_time(solver):
    m = system(x=0, v=0)
    m.u, m.duration = pyo.Var(m.t, bounds=(-3, 1)), pyo.Var(bounds=(0.1, None), initialize=1)
    ode(m, x=lambda m, t: m.duration * m.v[t], v=lambda m, t: m.duration * m.u[t])
    m.x[1].fix(6), m.v[1].fix(0)
    m.objective = pyo.Objective(expr=m.duration)
    assert run(m, solver, stages=4).objective == pytest.approx(4, rel=1e-5)


def test_on_off_control_and_an_integer_design():
    m = system(x=0)
    m.on, m.pumps = pyo.Var(m.t, domain=pyo.Binary), pyo.Var(domain=pyo.Integers, bounds=(1, 6))
    ode(m, x=lambda m, t: m.pumps * m.on[t])
    m.power = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: (1 + t) * m.on[t])
    m.demand = pyo.Constraint(expr=m.x[1] >= 1.45)
    m.objective = pyo.Objective(expr=m.power + 0.2 * m.pumps)
    report = run(m, "acp", stages=4)
    assert (m.pumps.value, report.objective) == pytest.approx((3, 0.625 + 0.6))
    assert [each.parameters[0] for each in report.trajectory.segments(m.on)] == [1, 1, 0, 0]


def test_parameter_estimation():
    times = [0.1, 0.3, 0.5, 0.8, 1]
    data = truth(lambda t, x: [-5 * x[0], 5 * x[0] - x[1]], [0.9, 0], [0, *times])[1:]
    m = system(points=times, a=None, b=0)
    m.a[0].setlb(0), m.a[0].setub(2)
    m.k = pyo.Var([1, 2], bounds=(0.01, 20))
    m.measured = pyo.Param(times, initialize=dict(zip(times, data[:, 0], strict=True)))
    ode(m, a=lambda m, t: -m.k[1] * m.a[t], b=lambda m, t: m.k[1] * m.a[t] - m.k[2] * m.b[t])
    misfits = [m.a[t] - m.measured[t] for t in times] + [m.b[t] - b for t, b in zip(times, data[:, 1], strict=True)]
    m.objective = pyo.Objective(expr=sum(each**2 for each in misfits))
    run(m, "acp")
    assert [m.k[1].value, m.k[2].value, m.a[0].value] == pytest.approx([5, 1, 0.9], rel=1e-3)


def test_shooting_for_an_initial_value():
    m = ode(system(x=0, v=None), x=lambda m, t: m.v[t], v=lambda m, t: -m.x[t])
    m.x[1].fix(1)
    run(m, "acp")
    assert m.v[0].value == pytest.approx(1 / math.sin(1), rel=1e-5)


def test_periodic_condition():
    m = ode(system(x=None), x=lambda m, t: t - m.x[t])
    m.cycle = pyo.Constraint(expr=m.x[0] == m.x[1])
    run(m)
    assert m.x[0].value == pytest.approx(1 / (math.e - 1), rel=1e-5)


def test_blow_ups_are_silent_and_counted(capfd):
    m = system(x=1)
    m.k = pyo.Var(bounds=(0, 10))
    ode(m, x=lambda m, t: m.k * m.x[t] ** 2)
    m.objective = pyo.Objective(expr=(m.x[1] - 4) ** 2)
    report = run(m, "acp")
    assert m.k.value == pytest.approx(0.75, rel=1e-4)
    assert report.failures > 0
    assert capfd.readouterr() == ("", "")


def test_documented_path_constraint():
    m = system(x1=0, x2=-1, x3=0)
    m.u = pyo.Var(m.t, initialize=0)
    ode(m, x1=lambda m, t: m.x2[t], x2=lambda m, t: m.u[t] - m.x2[t])
    ode(m, x3=lambda m, t: m.x1[t] ** 2 + m.x2[t] ** 2 + 0.005 * m.u[t] ** 2)
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.x2[t] - 8 * (t - 0.5) ** 2 + 0.5 <= 0)
    m.objective = pyo.Objective(expr=m.x3[1])
    report = run(m, profile="piecewise_linear")
    assert report.objective == pytest.approx(0.1698, abs=5e-4)  # Jacobson and Lele's problem
    times = np.linspace(0, 1, 3001)
    assert (report.trajectory.values(m.x2, times) - 8 * (times - 0.5) ** 2 + 0.5).max() <= 1e-6


def test_adaptive_finds_three_arcs():
    m = catalyst_mixing.build()
    report = run(m, "lares", profile="adaptive", stages=3, elements=["constant", "upper", "lower"], target=0.0480556)
    assert report.objective == pytest.approx(0.04805569, rel=2e-6)
    assert report.trajectory.values(m.blend, [0.12, 0.15, 0.7, 0.75]) == pytest.approx([1, 0.227, 0.227, 0], abs=3e-3)


def test_adaptive_with_own_elements_and_a_partition_for_each_control():
    def fading(position, height, rate):
        return height * (1 - rate * position) ** 2

    m = system(cost=0)
    m.u = pyo.Var([1, 2], m.t, bounds=(0, 2))
    ode(m, cost=lambda m, t: (m.u[1, t] - 2 * (1 - t) ** 2) ** 2 + (m.u[2, t] - (t > 0.3)) ** 2)
    m.objective = pyo.Objective(expr=m.cost[1])
    elements = ["constant", (fading, [(0, 2), (0, 1.5)])]
    report = run(m, "lares", profile="adaptive", stages=2, elements=elements, target=1e-6, max_evals=100_000)
    assert report.objective < 1e-5
    assert report.trajectory.segments(m.u[2, :])[0].end == pytest.approx(0.3, abs=1e-4)
    longest = max(report.trajectory.segments(m.u[1, :]), key=lambda segment: segment.end - segment.start)
    assert longest.element == "fading"


@pytest.mark.parametrize(("profile", "stages"), [("piecewise_constant", 3), ("piecewise_linear", 1), ("adaptive", 2)])
def test_discrete_time(profile, stages):
    wanted = np.linspace(0, 1, 12) if profile == "piecewise_linear" else np.repeat([0.2, 0.9, 0.9], 4)
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Var(range(12), bounds=(0, 1)), pyo.Var(range(13))
    m.x[0].fix(0)
    m.step = pyo.Constraint(range(12), rule=lambda m, k: m.x[k + 1] == m.x[k] + m.u[k])
    m.objective = pyo.Objective(expr=sum((m.x[k + 1] - level) ** 2 for k, level in enumerate(wanted.cumsum())))
    run(m, "lares", decisions=[m.u], profile=profile, stages=stages, target=1e-9, max_evals=200_000)
    assert [m.u[k].value for k in m.u] == pytest.approx(wanted, abs=1e-3)
    run(m, "lares", decisions=[m.u], stages=1)
    assert np.ptp([m.u[k].value for k in m.u]) < 1e-6


def test_inverse_heat_transfer():
    m = inverse_heat_transfer.build()
    assert [m.measured[j] for j in (1, 10, 20)] == pytest.approx([-0.255252, -70.292725, -99.709872], abs=1e-6)
    assert run(m, "pham").objective == pytest.approx(0.032385, rel=1e-4)


def test_trajectory_matches_scipy_and_survives_pickling():
    m = regulator(points=[0.5])
    report = run(m, stages=4)
    trajectory, copy = pickle.loads(pickle.dumps(report.trajectory)), m.clone()
    segments, state = trajectory.segments(copy.u), [1, 0]
    assert [each.end for each in segments] == [0.25, 0.5, 0.75, 1]
    for start, end, _, (u,) in segments:
        state = truth(lambda t, x, u=u: [u, x[0] ** 2 + u * u], state, [start, end])[-1]
        assert trajectory.values(copy.cost, end) == pytest.approx(state[1], rel=1e-8)
    assert m.u[0.5].value == segments[1].parameters[0]  # the value before the jump
    assert pyo.value(m.objective) == pytest.approx(state[1], rel=1e-8)
    with pytest.raises(ValueError, match="between 0 and 1"):
        trajectory.values(m.x, [2])


def test_only_values_change():
    def outline(m):
        parts = m.component_data_objects((pyo.Var, dae.DerivativeVar, pyo.Constraint, pyo.Objective))
        return list(m.t), [
            (each.name, getattr(each, "fixed", None), getattr(each, "bounds", each.active)) for each in parts
        ]

    m = cart()
    m.x[1].fix(1)
    before = outline(m)
    first = run(m, stages=4).objective
    assert outline(m) == before
    assert run(m, stages=4).objective == pytest.approx(first)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=3)
    assert len(m.x_balance) == 10


def test_pyomo_solve(python):
    arguments = [
        "solve",
        "--solver=acp",
        "--solver-options=seed=1 stages=10 target=0.61",
        ROOT / "models" / "batch_reactor.py",
    ]
    assert "Function Value: 0.6100" in python("-m", "pyomo.scripting.pyomo_main", *arguments)


def test_documented_car():
    m = pyo.ConcreteModel()
    m.R, m.L = pyo.Param(initialize=0.001), pyo.Param(initialize=100.0)
    m.tau = dae.ContinuousSet(bounds=(0, 1))
    m.time, m.tf = pyo.Var(m.tau), pyo.Var()
    m.x, m.v = pyo.Var(m.tau, bounds=(0, m.L + 50)), pyo.Var(m.tau, bounds=(0, None))
    m.a = pyo.Var(m.tau, bounds=(-3.0, 1.0), initialize=0)
    m.dtime, m.dx, m.dv = (dae.DerivativeVar(each) for each in (m.time, m.x, m.v))
    m.objective = pyo.Objective(expr=m.tf)
    skip = pyo.Constraint.Skip
    m.ode1 = pyo.Constraint(m.tau, rule=lambda m, i: skip if i == 0 else m.dx[i] == m.tf * m.v[i])
    m.ode2 = pyo.Constraint(m.tau, rule=lambda m, i: skip if i == 0 else m.dv[i] == m.tf * (m.a[i] - m.R * m.v[i] ** 2))
    m.ode3 = pyo.Constraint(m.tau, rule=lambda m, i: skip if i == 0 else m.dtime[i] == m.tf)
    m.ends = pyo.ConstraintList()
    for row in (m.x[0] == 0, m.x[1] == m.L, m.v[0] == 0, m.v[1] == 0, m.time[0] == 0):
        m.ends.add(row)
    assert run(m, "acp").objective == pytest.approx(16.5, abs=0.1)


def test_a_block_of_a_larger_model():
    m = pyo.ConcreteModel()
    m.plant = regulator()
    m.other = pyo.Var()
    assert run(m.plant, stages=2, profile="piecewise_linear").objective == pytest.approx(math.tanh(1), rel=1e-4)
    assert run(m, stages=2, profile="piecewise_linear").objective == pytest.approx(math.tanh(1), rel=1e-4)


def test_indexed_integral_in_a_constraint():
    m = system(x=0)
    m.u = pyo.Var(m.t, bounds=(0, 5))
    m.moments = dae.Integral([1, 2], m.t, wrt=m.t, rule=lambda m, k, t: m.u[t] ** k)
    m.fuel = pyo.Constraint(expr=m.moments[2] <= 4)
    ode(m, x=lambda m, t: m.u[t])
    m.objective = pyo.Objective(expr=m.moments[1] + m.x[1], sense=pyo.maximize)
    assert run(m, stages=3).objective == pytest.approx(4, rel=1e-5)


def test_an_integral_alone():
    m = system()
    m.u = pyo.Var(m.t)
    m.misfit = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: (m.u[t] - t) ** 2)
    m.objective = pyo.Objective(expr=m.misfit)
    assert run(m, "acp", stages=2).objective == pytest.approx(1 / 48)


def test_a_sum_over_the_points_as_objective():
    m = system(points=[0.25, 0.5, 0.75], x=1)
    m.u = pyo.Var(m.t, bounds=(-2, 2))
    ode(m, x=lambda m, t: m.u[t])
    m.objective = pyo.Objective(expr=sum(m.x[t] ** 2 for t in m.t))
    assert run(m, "acp").objective == pytest.approx(1.25, rel=1e-5)


def test_an_algebraic_loop_and_an_unbounded_control():
    m = system(x=1, cost=0)
    m.u, m.y, m.z = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.u[t] - m.z[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.y[t] + m.x[t])
    ode(m, x=lambda m, t: m.y[t] + m.z[t], cost=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost[1])
    report = run(m, "acp", stages=4)
    assert report.objective == pytest.approx(run(regulator(), stages=4).objective)
    assert len(report.trajectory.segments(m.u)) == 4


def test_a_disjunction_picks_the_design():
    m = system(x=1)
    m.k = pyo.Var(bounds=(0, 5))
    m.size = Disjunction(expr=[[m.k <= 0.5], [m.k >= 2]])
    ode(m, x=lambda m, t: -m.k * m.x[t])
    m.objective = pyo.Objective(expr=(m.x[1] - 0.3) ** 2)
    run(m, "acp")
    assert m.k.value == pytest.approx(2, rel=1e-5)


def test_pick_one_controls():
    m = system(x=0)
    m.gear = pyo.Var([1, 2, 3], m.t, domain=pyo.Binary)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: sum(m.gear[k, t] for k in (1, 2, 3)) == 1)
    ode(m, x=lambda m, t: sum(-((k - 0.5 - 3 * t) ** 2) * m.gear[k, t] for k in (1, 2, 3)))
    m.objective = pyo.Objective(expr=m.x[1], sense=pyo.maximize)
    assert run(m, "acp", stages=12, target=-0.08333).objective == pytest.approx(-1 / 12)


def test_fractions_that_sum_to_one():
    m = system(x=0)
    m.share = pyo.Var([1, 2, 3], m.t, bounds=(0, 1))
    m.one = pyo.Constraint(m.t, rule=lambda m, t: sum(m.share[k, t] for k in (1, 2, 3)) == 1)
    ode(m, x=lambda m, t: sum(-((k - 0.5 - 3 * t) ** 2) * m.share[k, t] for k in (1, 2, 3)))
    m.objective = pyo.Objective(expr=m.x[1], sense=pyo.maximize)
    assert run(m, "acp", stages=3).objective == pytest.approx(-1 / 12, abs=1e-5)


def test_a_draining_tank():
    m = system(end=3, x=1)
    m.k = pyo.Var(bounds=(0.1, 2))
    ode(m, x=lambda m, t: -m.k * pyo.sqrt(m.x[t]))
    m.objective = pyo.Objective(expr=(m.x[3] - 0.0625) ** 2)
    run(m, "acp")
    assert m.k.value == pytest.approx(0.5, rel=1e-4)


def test_adaptive_on_off():
    m = system(x=0)
    m.on = pyo.Var(m.t, domain=pyo.Binary)
    ode(m, x=lambda m, t: (t - 0.37) * m.on[t])
    m.objective = pyo.Objective(expr=m.x[1])
    assert run(m, "acp", profile="adaptive", stages=2).objective == pytest.approx(-(0.37**2) / 2, rel=1e-5)


def test_measurements_indexed_by_time():
    data = {0.25: math.exp(-0.5), 0.5: math.exp(-1), 1: math.exp(-2)}
    m = system(points=list(data), x=1)
    m.k, m.error = pyo.Var(bounds=(0, 10)), pyo.Var(m.t)
    ode(m, x=lambda m, t: -m.k * m.x[t])
    m.fit = pyo.Constraint(m.t, rule=lambda m, t: m.error[t] == m.x[t] - data[t] if t in data else pyo.Constraint.Skip)
    m.objective = pyo.Objective(expr=sum(m.error[t] ** 2 for t in data))
    run(m, "acp")
    assert m.k.value == pytest.approx(2, rel=1e-4)


def test_a_switching_time_as_a_decision():
    m = system(x=0)
    m.ts = pyo.Var(bounds=(0, 1))
    ode(m, x=lambda m, t: pyo.Expr_if(t <= m.ts, 1, 0))
    m.o = pyo.Objective(expr=(m.x[1] - 0.3) ** 2)
    run(m, "acp")
    assert m.ts.value == pytest.approx(0.3, abs=1e-3)


def test_the_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "optimal_control.py"))
    printed = capsys.readouterr().out
    assert "yield is 0.5845" in printed
    assert "it is 0.6101" in printed
