"""Which components count, and under which Disjuncts. The values are those of SCIP after gdp.bigm and gdp.hull."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port
from pytest import approx  # noqa: PT013

from pyomo_acp import report
from pyomo_acp.read import model as reader
from pyomo_acp.read.domains import outside_domain
from pyomo_acp.read.statements import Statement, contents


def at_least(m, level):
    return pyo.Constraint(expr=m.x >= level)


def choice():
    """x is at least 2, or else at least 7 and then at least 8 or 9."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.d = Disjunct([0, 1])
    m.d[0].c, m.d[1].c = at_least(m, 2), at_least(m, 7)
    m.which = Disjunction(expr=list(m.d.values()))
    m.d[1].inner = inner = Disjunct([0, 1])
    inner[0].c, inner[1].c = at_least(m, 8), at_least(m, 9)
    m.d[1].which = Disjunction(expr=list(inner.values()))
    m.obj = pyo.Objective(expr=m.x)
    return m


def optimum(solve, m):
    results = solve(m)
    pyo.assert_optimal_termination(results)
    return approx(report(results).objective, abs=1e-5)


@pytest.mark.parametrize(
    "target",
    [
        lambda m: m.d[:].c,
        lambda m: m.d[1].inner[:].c,
        lambda m: m.d[1].inner[:],
        lambda m: m.d[1].which,
        lambda m: m.d[1].part,
        lambda m: m.d[1].logic,
        lambda m: m.obj,
    ],
)
def test_a_reference_is_a_view(solve, target):
    m = choice()
    m.d[1].part = pyo.Block()
    m.d[1].part.c = at_least(m, 5)
    m.d[1].logic = pyo.LogicalConstraint(expr=~m.d[0].indicator_var)
    m.view = pyo.Reference(target(m))
    assert optimum(solve, m) == 2


def test_a_reference_brings_back_a_constraint_but_not_a_deactivated_block(solve):
    m = choice()
    m.b = pyo.Block()
    m.b.c = at_least(m, 4)
    m.block_view = pyo.Reference(m.b)
    m.b.deactivate()
    assert optimum(solve, m) == 2
    m.view = pyo.Reference(m.b.c)
    assert optimum(solve, m) == 4


def test_a_disjunct_takes_over_what_it_refers_to(solve):
    m = choice()
    m.c = at_least(m, 4)
    m.d[1].view = pyo.Reference(m.c)
    assert optimum(solve, m) == 2
    m.d[0].view = pyo.Reference(m.c)
    with pytest.raises(ValueError, match=r"'c' is in both Disjunct 'd\[0\]' and Disjunct 'd\[1\]'"):
        solve(m)


def test_a_block_of_references_is_a_model(solve):
    m = choice()
    m.part = pyo.Block()
    m.part.rows, m.part.obj = pyo.Reference([m.d[1].c]), pyo.Reference(m.obj)
    assert optimum(solve, m.part) == 7


def test_a_deactivated_block_is_refused(solve):
    m = choice()
    m.d[0].deactivate()
    with pytest.raises(ValueError, match=r"'d\[0\]' is deactivated.*activate\(\)"):
        solve(m.d[0])


@pytest.mark.parametrize(
    "demand",
    [
        lambda m, a, b: a.indicator_var.fix(True),
        lambda m, a, b: a.binary_indicator_var.setlb(1),
        lambda m, a, b: (a.indicator_var.fix(True), m.d[1].indicator_var.fix(False)),
        lambda m, a, b: m.add_component("c", pyo.LogicalConstraint(expr=a.indicator_var & b.indicator_var)),
        lambda m, a, b: m.add_component("c", pyo.Constraint(expr=a.binary_indicator_var >= 1)),
        lambda m, a, b: m.d[0].add_component("logic", pyo.LogicalConstraint(expr=a.indicator_var)),
        lambda m, a, b: m.obj.set_value(m.x + 1 - a.binary_indicator_var),
    ],
)
@pytest.mark.parametrize("xor", [True, False])
def test_an_inner_indicator_is_free_while_its_parent_is_off(solve, demand, xor):
    m = choice()
    m.d[1].which.xor = xor
    demand(m, *m.d[1].inner.values())
    assert optimum(solve, m) == 2
    assert m.d[1].inner[0].indicator_var.value is True


def test_free_inner_indicators_obey_their_disjunction_while_the_parent_is_on(solve):
    m = choice()
    first, second = (each.binary_indicator_var for each in m.d[1].inner.values())
    m.obj.set_value(m.x - 20 * m.d[1].binary_indicator_var - 3 * first - 5 * second)
    assert optimum(solve, m) == 9 - 20 - 5


def test_unused_inner_indicators_go_off_with_a_fixed_parent(solve):
    m = choice()
    m.d[1].inner[0].indicator_var.value = True
    m.d[1].indicator_var.fix(False)
    assert optimum(solve, m) == 2
    assert [each.indicator_var.value for each in m.d[1].inner.values()] == [False, False]


def test_a_disjunct_is_nested_where_its_disjunction_is(solve):
    m = choice()
    m.extra = Disjunct([0, 1])
    m.extra[0].c = at_least(m, 8)
    m.d[1].more = Disjunction(expr=list(m.extra.values()))
    m.extra[0].indicator_var.fix(True)
    assert optimum(solve, m) == 2


def test_impossible_nesting_is_refused(solve):
    m = choice()
    m.d[1].which.deactivate()
    m.outside = Disjunction(expr=list(m.d[1].inner.values()))
    with pytest.raises(ValueError, match=r"inside Disjunct 'd\[1\]', but its Disjunction 'outside' is not"):
        solve(m)
    m = choice()
    m.d[0].view = pyo.Reference(m.which)
    with pytest.raises(ValueError, match=r"'d\[0\]' is nested in itself"):
        solve(m)


class Parabola(ExternalGreyBoxModel):
    def input_names(self):
        return ["u"]

    def output_names(self):
        return ["y"]

    def set_input_values(self, values):
        self.u = float(values[0])

    def evaluate_outputs(self):
        return np.array([self.u**2 + 1])


def boxed():
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=Parabola())
    m.box.inputs["u"].bounds = (-2, 2)
    m.box.part = pyo.Block()
    m.box.part.least = pyo.Constraint(expr=m.box.inputs["u"] >= 1)
    m.box.cost = pyo.Objective(expr=m.box.outputs["y"])
    return m


@pytest.mark.parametrize("block", [lambda m: m, lambda m: m.box])
def test_components_on_a_grey_box(solve, block):
    m = boxed()
    solve(block(m))
    assert m.box.outputs["y"].value == approx(2, abs=1e-4)


def test_an_arc_that_pyomo_does_not_expand_is_refused(solve):
    m = boxed()
    m.box.inlet, m.box.outlet = (Port(initialize={"flow": each}) for each in (m.box.inputs["u"], m.box.outputs["y"]))
    m.box.recycle = Arc(source=m.box.outlet, destination=m.box.inlet)
    with pytest.raises(ValueError, match=r"Arc 'box\.recycle'.*plain Block"):
        solve(m)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda m: None,
        lambda m: m.c.to_standard_form(),
        lambda m: pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m),
        lambda m: pyo.TransformationFactory("mpec.simple_disjunction").apply_to(m),
    ],
)
@pytest.mark.parametrize("is_ranged", [False, True])
def test_a_constraint_inside_a_complementarity(solve, prepare, is_ranged):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    pair = (pyo.inequality(0, m.x, 9), m.y) if is_ranged else (m.x >= 0, m.y >= 0)
    m.c = Complementarity(expr=complements(*pair))
    m.c.most = pyo.Constraint(expr=m.y <= 1.5)
    m.obj = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2)
    prepare(m)
    solve(m)
    assert (m.x.value, m.y.value) == approx((0, 1.5), abs=1e-4)
    m.reclassify_component_type(m.c, Complementarity)  # as Pyomo's MPEC solvers leave it
    solve(m)
    assert (m.x.value, m.y.value) == approx((0, 1.5), abs=1e-4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m, found: found.statements.pop(), r"'d\[1\].inner\[1\].c' was left out"),
        (lambda m, found: found.objectives.pop(), "'obj' was left out"),
        (lambda m, found: found.statements.append(found.statements[-1]), r"'d\[1\].inner\[1\].c' was read twice"),
        (lambda m, found: found.statements.append(Statement(m.d[1].c, None)), r"'d\[1\].c' was read twice"),
        (lambda m, found: found.statements.append(found.statements.pop()._replace(scope=None)), "does not hold"),
    ],
)
def test_a_fault_of_the_reader_is_caught(solve, monkeypatch, spoil, message):
    def faulty(model):
        found = contents(model)
        spoil(model, found)
        return found

    monkeypatch.setattr(reader, "contents", faulty)
    with pytest.raises(RuntimeError, match=message):
        solve(choice())


def test_a_statement_that_gets_no_row_fails_the_check(solve, monkeypatch):
    m, add_rows = choice(), reader.add_rows
    monkeypatch.setattr(reader, "add_rows", lambda draft, each: each.component is m.d[0].c or add_rows(draft, each))
    run = report(solve(m))
    assert not run.feasible or run.objective >= 2


@pytest.mark.parametrize(
    ("domain", "distances"),
    [
        (lambda: pyo.Reals, {-1e300: 0, 3.5: 0, math.nan: math.inf, math.inf: math.inf}),
        (lambda: pyo.Any, {3.5: 0}),
        (lambda: pyo.NonNegativeReals, {-2: 2, 99.5: 0}),
        (lambda: pyo.Integers, {3.25: 0.25, -7.0: 0, 1e20: 0}),
        (lambda: pyo.NegativeIntegers, {1: 2, -3.75: 0.25}),
        (lambda: pyo.Binary, {0.5: 0.5, 1.0: 0, 3: 2}),
        (lambda: pyo.Set(initialize=[0.1, 0.2, 0.3, 4]), {0.3: 0, 3: 1}),
        (lambda: pyo.RangeSet(1, 11, 3), {7.0: 0, 8: 1, 13: 3}),
        (lambda: pyo.RangeSet(0, 0) | pyo.RangeSet(2, 5, 0), {0: 0, 0.5: 0.5, 1.5: 0.5, 3.3: 0}),
    ],
)
def test_distance_from_the_domain(domain, distances):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=domain(), bounds=(None, 2))
    assert {value: outside_domain(m.x, value) for value in distances} == distances


def test_distance_from_true_and_false():
    m = pyo.ConcreteModel()
    m.y = pyo.BooleanVar()
    assert [outside_domain(m.y, value) for value in (True, False, 0.25)] == [0, 0, 0.25]
