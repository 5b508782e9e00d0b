"""Random changes to a model: a solver object that has met it must do as well as a new one."""

import itertools
import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from again_models import DISCRETE, NUMBERS, STRUCTURE, UNWATCHABLE, continuous, discrete

from pyomo_acp import report
from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.interface.memory import Memory
from pyomo_acp.read.draft import ProvedInfeasible
from pyomo_acp.read.levels import Levels
from pyomo_acp.read.model import read_model
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.read.sides import Sides
from pyomo_acp.read.values import Values
from pyomo_acp.read.violations import outside
from pyomo_acp.runtime.budget import Budget


def changes(model, seed, steps, others):
    """Change the model again and again, mostly in its numbers."""
    generator = random.Random(seed)
    for _ in range(steps):
        generator.choice(NUMBERS if generator.random() < 0.6 else others)(model, generator)
        yield


def numbers_of(read):
    """All that a reading says, with the tape by its values; or the error."""
    try:
        reading = read()
    except (ValueError, ProvedInfeasible) as error:
        return str(error)
    problem = reading.problem
    points = np.random.default_rng(0).uniform(0, 2, (4, problem.n_variables))
    points = np.where(problem.integer, points.round(), points)
    arrays = problem.lower, problem.upper, problem.integer, problem.row_lower, problem.row_upper, problem.start
    return {
        "arrays": [*arrays, *(problem.scaling or ()), Evaluator(problem.tape, Budget()).many(points)],
        "parts": [id(column.variable) for column in reading.columns] + [id(s.component) for s in reading.statements],
        "others": [reading.sign, problem.has_objective, reading.origins.constant_units],
    }


def test_a_refreshed_reading_is_what_reading_again_gives():
    refreshed = []

    def recall(memory, model):
        recalled = memory.read(model, Budget(), 1e-6, (), Shaping())
        refreshed.append(recalled.is_refreshed)
        return recalled.reading

    for seed in range(20):
        model, memory = discrete(), Memory()
        for _ in changes(model, seed, 25, STRUCTURE + DISCRETE + UNWATCHABLE[seed % 2 :: 2]):
            again = numbers_of(lambda: recall(memory, model))  # noqa: B023
            afresh = numbers_of(lambda: read_model(model, Budget(), 1e-6))  # noqa: B023
            np.testing.assert_equal(again, afresh, f"seed {seed}")
    assert sum(refreshed) > len(refreshed) / 3


def assert_pyomo_agrees(model, found):
    assert pyo.value(model.cost) == pytest.approx(found.objective, rel=1e-12)
    rows = model.component_data_objects(pyo.Constraint, active=True)
    assert min(min(row.lslack(), row.uslack()) for row in rows) > -1e-6


@pytest.mark.parametrize("options", [{}, {"tol": 1e-9}])
def test_a_local_solver_that_is_reused_finds_the_same_optimum(options):
    continued = 0
    for seed in range(3):
        model, solver = continuous(), pyo.SolverFactory("acp_ipopt", options=options)
        for _ in changes(model, seed, 15, STRUCTURE):
            if any(x.fixed and x.value is None for x in model.x.values()):
                continue
            afresh = report(pyo.SolverFactory("acp_ipopt").solve(model, load_solutions=False))
            results = solver.solve(model)
            again = report(results)
            assert again.feasible == afresh.feasible, seed
            if again.feasible:
                assert pyo.check_optimal_termination(results), seed
                assert again.objective == pytest.approx(afresh.objective, abs=1e-6), seed
                assert_pyomo_agrees(model, again)
                continued += again.evaluations != afresh.evaluations
    assert continued > 10


@pytest.mark.parametrize(("name", "build", "others"), [("acp", discrete, DISCRETE), ("acp_ipopt", continuous, [])])
def test_with_a_seed_earlier_solves_change_nothing(name, build, others):
    options = {"seed": 3, "max_evals": 300}
    model, solver = build(), pyo.SolverFactory(name, options=options)
    for _ in changes(model, 1, 12, STRUCTURE + others):
        afresh = report(pyo.SolverFactory(name).solve(model, options=options, load_solutions=False))
        again = report(solver.solve(model))
        assert (again.objective, again.evaluations, again.pool) == (afresh.objective, afresh.evaluations, afresh.pool)


def test_rows_that_are_checked_together_get_the_values_that_each_gets_alone():
    m = pyo.ConcreteModel()
    m.x, m.y, m.p = pyo.Var(), pyo.Var(), pyo.Param(initialize=0, mutable=True)
    x, y = m.x, m.y
    parts = [x, -y, x / y, x**y, m.p * pyo.log(x), 1 / (1 / x), pyo.Expr_if(x >= 0, pyo.sqrt(x), y), pyo.exp(y) - x]
    rows = [Sides(-1, body, 0.1) for a, b in itertools.product(parts, parts) for body in (a + b + 0.3, a * b, a**b)]
    levels = Levels(x * y, rows)
    for point in itertools.product([-1.5, 0.0, 0.7, 800.0], repeat=2):
        assigned = dict(zip(map(id, (x, y)), point, strict=True))
        objective, together = levels.at(assigned)
        alone = np.array([outside([row], Values(assigned)) for row in rows])
        is_known = ~np.isnan(together)
        assert objective == math.prod(point)
        assert together[is_known] == pytest.approx(alone[is_known], rel=1e-14)
        assert (is_known == np.isfinite(alone)).all() or point != (0.7, 0.7)
