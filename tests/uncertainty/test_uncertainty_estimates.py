"""The samples, weights and intervals on their own."""

import math

import numpy as np
import pytest
from scipy import stats

from pyomo_acp.drivers.uncertainty import statistics
from pyomo_acp.drivers.uncertainty.regression import Regression
from pyomo_acp.drivers.uncertainty.reweighting import kernel_log_density
from pyomo_acp.drivers.uncertainty.sampling import unit_sample
from pyomo_acp.problem.uncertainty import Statistic

# Of the exponential distribution with mean 1.
TRUTHS = {"mean": 1.0, "variance": 1.0, "std": 1.0, "quantile": math.log(10), "cvar": 1 + math.log(10)}


@pytest.mark.parametrize("name", TRUTHS)
def test_intervals_cover_the_truth_95_times_in_100(name):
    generator = np.random.default_rng(0)
    intervals = [statistics.interval(Statistic(name, 0.9), generator.exponential(size=4000)) for _ in range(600)]
    assert 0.92 < np.mean([each.lower <= TRUTHS[name] <= each.upper for each in intervals]) < 0.98


@pytest.mark.parametrize("name", TRUTHS)
def test_weighted_statistics_of_a_uniform_grid(name):
    grid = (np.arange(20_000) + 0.5) / 1000
    weights = np.exp(-grid) / np.exp(-grid).sum()
    assert statistics.estimate(Statistic(name, 0.9), grid, weights) == pytest.approx(TRUTHS[name], rel=0.006)


def test_hammersley_points():
    expected = [[1 / 8, 1 / 2, 1 / 3], [3 / 8, 1 / 4, 2 / 3], [5 / 8, 3 / 4, 1 / 9], [7 / 8, 1 / 8, 4 / 9]]
    assert 1 - unit_sample("hammersley", 4, 3, np.random.default_rng(0)) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("scheme", ["lhs", "median_lhs", "sobol"])
def test_each_stratum_gets_one_point(scheme):
    points = unit_sample(scheme, 16, 3, np.random.default_rng(0))
    assert (np.sort(np.floor(16 * points), axis=0) == np.arange(16)[:, None]).all()


def test_kernel_density_is_scipys():
    sample, points = np.random.default_rng(0).normal(size=200), np.linspace(-3, 3, 7)
    expected = stats.gaussian_kde(sample, 1.06 * 200**-0.2).logpdf(points)
    assert kernel_log_density(points, sample) == pytest.approx(expected)


@pytest.mark.parametrize(
    "function", [lambda x: np.sin(3 * x[:, 0]) * x[:, 1], lambda x: np.maximum(x[:, 0] - x[:, 1], 0) ** 1.75]
)
def test_regression_predicts_new_points(function):
    known, new = np.random.default_rng(0).random((2, 120, 2))
    predict = Regression(known, function(known), None).over(new, np.array([True, False]), np.array([False, False]))
    assert predict(new) == pytest.approx(function(new), abs=3e-3)
