import math
import shutil
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from blackbox_models import DISC, Spy, disc, plane
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from scipy import sparse

from pyomo_acp import BlackBox, report


def optimum(solve, m, solver="lares", **options):
    results = solve(m, solver, options)
    pyo.assert_optimal_termination(results)
    return report(results).objective


def valley(x, y):
    return 100 * (y - x * x) ** 2 + (1 - x) ** 2


def slopes(x, y):
    return [-400 * x * (y - x * x) - 2 * (1 - x), 200 * (y - x * x)]


@pytest.mark.parametrize("form", ["values", "gradient", "fgh"])
def test_external_functions(form):
    m, spy = plane(), Spy(valley)
    m.x.value, m.y.value = -1.2, 1
    m.f = pyo.ExternalFunction(
        **{
            "values": {"function": spy},
            "gradient": {"function": spy, "gradient": lambda given, fixed: slopes(*given)},
            "fgh": {"fgh": lambda given, fgh, fixed: (spy(*given), slopes(*given), None)},
        }[form]
    )
    m.objective = pyo.Objective(expr=m.f(m.x, m.y))
    results = pyo.SolverFactory("acp_ipopt").solve(m)
    pyo.assert_optimal_termination(results)
    assert (m.x.value, m.y.value) == pytest.approx((1, 1), abs=2e-3)
    assert len(spy.calls) == report(results).evaluations < (200 if form == "values" else 90)


def test_strings_nesting_expressions_and_fixed_arguments(solve):
    m, spy = plane(), Spy(lambda kind, x: (x - 1) ** 2 if kind == "square" else math.exp(x))
    m.z = pyo.Var(initialize=3)
    m.z.fix()
    m.f = pyo.ExternalFunction(spy)
    m.objective = pyo.Objective(expr=m.f("square", m.f("exp", m.x - 0.5)) + m.f("square", 2 * m.y) + m.f("square", m.z))
    assert optimum(solve, m) == pytest.approx(4, abs=1e-5)
    assert (m.x.value, m.y.value) == pytest.approx((0.5, 0.5), abs=5e-3)
    assert len(set(spy.calls)) == len(spy.calls)


def test_an_external_function_gets_whole_numbers(solve):
    m, prices = pyo.ConcreteModel(), [5, 3, 8, 1, 9, 4]
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    m.f = pyo.ExternalFunction(lambda n: prices[n])
    m.objective = pyo.Objective(expr=m.f(m.n))
    assert optimum(solve, m, patience=1) == 1


def test_only_fixed_arguments(solve):
    m, spy = plane(), Spy(lambda p: p / 2)
    m.p = pyo.Param(initialize=3, mutable=True)
    m.f = pyo.ExternalFunction(spy)
    m.objective = pyo.Objective(expr=(m.x - m.f(m.p)) ** 2 + m.y)
    assert optimum(solve, m) == pytest.approx(-2, abs=1e-6)
    assert m.x.value == pytest.approx(1.5, abs=1e-3)
    assert len(spy.calls) == 1


LIBRARY = """
typedef struct { int n, nr, *at; double *ra; char **sa; double *derivs, *hes; } Arguments;
typedef struct Exports { void *errors; void (*add)(const char *, double (*)(Arguments *), int, int, void *, struct Exports *); } Exports;
static double radius(Arguments *a) {
    if (a->derivs) { a->derivs[0] = 2 * a->ra[0]; a->derivs[1] = 2 * a->ra[1]; }
    return a->ra[0] * a->ra[0] + a->ra[1] * a->ra[1];
}
void funcadd_ASL(Exports *e) { e->add("radius", radius, 1, 3, 0, e); }
"""  # noqa: E501


def from_library(path):
    m = plane()
    m.f = pyo.ExternalFunction(library=str(path), function="radius")
    m.inside = pyo.Constraint(expr=m.f("unused", m.x, m.y) <= 1)
    m.objective = pyo.Objective(expr=m.x + m.y)
    return m


@pytest.mark.skipif(shutil.which("gcc") is None, reason="needs a C compiler")
def test_a_compiled_library(solve, tmp_path):
    (tmp_path / "radius.c").write_text(LIBRARY)
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", "radius.so", "radius.c"], cwd=tmp_path, check=True)
    assert optimum(solve, from_library(tmp_path / "radius.so")) == pytest.approx(DISC, abs=1e-5)


def test_a_missing_library(solve, tmp_path):
    with pytest.raises(OSError, match="absent"):
        solve(from_library(tmp_path / "absent.so"))


class Grey(ExternalGreyBoxModel):
    """On the unit circle, with the product as an output and the sum as an objective."""

    def input_names(self):
        return ["a", "b"]

    def output_names(self):
        return ["product"]

    def equality_constraint_names(self):
        return ["circle"]

    def set_input_values(self, values):
        self.at = np.array(values)

    def evaluate_outputs(self):
        return np.array([self.at.prod()])

    def evaluate_equality_constraints(self):
        return np.array([self.at @ self.at - 1])

    def has_objective(self):
        return True

    def evaluate_objective(self):
        return self.at.sum()


class GreyWithSlopes(Grey):
    def evaluate_jacobian_outputs(self):
        return sparse.coo_matrix([self.at[::-1]])

    def evaluate_jacobian_equality_constraints(self):
        return sparse.coo_matrix([2 * self.at])

    def evaluate_grad_objective(self):
        return np.ones(2)


@pytest.mark.parametrize("kind", [Grey, GreyWithSlopes])
def test_grey_boxes(solve, kind):
    """(a + b)^2 = 1 + 2ab on the circle."""
    m = pyo.ConcreteModel()
    m.grey = ExternalGreyBoxBlock(external_model=kind())
    for variable in m.grey.inputs.values():
        variable.bounds = (-2, 2)
    m.grey.outputs["product"].setub(0.3)
    m.objective = pyo.Objective(expr=0.1 * m.grey.outputs["product"])
    assert optimum(solve, m) == pytest.approx(0.03 - math.sqrt(1.6), abs=1e-5)
    a, b = (variable.value for variable in m.grey.inputs.values())
    assert (a * a + b * b, a * b, m.grey.outputs["product"].value) == pytest.approx((1, 0.3, 0.3), abs=1e-5)


def test_indexed_inputs_a_clone_and_values_afterwards(solve):
    spy = Spy(lambda x, p: {"miss": sum((x[k] - p * k) ** 2 for k in x), "sum": sum(x.values())})
    original = pyo.ConcreteModel()
    original.x = pyo.Var([1, 2, 3])
    original.p = pyo.Param(initialize=1, mutable=True)
    original.box = BlackBox(spy, inputs=[original.x, original.p], outputs=["miss", "sum"])
    original.total = pyo.Constraint(expr=original.box["sum"] == 9)
    original.objective = pyo.Objective(expr=-original.box["miss"], sense=pyo.maximize)
    m = original.clone()
    m.p = 2
    assert optimum(solve, m) == pytest.approx(-3, abs=1e-5)
    count = len(spy.calls)
    assert (pyo.value(m.box["miss"]), pyo.value(m.box["sum"])) == pytest.approx((3, 9), abs=1e-5)
    assert len(spy.calls) == count
    assert original.x[1].value is None
    m.x.set_values({1: 2, 2: 4, 3: 6})
    assert (pyo.value(m.box["miss"]), pyo.value(m.box["sum"]), len(spy.calls)) == (0, 12, count + 1)


def test_algebraic_equalities_hold_at_every_call(solve):
    m, spy = plane(), Spy(lambda x, y: (x - 2) ** 2 + (y - 2) ** 2)
    m.f = pyo.ExternalFunction(spy)
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 == 2)
    m.objective = pyo.Objective(expr=m.f(m.x, m.y))
    assert optimum(solve, m) == pytest.approx(2, abs=1e-5)
    assert max(abs(x * x + y * y - 2) for x, y in spy.calls) <= 1e-6


def test_a_recycle_through_the_box(solve):
    """y = cos(x y) feeds its own argument."""
    m = plane((0, 1))
    m.f = pyo.ExternalFunction(lambda x, y: math.cos(x * y))
    m.recycle = pyo.Constraint(expr=m.y == m.f(m.x, m.y))
    m.objective = pyo.Objective(expr=m.y)
    assert optimum(solve, m) == pytest.approx(0.7390851, abs=1e-5)


def test_disjunctions(solve):
    m, _ = disc()
    m.inside.deactivate()
    m.either = Disjunction(expr=[[m.box["r"] <= 1], [m.box["r"] <= 2.25, m.x >= 0]])
    assert optimum(solve, m, patience=0.5) == pytest.approx(-1.5, abs=1e-5)


@pytest.mark.parametrize(("price", "best"), [(1.5, 1.5), (2.5, 2)])
@pytest.mark.parametrize("solver", ["lares", "acp"])
def test_a_box_may_fail_in_a_unit_that_is_off(solve, solver, price, best):
    m = plane((0, 4))
    m.cost = pyo.Var(bounds=(0, 50))
    m.f, m.g = pyo.ExternalFunction(lambda x: 1 / x + x), pyo.ExternalFunction(lambda y: (y - 1) ** 2)
    m.unit = Disjunction(expr=[[m.x >= 0.5, m.cost == m.f(m.x)], [m.x == 0, m.cost == price]])
    m.objective = pyo.Objective(expr=m.cost + m.g(m.y))
    assert optimum(solve, m, solver, patience=0.5) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("is_discretised", [False, True])
def test_a_dynamic_model(solve, is_discretised):
    """The box prices what is left of exp(-k), and 4 exp(-2k) + k is least at k = log(8) / 2."""
    m, spy = pyo.ConcreteModel(), Spy(lambda left: 4 * left**2)
    m.t = ContinuousSet(bounds=(0, 1))
    m.k, m.c = pyo.Var(bounds=(0, 3)), pyo.Var(m.t)
    m.dc = DerivativeVar(m.c)
    m.c[0].fix(1)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.k * m.c[t])
    m.f = pyo.ExternalFunction(spy)
    m.objective = pyo.Objective(expr=m.f(m.c[1]) + m.k)
    if is_discretised:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=5, ncp=3)
    results = solve(m)
    pyo.assert_optimal_termination(results)
    assert report(results).objective == pytest.approx(0.5 + math.log(8) / 2, abs=1e-4)
    assert report(results).evaluations == len(spy.calls)
