"""What counts as solved."""

import pyomo.environ as pyo
import pytest

from benchmarks.common import Case, is_solved


@pytest.mark.parametrize(
    ("bound", "excess", "ours", "scips"),
    [(1, 5e-7, True, True), (0, 3e-6, False, True), (1000, 5e-4, False, True), (1, 1e-4, False, False)],
)
def test_scip_is_held_to_its_own_tolerance(bound, excess, ours, scips):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=bound + excess)
    m.limit, m.objective = pyo.Constraint(expr=m.x <= bound), pyo.Objective(expr=-m.x)
    case = Case("limit", lambda: m, -bound)
    assert (is_solved(case, m), is_solved(case, m, by_scip=True)) == (ours, scips)
