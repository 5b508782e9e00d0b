"""Random small models against enumeration."""

import pyomo.environ as pyo
import pytest

from benchmarks.enumerated import BROKEN, MISSED, RIGHT, WRONG, Instance
from pyomo_acp import report
from pyomo_acp.presolve.fbbt import Propagator
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.model import read_model
from pyomo_acp.runtime.budget import Budget


def outcomes(solve, solver, seeds):
    instances = {seed: Instance(seed) for seed in seeds}
    return {
        seed: instance.judge(report(solve(instance.model, solver, {"patience": 0.02})).feasible)
        for seed, instance in instances.items()
    }


def test_the_portfolio_finds_the_optimum(solve):
    assert {seed: outcome for seed, outcome in outcomes(solve, "acp", range(50)).items() if outcome != RIGHT} == {}


@pytest.mark.parametrize(("solver", "first"), [("lares", 100), ("iga", 200), ("affeda", 300), ("pham", 400)])
def test_no_method_gives_a_wrong_answer(solve, solver, first):
    found = outcomes(solve, solver, range(first, first + 8))
    assert {seed: outcome for seed, outcome in found.items() if outcome in WRONG} == {}


def test_propagation_keeps_the_optimum_and_whole_bounds():
    for seed in range(1000, 1300):
        instance = Instance(seed)
        try:
            reading = read_model(instance.model, Budget(), 1e-6)
        except ProvedInfeasible:
            assert instance.optimum is None, seed
            continue
        propagator = Propagator(reading.problem, Budget())
        assert not any((ends[reading.problem.integer] % 1).any() for ends in propagator.variables), seed
        if instance.optimum is not None:
            assert propagator.consistent, seed
            assert propagator.narrow(*propagator.variables, reading.sign * instance.optimum + 1e-9), seed


def test_the_judge_notices_wrong_answers(solve):
    instance = next(each for each in map(Instance, range(9)) if each.optimum is not None)
    solve(instance.model)
    assert (instance.judge(True), instance.judge(False)) == (RIGHT, MISSED)
    for variable in instance.model.component_data_objects(pyo.Var):
        variable.set_value(0.3, skip_validation=True)
    assert instance.judge(True) == BROKEN
