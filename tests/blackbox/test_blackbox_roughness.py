"""Black boxes that fail beyond an edge, ripple, or lie in a narrow valley."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from blackbox_models import plane

from pyomo_acp import report


def minimising(function, size):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-3, 3), initialize=0)
    m.box = pyo.ExternalFunction(lambda *x: float(function(np.array(x))))
    m.cost = pyo.Objective(expr=m.box(*m.x.values()))
    return m


@pytest.mark.parametrize(
    ("works", "nearest"),
    [(lambda x: x[0] + 3 * x[1] <= 1, [1.6, -0.2]), (lambda x: x @ x <= 1, np.array([2, 1]) / math.sqrt(5))],
    ids=["plane", "disc"],
)
def test_the_edge_of_failure_is_followed_to_the_projection(solve, works, nearest):
    m = minimising(lambda x: ((x - [2, 1]) ** 2).sum() if works(x) else math.nan, 2)
    results = solve(m, "acp_ipopt", options={"max_evals": 200})
    pyo.assert_optimal_termination(results)
    assert [x.value for x in m.x.values()] == pytest.approx(nearest, abs=5e-3)


def test_a_corner_of_two_edges_is_reached(solve):
    m = minimising(lambda x: ((x - [2, 1]) ** 2).sum() if x[0] + x[1] <= 1 and x[0] - x[1] <= 0.4 else math.nan, 2)
    solve(m, "acp_ipopt", options={"max_evals": 200})
    assert [x.value for x in m.x.values()] == pytest.approx([0.7, 0.3], abs=0.01)


def test_failures_by_chance_make_no_edge(solve):
    m = minimising(lambda x: math.nan if x.any() and hash(tuple(x)) % 4 == 0 else np.cosh(x - 2).sum(), 3)
    assert report(solve(m, "acp_ipopt", options={"max_evals": 150})).objective == pytest.approx(3, abs=1e-4)


def test_a_curved_valley_is_followed_to_its_end(solve):
    m = minimising(lambda x: 1e4 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, 2)
    m.x[0].value, m.x[1].value = -1.2, 1
    assert report(solve(m, "acp_ipopt")).objective < 1e-5


def test_a_rotated_ellipsoid_takes_few_calls(solve):
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(5, 5)))[0]
    m = minimising(lambda x: np.logspace(0, 6, 5) @ (rotation @ (x - 1)) ** 2, 5)
    assert report(solve(m, "acp_ipopt", options={"max_evals": 150})).objective < 1e-4


@pytest.mark.parametrize("frequency", [5e4, 2e5, 7e5, 2e6])
def test_an_equality_on_a_rippled_output_is_met(solve, frequency):
    def rippled(x, y):
        return x * y + 1e-3 * math.sin(frequency * (x + 2 * y))

    m = plane((0.1, 10))
    m.box = pyo.ExternalFunction(rippled)
    m.duty = pyo.Constraint(expr=m.box(m.x, m.y) == 9)
    m.cost = pyo.Objective(expr=m.x + m.y)
    solve(m, "acp_ipopt", options={"max_evals": 200})
    assert rippled(m.x.value, m.y.value) == pytest.approx(9, abs=1e-5)
    assert m.x.value + m.y.value == pytest.approx(6, abs=0.02)


_TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
_CENTRE = np.array([1.3, -0.7, 2.0, 0.4])


def ridge(x, slopes=(1, 10, 100, 1000)):
    """Turned, so that its kinks lie along no axis."""
    return np.abs(_TURN @ (x - _CENTRE)) @ slopes


def test_a_narrow_kinked_valley_is_followed_to_its_end(solve):
    m = minimising(ridge, 4)
    found = report(solve(m, "acp", options={"seed": 0, "max_evals": 1500, "target": 1e-4}))
    assert found.history[-1].found_by == "evolution strategy"
    assert [x.value for x in m.x.values()] == pytest.approx(_CENTRE, abs=1e-3)


def test_a_kinked_valley_with_a_whole_number_a_limit_and_failures(solve):
    m = minimising(lambda x: ridge(x, (1, 2, 3, 4)) if x[1] < 0.5 else math.nan, 4)
    m.x[2].domain = pyo.Integers
    m.limit = pyo.Constraint(expr=m.x[0] + m.x[3] <= 2.5)
    solve(m, "acp", options={"seed": 0, "max_evals": 1500, "target": 1e-2})
    assert [x.value for x in m.x.values()] == pytest.approx(_CENTRE, abs=2e-2)


def test_a_sum_of_rugged_terms_is_searched_axis_by_axis(solve):
    m = minimising(lambda x: ((x - _CENTRE) ** 2 + 5 * (1 - np.cos(9 * (x - _CENTRE)))).sum(), 4)
    found = report(solve(m, "acp", options={"seed": 0, "max_evals": 400, "target": 1e-9}))
    assert found.history[-1].found_by == "line searches"
    assert [x.value for x in m.x.values()] == pytest.approx(_CENTRE, abs=1e-4)
