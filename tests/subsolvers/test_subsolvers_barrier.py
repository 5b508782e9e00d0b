"""Our interior-point method and the test of optimality, on problems whose answers are known in closed form."""

import math

import casadi as ca
import numpy as np
import pytest

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.expression.symbolic import from_casadi
from pyomo_acp.problem.problem import Multipliers, Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.local_solver import CAUTIOUS, NEARBY
from pyomo_acp.subsolvers.nlp import interior
from pyomo_acp.subsolvers.nlp.derivatives import Derivatives
from pyomo_acp.subsolvers.nlp.optimality import ACCURACY, is_stationary

INF = math.inf
FREE = (-INF, INF)
TOLERANCE = 1e-7


class Nlp:
    """``outputs`` maps the variables to the objective and the rows."""

    def __init__(self, outputs, bounds, rows=()):
        x, n = ca.SX.sym("x", len(bounds)), len(bounds)
        tape = from_casadi(x, ca.densify(ca.vcat(outputs(*x.elements()))), Budget())
        self.region = Region(*(each.copy() for pairs in (bounds, rows) for each in np.reshape(pairs, (-1, 2)).T * 1.0))
        no = np.zeros(n, dtype=bool)
        self.problem = Problem(tape, *self.region[:2], no, *self.region[2:], np.zeros(n), np.arange(n), no)

    def solve(self, start, budget=None, tuning=CAUTIOUS, sizes=1.0):
        problem, budget = self.problem, budget or Budget()
        method = interior.InteriorPoint(Evaluator(problem.tape, budget), Derivatives(problem, budget), budget, None)
        return method.solve(np.array(start, dtype=float), self.region, tuning, TOLERANCE, problem.parameters, sizes)

    def is_stationary(self, point, prices=()):
        point = np.array(point, dtype=float)
        candidate = self.problem.candidate(point, Evaluator(self.problem.tape, Budget())(point))
        multipliers = Multipliers(np.array(prices, dtype=float), np.zeros(len(point)))
        return is_stationary(self.problem, candidate, multipliers, self.region, ACCURACY)


def rosenbrock():
    return Nlp(lambda x, y: [100 * (y - x**2) ** 2 + (1 - x) ** 2], [FREE, FREE])


def test_a_curved_valley_without_bounds():
    assert rosenbrock().solve([-1.2, 1]).point == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize(
    ("row", "level", "price"), [((4, 4), 4, 4), ((4, INF), 4, 4), ((-INF, -2), -2, -2), ((-1, 3), 0, 0)]
)
def test_a_rows_multiplier_is_the_objectives_slope_in_its_bound(row, level, price):
    result = Nlp(lambda x, y: [x**2 + y**2, x + y], [FREE, FREE], [row]).solve([3, -7])
    assert result.point == pytest.approx([level / 2] * 2, abs=1e-5)
    assert result.multipliers.rows == pytest.approx([price], abs=1e-5)


def test_lower_upper_idle_and_fixing_bounds():
    nlp = Nlp(lambda a, b, c, d: [(a + 1) ** 2 + (b - 5) ** 2 + (c - d) ** 2], [(0, INF), (0, 2), (0, 9), (3, 3)])
    result = nlp.solve([4, -8, 9, 3])
    assert result.point == pytest.approx([0, 2, 3, 3], abs=1e-5)
    assert result.point[0] >= 0
    assert result.point[1] <= 2
    assert result.point[3] == 3
    assert result.multipliers.variables[:3] == pytest.approx([2, -6, 0], abs=1e-4)


def test_a_row_without_bounds_is_ignored():
    result = Nlp(lambda x: [(x - 2) ** 2, 1e6 * ca.exp(x)], [FREE], [FREE]).solve([0])
    assert result.point == pytest.approx([2], abs=1e-5)
    assert result.multipliers.rows == pytest.approx([0], abs=1e-9)


def test_dependent_rows_share_one_multiplier():
    nlp = Nlp(lambda x, y: [x**2 + y**2, x + y, x + y, 3 * x + 3 * y], [FREE, FREE], [(2, 2), (2, 2), (6, 6)])
    result = nlp.solve([5, 0])
    assert result.point == pytest.approx([1, 1], abs=1e-6)
    assert result.multipliers.rows @ [1, 1, 3] == pytest.approx(2, abs=1e-5)


def test_an_infeasible_problem_ends_at_its_least_violation():
    result = Nlp(lambda x, y: [x + y, x**2 + y**2], [(1, 5), (2, 5)], [(-INF, 1)]).solve([4, 4])
    assert (result.status, result.multipliers) == ("infeasible", None)
    assert result.point == pytest.approx([1, 2], abs=1e-3)


@pytest.mark.parametrize("side", [-1, 1])
def test_from_beside_a_saddle_it_goes_downhill(side):
    result = Nlp(lambda x, y: [(x**2 - 1) ** 2 + y**2], [FREE, FREE]).solve([0.01 * side, 1])
    assert result.point == pytest.approx([side, 0], abs=1e-4)


def test_on_a_circle_it_finds_the_minimum_and_not_the_maximum():
    result = Nlp(lambda x, y: [x + y, x**2 + y**2], [FREE, FREE], [(2, 2)]).solve([1.2, 0.7])
    assert result.point == pytest.approx([-1, -1], abs=1e-5)
    assert result.multipliers.rows == pytest.approx([-0.5], abs=1e-5)


def test_an_unbounded_problem_does_not_converge():
    assert Nlp(lambda x: [-x], [(0, INF)]).solve([1]).status == "gave up"


@pytest.mark.parametrize("limit", [1, 3, 4, 5, 10, 21])
def test_one_evaluation_of_the_limit_is_left_for_judging(limit):
    budget = Budget(max_evals=limit)
    result = rosenbrock().solve([-1.2, 1], budget)
    assert result.status == ("out of budget" if limit < 4 else "gave up")
    assert limit - 4 <= budget.evaluations < limit


def test_traces_are_solved_to_their_own_size():
    """The ions of a weak acid, all far below the tolerance."""
    nlp = Nlp(lambda h, oh: [h, h * oh, h - oh], [(0, 1), (0, 1)], [(4e-20, 4e-20), (3e-10, 3e-10)])
    start, exact = [1e-9, 1e-9], pytest.approx([4e-10, 1e-10], rel=1e-5, abs=0)
    assert nlp.solve(start, tuning=NEARBY).point != exact
    assert nlp.solve(start, tuning=NEARBY, sizes=np.array([1e-9, 1e-9, 1e-19, 1e-9])).point == exact


@pytest.mark.parametrize(
    "limits", [("_MOST_ENTRIES", "_MOST_ENTRIES_PER_UNKNOWN"), ("_MOST_MULTIPLICATIONS_PER_UNKNOWN",)]
)
def test_too_much_fill_is_left_to_ipopt(limits, monkeypatch):
    for limit in limits:
        monkeypatch.setattr(interior, limit, 0)
    with pytest.raises(interior.TooLarge):
        rosenbrock().solve([0, 0])


@pytest.mark.parametrize("scale", [1, 1e8])
@pytest.mark.parametrize("row_scale", [1e-6, 1, 1e6])
def test_stationarity_needs_the_right_point_and_multiplier_at_any_scale(scale, row_scale):
    nlp = Nlp(lambda x, y: [scale * (x**2 + y**2), row_scale * (x + y)], [FREE, FREE], [(2 * row_scale, INF)])
    price = 2 * scale / row_scale
    assert nlp.is_stationary([1, 1], [price])
    assert not nlp.is_stationary([1, 1], [1.01 * price])
    assert not nlp.is_stationary([1.01, 0.99], [price])
    assert not nlp.is_stationary([2, 2], [2 * price])  # the slopes cancel, but the row is slack


def test_a_slope_is_stationary_only_against_a_bound():
    nlp = Nlp(lambda x: [x], [(1, 3)])
    assert [nlp.is_stationary([x]) for x in (1, 1 + 1e-6, 1.01, 3)] == [True, True, False, False]


def test_a_valley_too_steep_for_floating_point_is_stationary():
    nlp = Nlp(lambda x: [1 + 1e14 * (x**2 - 2) ** 2], [FREE])
    assert nlp.is_stationary([math.sqrt(2)])
    assert not nlp.is_stationary([math.sqrt(2) + 1e-8])


def test_a_pole_is_not_stationary():
    assert not Nlp(lambda x: [-1 / (x - 1) ** 2], [FREE]).is_stationary([1 + 1e-13])
