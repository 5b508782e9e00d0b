"""Each message names the component and the way out."""

import pyomo.environ as pyo
import pytest
from dynamic_models import ode, regulator, run, system
from pyomo import dae

import pyomo_acp


def refused(m, pattern, **options):
    with pytest.raises(ValueError, match=pattern):
        run(m, **options)
    assert len(m.t) <= 3


@pytest.mark.parametrize("is_used", [False, True])
def test_a_state_with_no_equation(is_used):
    m = ode(system(x=1, y=0), x=lambda m, t: m.y[t] if is_used else 1)
    m.objective = pyo.Objective(expr=m.x[1] + m.y[1])
    refused(m, "State 'y' has no equation.*Add a Constraint")


def test_an_equation_for_part_of_the_time():
    m = system(x=1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 1 if t < 0.5 else pyo.Constraint.Skip)
    refused(m, "State 'x' has no equation")


def test_equations_in_a_list():
    m = system(x=1)
    m.odes = pyo.ConstraintList()
    for t in m.t:
        m.odes.add(m.dx[t] == -m.x[t])
    refused(m, "State 'x' has no equation.*with a rule")


def test_no_initial_condition():
    m = ode(system(x=None), x=lambda m, t: -m.x[t])
    m.x[0] = 1
    m.objective = pyo.Objective(expr=(m.x[1] - 1) ** 2)
    refused(m, r"State 'x' has no initial condition. Fix x\[0\]")
    assert run(m, decisions=[m.x[0]]).objective < 1e-9


def test_high_index():
    m = system(x=0)
    m.z = pyo.Var(m.t)
    ode(m, x=lambda m, t: m.z[t])
    m.track = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == t)
    refused(m, "Constraint 'track'.*index above 1.*Differentiate")


@pytest.mark.parametrize("mutable", [False, True])
@pytest.mark.parametrize("keywords", [{}, {"default": 0}])
def test_a_param_with_no_value_between_its_points(keywords, mutable):
    m = system(points=[0.5], x=0)
    m.feed = pyo.Param(m.t, initialize={0: 1, 0.5: 2, 1: 3}, mutable=mutable, **keywords)
    refused(ode(m, x=lambda m, t: m.feed[t]), "feed.*default")


def test_data_in_a_dictionary():
    data = {0: 1, 1: 2}
    refused(ode(system(x=0), x=lambda m, t: data[t]), "'x_balance'.*KeyError.*between")


def test_a_delay():
    m = system(x=1)
    refused(ode(m, x=lambda m, t: m.x[max(t - 1, 0)] + m.x[1]), "'x_balance'.*another time.*Discretise")


@pytest.mark.parametrize("rate", [lambda m, t: 1 / len(m.t), lambda m, t: m.x[m.t.prev(t)] if t else 0])
def test_rules_that_depend_on_the_grid(rate):
    refused(ode(system(x=1), x=rate), "'x_balance' depends on which points.*plain list")


def test_a_variable_along_two_continuous_sets():
    m = regulator()
    m.z = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t, m.z)
    m.dy = dae.DerivativeVar(m.y, wrt=m.z)
    refused(m, "'t' and 'z'.*Discretise")


def test_an_edited_member_is_not_ignored():
    m = ode(system(x=1), x=lambda m, t: -m.x[t])
    for t in m.t:
        m.x_balance[t].set_value(m.dx[t] == -2 * m.x[t])
    refused(m, "'x_balance'.*rule")


def test_an_outer_variable_that_has_changed_since():
    m = system(x=1)
    rate = 1
    ode(m, x=lambda m, t: -rate * m.x[t])
    rate = 2
    refused(m, "'x_balance'.*rule")


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"elements": ["linear"]}, "needs profile='adaptive'"),
        ({"profile": "adaptive", "elements": ["cubic"]}, "cubic"),
        ({"profile": "adaptive", "elements": [(lambda z: z, [(0, 1)])]}, "1 parameters"),
        ({"stages": 0}, "stages"),
        ({"integrator": "euler"}, "integrator"),
    ],
)
def test_bad_options(options, pattern):
    refused(regulator(), pattern, **options)


def test_profiles_without_a_control(caplog):
    run(ode(system(x=1), x=lambda m, t: -m.x[t]), stages=5)
    assert "no free control" in caplog.text


def test_bad_plain_runs():
    m = regulator()
    for controls, pattern in [
        ((), r"'u\[0\]' has no value"),
        ([(m.x, 1), (m.u, 1)], "'x' is a state"),
        ([(m.u, "a")], "Control 'u'"),
    ]:
        with pytest.raises(ValueError, match=pattern):
            pyomo_acp.simulate(m, controls)
    with pytest.raises(ValueError, match=r"'x\[0\]' has no value"):
        pyomo_acp.simulate(ode(system(x=None), x=lambda m, t: 1))
    with pytest.raises(RuntimeError, match=r"failed before time 0\.5"):
        pyomo_acp.simulate(ode(system(x=2), x=lambda m, t: m.x[t] ** 2))


@pytest.mark.parametrize("solver", ["acp", "acp_ipopt"])
def test_a_model_that_always_blows_up(solver, solve):
    m = ode(system(x=2), x=lambda m, t: m.x[t] ** 2)
    results = solve(m, solver, load_solutions=False)
    assert not pyomo_acp.report(results).feasible
    assert "simulation" in str(results.solver.message)


def test_profiles_for_a_local_solve_of_a_discretised_model():
    m = regulator()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    refused(m, "'stages'.*discretised", stages=2)
