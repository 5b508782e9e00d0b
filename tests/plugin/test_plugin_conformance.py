"""Pyomo's own tests of solvers, run from the installed package."""

import inspect
import pkgutil
import unittest

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.tests.solvers import test_solvers as theirs
from pyomo.solvers.tests import models
from pyomo.solvers.tests.models.base import all_models

from pyomo_acp import lend_name

QUICK = {"seed": 1, "patience": 0.05}
NOT_FOR_ANY_SOLVER = {
    "test_node_limit",  # sets an option of HiGHS
    "test_presolve_with_zero_coef",  # of the .nl writer's presolve
    "test_external_function",  # needs a compiled library that Pyomo does not come with
}
# By name, each test as it was before Pyomo made a copy for each of its solvers.
INTERFACE_TESTS = {
    f"{case.__name__}.{method.place_as.__name__}": (case, method.place_as)
    for case in (theirs.TestDualSignConvention, theirs.TestSolvers, theirs.TestLegacySolverInterface)
    for method in vars(case).values()
    if hasattr(method, "place_as") and method.place_as.__name__ not in NOT_FOR_ANY_SOLVER
}

for module in pkgutil.iter_modules(models.__path__):
    __import__(f"{models.__name__}.{module.name}")
MODELS = [name for name in all_models() if not name.endswith("_kernel")]


def test_they_are_found():
    assert len(INTERFACE_TESTS) >= 45
    assert len(MODELS) >= 29


@pytest.mark.parametrize("name", INTERFACE_TESTS)
def test_the_new_interface(name, monkeypatch):
    case, test = INTERFACE_TESTS[name]
    with lend_name("acp", "ours_v2", QUICK):
        entry = "ours", SolverFactory.get_class("ours")
        monkeypatch.setattr(theirs, "dual_solvers", [entry])
        presolve = [None] if "use_presolve" in inspect.signature(test).parameters else []
        try:
            test(case(), *entry, *presolve)
        except unittest.SkipTest as skip:
            pytest.fail(f"It was skipped: {skip}")


def generated(name, suffixes):
    case = all_models(name)()
    case.generate_model(suffixes)
    case.warmstart_model()
    return case


def values(model):
    return {variable.name: variable.value for variable in model.component_data_objects(pyo.Var)}


@pytest.mark.parametrize("name", MODELS)
def test_the_first_interface(name, monkeypatch):
    """Pyomo's packages lack the files of right answers, so HiGHS and SCIP give those."""
    case = generated(name, ["dual", "rc"])
    _, results = case.solve("acp", "python", {}, QUICK, symbolic_labels=False, load_solutions=False)
    if name != "LP_trivial_constraints":  # which asks that a row without bounds is not written. We give it a dual of 0
        case.post_solve_test_validation(unittest.TestCase(), results)
    if case.solve_should_fail:
        return
    pyo.assert_optimal_termination(results)
    m = case.model
    m.solutions.load_from(results)
    has_unique_duals = "duals" in name
    peer = "highs" if name.startswith(("LP", "MILP", "QP")) else "scip_direct"
    if peer == "scip_direct":
        pytest.importorskip("pyscipopt")
    # Neither interface reads a compiled matrix.
    monkeypatch.setattr(models.LP_compiled, "compile_block_linear_constraints", lambda *arguments: None)
    right = generated(name, ["dual", "rc"] if has_unique_duals else []).model
    SolverFactory(peer).solve(right)
    assert values(m) == pytest.approx(values(right), abs=case.diff_tol)
    for suffix in ("dual", "rc") if has_unique_duals else ():
        ours, expected = ({key.name: value for key, value in getattr(each, suffix).items()} for each in (m, right))
        assert ours == pytest.approx(expected, abs=case.diff_tol)
