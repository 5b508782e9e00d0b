"""Random models are built around a point that is known to be feasible. No reduction may lose it."""

import random

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.presolve.elimination import eliminate
from pyomo_acp.presolve.fbbt import Propagator
from pyomo_acp.presolve.restriction import restrict
from pyomo_acp.read.model import read_model
from pyomo_acp.runtime.budget import Budget

UNARY = [
    *(abs, pyo.exp, pyo.log, pyo.log10, pyo.sqrt, pyo.sin, pyo.cos, pyo.tan, pyo.atan, pyo.asin, pyo.acos),
    *(pyo.sinh, pyo.cosh, pyo.tanh, pyo.asinh, pyo.acosh, pyo.atanh, pyo.floor, pyo.ceil),
    *(lambda a, power=power: a**power for power in (2, 3, 4, -1, -2, 0.6, 1.5, -0.5)),
    *(lambda a: -a, lambda a: 2.5 * a, lambda a: 1 - a, lambda a: 0.5**a, lambda a: 3**a),
]
BINARY = [
    *[lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b] * 3,
    *(lambda a, b: a / b, lambda a, b: abs(a) ** b),
    lambda a, b: pyo.Expr_if(IF=a <= 1, THEN=b, ELSE=a),
    lambda a, b: pyo.Expr_if(IF=a >= 0.1, THEN=pyo.log(a), ELSE=b),
]


def expression(draw, variables, depth):
    """One that has a moderate value at the current point."""
    while depth:
        operands = [expression(draw, variables, draw.randrange(depth)) for _ in range(draw.choice([1, 2]))]
        made = draw.choice(UNARY if len(operands) == 1 else BINARY)(*operands)
        try:
            value = made()
        except (ArithmeticError, ValueError):
            continue
        if not isinstance(value, complex) and abs(value) < 1e4:
            return made
    return draw.choice(variables)


def around_a_point(seed):
    """The problem, whose start is the feasible point."""
    draw, m = random.Random(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(5))
    for x in m.x.values():
        is_integer = draw.random() < 0.3
        x.domain = pyo.Integers if is_integer else pyo.Reals
        x.value = draw.randint(-3, 3) if is_integer or draw.random() < 0.2 else draw.uniform(-3, 3)
        below, above = draw.choice([0, 1, 5, None]), draw.choice([1, 5, 1000, None])
        x.bounds = (None if below is None else x.value - below, None if above is None else x.value + above)
    m.rows = pyo.ConstraintList()
    for _ in range(draw.randint(1, 4)):
        body, slack = expression(draw, list(m.x.values()), 3), draw.choice([0, 0.01, 1])
        m.rows.add(draw.choice([body == body(), body <= body() + slack, body >= body() - slack]))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return read_model(m, Budget(), 1e-6).problem


@pytest.fixture(scope="module")
def problems():
    return [around_a_point(seed) for seed in range(600)]


def holds(ranges, point):
    slack = 1e-7 * (1 + np.abs(point))
    return ranges is not None and ((ranges.lower - slack <= point) & (point <= ranges.upper + slack)).all()


def test_tightening_never_cuts_off_a_feasible_point(problems):
    tightened = 0
    for seed, problem in enumerate(problems):
        propagator = Propagator(problem, Budget())
        ranges = propagator.variables
        assert propagator.consistent, seed
        assert holds(ranges, problem.start), seed
        tightened += ((ranges.lower > problem.lower) | (ranges.upper < problem.upper)).any()
    assert tightened > len(problems) / 2


def test_nor_does_fixing_variables_under_an_objective_cutoff(problems):
    for seed, problem in enumerate(problems):
        point, fixed = problem.start, np.random.default_rng(seed).random(problem.n_variables) < 0.5
        lower, upper = np.where(fixed, point, problem.lower), np.where(fixed, point, problem.upper)
        assert holds(Propagator(problem, Budget()).narrow(lower, upper, point.sum() + 1e-9), point), seed


def test_eliminated_variables_are_computed_back(problems):
    eliminated = restored = 0
    for seed, problem in enumerate(problems):
        reduction = eliminate(problem, Propagator(problem, Budget()).root, Budget(), True)
        smaller, inputs = reduction.problem, reduction.presolved_point(problem.start)
        point = reduction.original_point(inputs)
        assert smaller.candidate(inputs, Evaluator(smaller.tape, Budget())(inputs)).violation <= 1e-6, seed
        assert problem.candidate(point, Evaluator(problem.tape, Budget())(point)).violation <= 1e-6, seed
        if len(reduction.kept) < problem.n_variables:
            eliminated += 1
            restored += np.allclose(point, problem.start, atol=1e-6)
    # Where a factor is zero any value satisfies the row, so not every point comes back the same.
    assert restored > 0.9 * eliminated > len(problems) / 5


def test_a_restricted_problem_has_the_same_values_and_fewer_variables(problems):
    for seed, problem in enumerate(problems):
        is_fixed = np.random.default_rng(seed).random(problem.n_variables) < 0.5
        restricted = restrict(problem, np.where(is_fixed, problem.start, np.nan), 1e-6)
        smaller, point = restricted.problem, restricted.presolved_point(problem.start)
        assert smaller.n_variables == np.count_nonzero(~is_fixed), seed
        assert (restricted.original_point(point) == problem.start).all(), seed
        found = smaller.candidate(point, Evaluator(smaller.tape, Budget())(point))
        assert found.violation <= 1e-6, seed
        assert found.objective == pytest.approx(problem.start.sum()), seed


def test_the_linear_part_gives_the_levels_of_the_linear_rows(problems):
    for seed, problem in enumerate(problems):
        structure, matrix = problem.structure, np.zeros((1 + problem.n_rows, problem.n_variables))
        matrix[structure.linear.outputs, structure.linear.variables] = structure.linear.values
        linear, levels = matrix @ problem.start + structure.constants, Evaluator(problem.tape, Budget())(problem.start)
        assert structure.is_linear[0], seed
        assert linear[structure.is_linear] == pytest.approx(levels[structure.is_linear]), seed


def test_the_structure_of_mixed_rows():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.shared = pyo.Expression(expr=m.x[0] - m.x[1] / 4 + 1)
    m.cost = pyo.Objective(expr=3 * m.shared - (m.shared - m.x[2]) * 2)
    m.row = pyo.Constraint(expr=5 * m.x[0] + m.x[1] + pyo.exp(m.x[1] * m.x[2]) <= 9)
    structure = read_model(m, Budget(), 1e-6).problem.structure
    assert (structure.is_linear.tolist(), structure.constants.tolist()) == ([True, False], [1, 0])
    assert [part.tolist() for part in structure.linear] == [[0, 0, 0, 1, 1], [0, 1, 2, 0, 1], [1, -0.25, 2, 5, 1]]
    assert [part.tolist() for part in structure.incidence] == [[0] * 3 + [1] * 3, [0, 1, 2] * 2, [0, 0, 0, 0, 1, 1]]


def test_the_one_point_that_propagation_leaves_is_found_from_any_start():
    m = pyo.ConcreteModel()
    m.size = pyo.Var(domain=pyo.RangeSet(2, 4, 2), initialize=4)
    m.x, m.y = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(-300, 300))
    m.link, m.low = pyo.Constraint(expr=m.y == 0.5 * m.size - 2 * m.x), pyo.Constraint(expr=m.y <= -3)
    m.cost = pyo.Objective(expr=m.x**2)
    assert pyo.check_optimal_termination(pyo.SolverFactory("acp").solve(m))
    assert (m.size.value, m.x.value, m.y.value) == pytest.approx((2, 2, -3))
