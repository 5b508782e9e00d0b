"""Models that arrive discretised: the answer must satisfy their own rows."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import ode, regulator, run, system, worst_row
from pyomo import dae

import pyomo_acp
from models import multimodal_cstr

SCHEMES = {
    "BACKWARD": ("dae.finite_difference", {"nfe": 20}),
    "FORWARD": ("dae.finite_difference", {"nfe": 20}),
    "LAGRANGE-RADAU": ("dae.collocation", {"nfe": 5, "ncp": 3}),
    "LAGRANGE-LEGENDRE": ("dae.collocation", {"nfe": 5, "ncp": 3}),
}


def discretise(m, scheme="LAGRANGE-RADAU", **sizes):
    name, usual = SCHEMES[scheme]
    transformation = pyo.TransformationFactory(name)
    transformation.apply_to(m, scheme=scheme, **usual | sizes)
    return transformation


def by_simulation(m, capsys, **options):
    report = run(m, "acp", tee=True, pool_size=2, **options)  # or a proof would end the run before any simulation
    log = capsys.readouterr().out
    assert "Searching by simulation" in log, log
    assert worst_row(m) <= 1e-6
    return report


@pytest.mark.parametrize("scheme", SCHEMES)
def test_schemes(scheme, capsys):
    m = regulator()
    discretise(m, scheme)
    convex_optimum = run(m.clone()).objective
    report = by_simulation(m, capsys)
    assert report.objective == pytest.approx(convex_optimum, rel=1e-6)
    assert report.objective == pytest.approx(math.tanh(1), rel=0.05 if "WARD" in scheme else 1e-6)
    times = np.linspace(0, 1, 14)
    assert report.trajectory.values(m.x, times) == pytest.approx(np.cosh(1 - times) / np.cosh(1), abs=0.02)
    assert report.trajectory.values(m.u, times) == pytest.approx(-np.sinh(1 - times) / np.cosh(1), abs=0.05)


def test_central_differences():
    m = ode(system(x=1), x=lambda m, t: -m.x[t])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=10, scheme="CENTRAL")
    m.objective = pyo.Objective(expr=(m.x[1] - 1 / math.e) ** 2)
    run(m, "acp")
    assert worst_row(m) <= 1e-6
    assert m.x[0.5].value == pytest.approx(math.exp(-0.5), abs=0.01)


@pytest.mark.parametrize("tool", ["reduce", "cvp"])
def test_the_global_optimum_with_stepwise_controls(tool, capsys):
    m = multimodal_cstr.build()
    time = next(m.component_objects(dae.ContinuousSet))
    control = next(each for each in m.component_objects(pyo.Var) if not each[0].fixed)
    transformation = discretise(m, nfe=10, ncp=4)
    if tool == "reduce":
        transformation.reduce_collocation_points(m, var=control, ncp=1, contset=time)
    else:
        pytest.importorskip("pyomo_cvp").declare_profile(control, wrt=time, profile="piecewise_constant")
        pyo.TransformationFactory("cvp.parameterize").apply_to(m)
    report = by_simulation(m, capsys, patience=0.2)
    assert report.objective == pytest.approx(0.137258, rel=1e-3)
    assert report.trajectory.values(m.component(control.name), [0.01, 0.1]) == pytest.approx([3.3602, 1.8422], abs=0.02)


@pytest.mark.parametrize("profile", ["piecewise_constant", "piecewise_linear"])
def test_cvp_profiles(profile, capsys):
    cvp = pytest.importorskip("pyomo_cvp")
    plain, m = regulator(), regulator()
    expected = run(plain, stages=5, profile=profile)
    cvp.declare_profile(m.u, wrt=m.t, profile=profile)
    assert run(m, stages=5).objective == pytest.approx(expected.objective, rel=1e-7)
    discretise(m)
    pyo.TransformationFactory("cvp.parameterize").apply_to(m)
    report, times = by_simulation(m, capsys), [0.1, 0.2, 0.55, 1]
    assert report.objective == pytest.approx(expected.objective, rel=1e-5)
    assert report.trajectory.values(m.u, times) == pytest.approx(expected.trajectory.values(plain.u, times), abs=2e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_integral_data_algebra_and_a_path(scheme, capsys):
    m = system(x=None)
    m.u, m.y = pyo.Var(m.t, bounds=(-3, 3)), pyo.Var(m.t)
    m.drain = pyo.Param(m.t, default=lambda m, t: math.sin(3 * t))
    m.start = pyo.Constraint(expr=m.x[0] == 1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.drain[t])
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
    m.floor = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] >= 1)
    m.cost = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.y[t] ** 2 + m.u[t] ** 2)
    m.objective = pyo.Objective(rule=lambda m: m.cost)
    discretise(m, scheme)
    convex_optimum = run(m.clone()).objective
    assert by_simulation(m, capsys).objective == pytest.approx(convex_optimum, rel=1e-5)
    assert pyo.value(m.objective) == pytest.approx(convex_optimum, rel=1e-5)


def test_documented_optimal_control(capsys):
    m = system(x1=None, x2=None)
    m.u = pyo.Var(m.t, initialize=0)
    m.objective = pyo.Objective(expr=m.x2[1])
    skip = pyo.Constraint.Skip
    m.first = pyo.Constraint(m.t, rule=lambda m, t: skip if t == 0 else m.dx1[t] == m.u[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: skip if t == 0 else m.dx2[t] == m.x1[t] ** 2 + m.u[t] ** 2)
    m.start = pyo.ConstraintList()
    m.start.add(m.x1[0] == 1), m.start.add(m.x2[0] == 0)
    discretise(m, nfe=20).reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    assert by_simulation(m, capsys).objective == pytest.approx(math.tanh(1), rel=2e-4)


def test_estimation_with_inputs_fixed_afterwards(capsys):
    m = system(points=[0.5], x=0)
    m.u, m.k = pyo.Var(m.t), pyo.Var(bounds=(0, 10))
    ode(m, x=lambda m, t: m.u[t] - m.k * m.x[t])
    m.objective = pyo.Objective(expr=(m.x[1] - (1 - 1 / math.e) / 2 / math.e) ** 2)
    discretise(m, nfe=8)
    for t in m.t:
        m.u[t].fix(int(t <= 0.5))
    by_simulation(m, capsys)
    assert m.k.value == pytest.approx(2, rel=1e-3)
    assert pyomo_acp.simulate(m).values(m.x, 1) == pytest.approx(m.x[1].value, rel=1e-4)


def test_a_pde():
    m = system(end=0.1)
    m.z = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.z, m.t)
    m.dy, m.yzz = dae.DerivativeVar(m.y, wrt=m.t), dae.DerivativeVar(m.y, wrt=(m.z, m.z))
    skip = pyo.Constraint.Skip
    m.heat = pyo.Constraint(m.z, m.t, rule=lambda m, z, t: skip if z in (0, 1) or t == 0 else m.dy[z, t] == m.yzz[z, t])
    m.ends = pyo.Constraint([0, 1], m.t, rule=lambda m, z, t: m.y[z, t] == 0)
    m.start = pyo.Constraint(m.z, rule=lambda m, z: skip if z in (0, 1) else m.y[z, 0] == math.sin(math.pi * z))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=10, scheme="CENTRAL")
    discretise(m, wrt=m.t)
    run(m, "acp")
    assert m.y[0.5, 0.1].value == pytest.approx(math.exp(-20 * (1 - math.cos(0.1 * math.pi))), rel=1e-5)
    with pytest.raises(ValueError, match="stages"):
        run(m, "acp", stages=5)


def test_a_boundary_value_problem():
    m = ode(system(x=0, v=None), x=lambda m, t: m.v[t], v=lambda m, t: 100 * m.x[t])
    m.x[1].fix(1)
    discretise(m, nfe=20)
    run(m, "acp")
    assert m.x[0.5].value == pytest.approx(math.sinh(5) / math.sinh(10), rel=1e-4)


def test_on_off_control(capsys):
    m = system(x=0)
    m.on = pyo.Var(m.t, domain=pyo.Binary)
    ode(m, x=lambda m, t: (t - 0.55) * m.on[t])
    m.objective = pyo.Objective(expr=m.x[1])
    discretise(m, "BACKWARD", nfe=10)
    assert by_simulation(m, capsys).objective == pytest.approx(-0.125)
