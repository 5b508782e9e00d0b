"""The many ways to write the same equations, against their exact solutions."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import ode, regulator, run, system, truth
from pyomo import dae

import pyomo_acp


def decay(m, t):
    return -m.x[t]


def ends_at(m, variable, level, end=1):
    """Both by a plain run and by a solve."""
    assert pyomo_acp.simulate(m).values(variable, end) == pytest.approx(level, rel=1e-7)
    run(m)
    assert variable[end].value == pytest.approx(level, rel=1e-7)


def listed(m):
    m.start = pyo.ConstraintList()
    m.start.add(m.x[0] == 2)


def generated(m):
    def conditions(m):
        yield m.x[0] == 2

    m.start = pyo.ConstraintList(rule=conditions)


def by_param(m):
    m.x0 = pyo.Param(initialize=2, mutable=True)
    m.start = pyo.Constraint(expr=m.x[m.t.first()] == m.x0)


STARTS = {
    "fixed": lambda m: m.x[0].fix(2),
    "scalar": lambda m: m.add_component("start", pyo.Constraint(expr=3 * m.x[0] == 6)),
    "list": listed,
    "generator": generated,
    "param": by_param,
    "bounds": lambda m: (m.x[0].setlb(2), m.x[0].setub(2)),
    "indexed": lambda m: m.add_component(
        "start", pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 2 if t == 0 else pyo.Constraint.Skip)
    ),
    "derivative": lambda m: m.dx[0].fix(-2),
    "derivative row": lambda m: m.add_component("start", pyo.Constraint(expr=m.dx[0] == -2)),
    "implicit": lambda m: m.add_component("start", pyo.Constraint(expr=m.x[0] + m.x[0] ** 3 == 10)),
}


@pytest.mark.parametrize("spelling", STARTS)
def test_initial_conditions(spelling):
    m = ode(system(x=None), x=decay)
    STARTS[spelling](m)
    ends_at(m, m.x, 2 / math.e)


def test_initial_condition_inside_the_rule():
    m = system(x=None)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 2 if t == 0 else m.dx[t] == -m.x[t])
    ends_at(m, m.x, 2 / math.e)


def test_initial_condition_in_a_bounds_rule():
    m = system()
    m.x = pyo.Var(m.t, bounds=lambda m, t: (2, 2) if t == 0 else (0, 5))
    m.dx = dae.DerivativeVar(m.x)
    ends_at(ode(m, x=decay), m.x, 2 / math.e)


@pytest.mark.parametrize("skipped", [0, 1])
def test_skip_at_an_end(skipped):
    m = system(x=2)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: pyo.Constraint.Skip if t == skipped else m.dx[t] == -m.x[t])
    ends_at(m, m.x, 2 / math.e)


def test_rules_that_use_the_outer_model():
    model = system(x=2)
    state = model.x
    model.ode = pyo.Constraint(model.t, rule=lambda _, t: model.dx[t] == -state[t])
    ends_at(model, model.x, 2 / math.e)
    assert list(model.t) == [0, 1]


def test_rules_that_use_containers_and_objects():
    class Plant:
        def __init__(self):
            self.model = system(x=2)
            self.model.ode = pyo.Constraint(self.model.t, rule=self.balance)

        def balance(self, _, t):
            return self.model.dx[t] == -self.model.x[t]

    m = Plant().model
    ends_at(m, m.x, 2 / math.e)
    m = system(x=2)
    parts = {"states": [m.x], "rates": (m.dx,)}
    m.ode = pyo.Constraint(m.t, rule=lambda _, t, x=m.x: parts["rates"][0][t] == -(parts["states"][0][t] + x[t]) / 2)
    ends_at(m, m.x, 2 / math.e)
    assert len(m.x) == 2


def test_abstract_model():
    m = pyo.AbstractModel()
    m.t = dae.ContinuousSet()
    m.k = pyo.Param()
    m.x = pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.start = pyo.Constraint(rule=lambda m: m.x[1] == 2)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t])
    m = m.create_instance({None: {"t": {None: [1, 2, 3]}, "k": {None: 0.5}}})
    ends_at(m, m.x, 2 / math.e, 3)


FORCINGS = {
    "cosine": (lambda m, t: pyo.cos(20 * t), math.sin(20) / 20),
    "math": (lambda m, t: math.exp(-t), 1 - 1 / math.e),
    "root": (lambda m, t: math.sqrt(t), 2 / 3),
    "branch": (lambda m, t: 1 if t < 0.3 else 2 * t, 0.3 + 0.91),
    "form": (lambda m, t: 1 if t <= 1 / 3 else m.x[t], math.exp(2 / 3) / 3),
    "pulse": (lambda m, t: 50 if 0.41 <= t < 0.43 else 0, 1),
    "narrow pulse": (lambda m, t: 1000 if 0.41 <= t < 0.411 else 0, 1),
    "square wave": (lambda m, t: int(10 * t) % 2, 0.5),
    "kink": (lambda m, t: abs(t - 0.3), 0.29),
    "table": (lambda m, t: float(np.interp(t, [0, 0.2, 0.7, 1], [0, 1, 1, 0])), 0.75),
    "bell": (lambda m, t: math.exp(-(((t - 0.4) / 0.01) ** 2)), 0.01 * math.sqrt(math.pi)),
    "switch on a state": (lambda m, t: pyo.Expr_if(m.x[t] <= 0.5, 1, 2), 1.5),
}


@pytest.mark.parametrize("forcing", FORCINGS)
def test_explicit_time(forcing):
    rate, level = FORCINGS[forcing]
    m = ode(system(x=0), x=rate)
    ends_at(m, m.x, level)


@pytest.mark.parametrize("mutable", [False, True])
@pytest.mark.parametrize(
    ("keywords", "level"),
    [
        ({"default": 3}, 3),
        ({"default": lambda m, t: 3 * t * t}, 1),
        ({"initialize": lambda m, t: 4 * t}, 2),
        ({"initialize": 3}, 3),
    ],
)
def test_time_indexed_params(keywords, level, mutable):
    m = system(x=0)
    m.p = pyo.Param(m.t, mutable=mutable, **keywords)
    m.rate = pyo.Expression(m.t, rule=lambda m, t: m.p[t])
    ends_at(ode(m, x=lambda m, t: m.rate[t]), m.x, level)


@pytest.mark.parametrize("first", [lambda m, t: 1, 1, 0.0])
def test_a_param_changed_at_all_points_is_not_ignored(first):
    m = system(x=0)
    m.p = pyo.Param(m.t, mutable=True, initialize=first)
    ode(m, x=lambda m, t: m.p[t])
    m.p[0] = m.p[1] = 5
    with pytest.raises(ValueError, match="Param 'p'"):
        run(m)


def test_fixed_inputs_hold_until_the_next_point():
    m = system(points=[0.25], x=0)
    m.u = pyo.Var(m.t, initialize={0: 4, 0.25: 2, 1: 7})
    m.u.fix()
    ends_at(ode(m, x=lambda m, t: m.u[t]), m.x, 2.5)


def test_sub_blocks():
    m = system()

    def tank(b, i):
        b.x = pyo.Var(m.t)
        b.dx = dae.DerivativeVar(b.x)
        b.x[0].fix(2 - i)
        b.ode = pyo.Constraint(m.t, rule=lambda b, t: b.dx[t] == (m.tank[1].x[t] if i == 2 else 0) - b.x[t])

    m.tank = pyo.Block([1, 2], rule=tank)
    ends_at(m, m.tank[2].x, 1 / math.e)


def test_time_indexed_blocks():
    m = system(x=1)

    def kinetics(b, t):
        b.rate = pyo.Var()
        b.law = pyo.Constraint(expr=b.rate == 2 * t * b.model().x[t])

    m.kinetics = pyo.Block(m.t, rule=kinetics)
    ends_at(ode(m, x=lambda m, t: -m.kinetics[t].rate), m.x, 1 / math.e)
    assert m.kinetics[1].rate.value == pytest.approx(2 / math.e)


def test_indexed_states():
    m = system()
    m.pairs = pyo.Set(initialize=[("a", 1), ("b", 2)])
    m.c = pyo.Var(m.pairs, m.t, [1, 3])
    m.dc = dae.DerivativeVar(m.c, wrt=m.t)
    m.c[:, :, 0, :].fix(1)
    m.ode = pyo.Constraint(
        m.t, [1, 3], m.pairs, rule=lambda m, t, k, s, j: m.dc[s, j, t, k] == -j * k * m.c[s, j, t, k]
    )
    trajectory = run(m).trajectory
    assert m.c["b", 2, 1, 3].value == pytest.approx(math.exp(-6))
    assert trajectory.values(m.c, [1])[0] == pytest.approx(np.exp([-1, -3, -2, -6]))
    assert trajectory.values(m.c["b", 2, :, 1], [0.5]) == pytest.approx([1 / math.e])


def test_second_derivative():
    m = system(x=0)
    m.ddx = dae.DerivativeVar(m.x, wrt=(m.t, m.t))
    m.dx[0].fix(2)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.ddx[t] == -m.x[t])
    ends_at(m, m.x, 2 * math.sin(1))


def test_mass_matrix():
    m = system(x=1, y=0)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] + m.dy[t] == m.x[t] - m.y[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] - m.dy[t] == -m.x[t] - m.y[t])
    ends_at(m, m.y, math.sin(1))


def test_implicit_ode():
    m = system(x=1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] + m.dx[t] ** 3 == -m.x[t] - m.x[t] ** 3)
    ends_at(m, m.x, 1 / math.e)


def test_index_one_dae_with_a_control():
    m = system(x=1, cost=0)
    m.u, m.z = pyo.Var(m.t, bounds=(-10, 10)), pyo.Var(m.t)
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] + m.z[t] ** 3 == m.u[t])
    ode(m, x=lambda m, t: m.z[t], cost=lambda m, t: m.x[t] ** 2 + m.z[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost[1])
    report = run(m, stages=10, decisions=[m.u])
    assert report.objective == pytest.approx(run(regulator(), stages=10).objective, rel=1e-6)
    z, u = (report.trajectory.values(each) for each in (m.z, m.u))
    assert z + z**3 == pytest.approx(u, abs=1e-7)


def test_method_of_lines():
    m = system(end=0.1)
    m.z = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.z, m.t)
    m.dy, m.yzz = dae.DerivativeVar(m.y, wrt=m.t), dae.DerivativeVar(m.y, wrt=(m.z, m.z))
    m.heat = pyo.Constraint(
        m.z, m.t, rule=lambda m, z, t: pyo.Constraint.Skip if z in (0, 1) else m.dy[z, t] == m.yzz[z, t]
    )
    m.ends = pyo.Constraint([0, 1], m.t, rule=lambda m, z, t: m.y[z, t] == 0)
    m.start = pyo.Constraint(
        m.z, rule=lambda m, z: pyo.Constraint.Skip if z in (0, 1) else m.y[z, 0] == math.sin(math.pi * z)
    )
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=10, scheme="CENTRAL")
    run(m)
    assert m.y[0.5, 0.1].value == pytest.approx(math.exp(-20 * (1 - math.cos(0.1 * math.pi))))


def test_documented_pendulum():
    m = system(end=10, omega=0, theta=3.04)
    m.b, m.c = pyo.Param(initialize=0.25), pyo.Param(initialize=5.0)
    ode(m, omega=lambda m, t: -m.b * m.omega[t] - m.c * pyo.sin(m.theta[t]), theta=lambda m, t: m.omega[t])
    exact = truth(lambda t, x: [-0.25 * x[0] - 5 * math.sin(x[1]), x[0]], [0, 3.04], [0, 10])
    ends_at(m, m.theta, exact[-1, 1], 10)


def test_a_steady_start_of_a_dae():
    m = system(x=None)
    m.z = pyo.Var(m.t)
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] + m.z[t] ** 3 == m.x[t])
    ode(m, x=lambda m, t: 1 + t - m.z[t])
    m.dx[0].fix(0)
    assert pyomo_acp.simulate(m).values(m.x, 0) == pytest.approx(2)
    run(m, "acp")
    assert m.x[0].value == pytest.approx(2, rel=1e-5)


def test_references_and_units():
    m = system()
    m.unit = pyo.Block(m.t, rule=lambda b, t: b.add_component("level", pyo.Var(units=pyo.units.m)))
    m.x = pyo.Reference(m.unit[:].level)
    m.dx = dae.DerivativeVar(m.x, wrt=m.t)
    m.x[0].fix(1)
    ode(m, x=lambda m, t: -m.x[t])
    assert run(m).trajectory.values(m.x, 1) == pytest.approx(1 / math.e)


def test_a_horizon_far_from_zero():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(2000, 2001))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 1))
    m.dx = dae.DerivativeVar(m.x)
    m.x[2000].fix(0)
    ode(m, x=lambda m, t: (m.u[t] - 0.3) ** 2 + (t - 2000 if t < 2000.5 else 0))
    m.objective = pyo.Objective(expr=m.x[2001])
    assert run(m, "acp", stages=3).objective == pytest.approx(0.125)


def test_deactivated_equation_with_a_replacement():
    m = ode(system(x=1), x=lambda m, t: 1)
    m.x_balance.deactivate()
    m.other = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 2)
    m.other[0].deactivate()
    run(m)
    assert m.x[1].value == pytest.approx(3)


def test_changed_params_between_solves():
    m = system(x=1)
    m.k = pyo.Param(initialize=1, mutable=True)
    ode(m, x=lambda m, t: -m.k * m.x[t])
    run(m)
    m.k = 2
    m.x[0].fix(3)
    run(m)
    assert m.x[1].value == pytest.approx(3 * math.exp(-2))


def test_a_pulse_timed_by_a_param():
    m = system(end=100, x=0)
    m.t0 = pyo.Param(initialize=33, mutable=True)
    ode(m, x=lambda m, t: 100 if pyo.value(m.t0) <= t < pyo.value(m.t0) + 0.01 else 0)
    run(m)
    assert m.x[100].value == pytest.approx(1, rel=1e-6)
