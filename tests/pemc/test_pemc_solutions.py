"""The methods against exact solutions.

A mean over independent runs must lie within 5 standard errors of the truth, plus a stated allowance for
the size grid. The standard error is itself capped, so that a noisy result cannot pass.
"""

import numpy as np
import pytest
from scipy import integrate, special, stats

from pyomo_acp import pemc
from pyomo_acp.pemc import kernels

RUNS = 16
MONOMERS = pemc.monodisperse()
SIZES = np.arange(1, 7)
EDGES = np.arange(0.5, 7)
FINITE = pytest.mark.parametrize("method", ["exact", "tau", "hybrid"])


@pytest.fixture(params=["exact", "tau", "hybrid", "weighted"])
def method(request):
    return request.param


@pytest.fixture
def replicate(method):
    def run(start, mechanisms, times, **options):
        options = {"runs": RUNS, "particles": 20_000, "seed": 1} | options
        if method == "weighted":  # it has less noise for each particle
            options["particles"] //= 8
        return pemc.replicate(start, mechanisms, times, method=method, workers=1, **options)

    return run


def assert_agrees(estimate, truth, *, error_below, allowance=1e-12):
    """``error_below`` and ``allowance`` are relative to the truth."""
    assert np.all(estimate.error <= error_below * truth), estimate.error / truth
    miss = np.abs(estimate.mean - truth)
    assert np.all(miss <= 5 * estimate.error + allowance * truth), (estimate.mean, truth, estimate.error)


def allowance(method, for_the_grid):
    """The weighted method's time steps add to the error of a second moment."""
    return for_the_grid + 0.01 * (method == "weighted")


def assert_volume_conserved(result, volume=1.0):
    for run in result.runs:
        np.testing.assert_allclose(run.moment(1), volume, rtol=1e-12)


def last_distribution(result, edges):
    return result.estimate(lambda run: run.distribution(edges)[-1])


def test_constant_kernel(replicate):
    times = np.array([1.0, 3.0])
    result = replicate(MONOMERS, pemc.Aggregation(kernels.constant(2.0)), times)
    assert_agrees(result.moment(0), 1 / (1 + times), error_below=0.003)
    assert_agrees(result.moment(2), 1 + 2 * times, error_below=0.005)
    assert_agrees(last_distribution(result, EDGES), 3.0 ** (SIZES - 1) / 4.0 ** (SIZES + 1), error_below=0.02)
    assert_volume_conserved(result)


def test_additive_kernel(replicate):
    times = np.array([1.0, 3.0])
    result = replicate(MONOMERS, pemc.Aggregation(kernels.additive(0.5)), times)
    assert_agrees(result.moment(0), np.exp(-times / 2), error_below=0.004)
    assert_agrees(result.moment(2), np.exp(times), error_below=0.02)
    s = 1 - np.exp(-1.5)
    truth = (1 - s) * (SIZES * s) ** (SIZES - 1) * np.exp(-SIZES * s) / special.factorial(SIZES)
    assert_agrees(last_distribution(result, EDGES), truth, error_below=0.02)
    assert_volume_conserved(result)


def test_product_kernel(replicate, method):
    times = np.array([0.3, 0.7])
    result = replicate(MONOMERS, pemc.Aggregation(kernels.product()), times)
    assert_agrees(result.moment(0), 1 - times / 2, error_below=0.003)
    assert_agrees(result.moment(2), 1 / (1 - times), error_below=0.02, allowance=allowance(method, 1e-12))
    truth = (SIZES * 0.7) ** (SIZES - 1) * np.exp(-SIZES * 0.7) / (SIZES * special.factorial(SIZES))
    assert_agrees(last_distribution(result, EDGES), truth, error_below=0.04)
    assert_volume_conserved(result)


def test_uniform_binary_breakage(replicate):
    times = np.array([0.5, 1.5])
    result = replicate(MONOMERS, pemc.Breakage(lambda v: 2 * v), times, particles=32_000)
    s = 2 * times
    assert_agrees(result.moment(0), 1 + s, error_below=0.003, allowance=0.002)
    assert_agrees(result.moment(2), 2 * (s - 1 + np.exp(-s)) / s**2, error_below=0.003, allowance=0.002)
    unbroken = result.estimate(lambda run: run.distribution([1 - 1e-12, 2])[:, 0])
    assert_agrees(unbroken, np.exp(-s), error_below=0.02)
    edges = np.linspace(0, 1 - 1e-12, 6)
    shares = [integrate.quad(lambda v: (6 + 9 * (1 - v)) * np.exp(-3 * v), 0, edge)[0] for edge in edges]
    assert_agrees(last_distribution(result, edges), np.diff(shares), error_below=0.02, allowance=0.003)
    assert_volume_conserved(result)


@pytest.mark.parametrize(
    ("rate", "volume", "tolerance"),
    [
        (3.0, lambda t: 1 + 3 * t, 1e-12),
        (lambda v: 0.7 * v, lambda t: np.exp(0.7 * t), 1e-12),
        (lambda v: 3 * v ** (2 / 3), lambda t: (1 + t) ** 3, 2e-3),  # interpolated between grid sizes
    ],
)
def test_growth_keeps_a_sharp_distribution_sharp(method, rate, volume, tolerance):
    times = np.array([0.0, 1.0, 10.0])
    run = pemc.simulate(MONOMERS, pemc.Growth(rate), times, method=method, particles=100, seed=1)
    for order in range(3):
        np.testing.assert_allclose(run.moment(order), volume(times) ** order, rtol=tolerance)


@FINITE
def test_nucleation_into_a_fixed_box_is_poisson(replicate):
    result = replicate(pemc.empty(), pemc.Nucleation(5.0, 1.0), [2.0], runs=200, particles=3000, resample=False)
    mean = 5.0 * result.runs[0].box_volume * 2.0
    counts = result.estimate(lambda run: run.count())
    assert_agrees(counts, mean, error_below=0.002)
    assert counts.std**2 / mean == pytest.approx(1, abs=4 * np.sqrt(2 / 199))


def test_nucleation_with_growth_gives_a_flat_density(replicate):
    result = replicate(pemc.empty(), [pemc.Nucleation(6.0, 0.5), pemc.Growth(2.0)], [1.0, 4.0])
    assert_agrees(last_distribution(result, np.arange(0.5, 9)), 3.0, error_below=0.01)
    assert all(run.volumes().min() >= 0.5 and run.volumes().max() <= 8.5 for run in result.runs)


def test_nucleation_with_aggregation(replicate):
    times = np.array([0.3, 1.0, 3.0])
    result = replicate(pemc.empty(), [pemc.Nucleation(3.0, 0.2), pemc.Aggregation(2.0)], times, particles=5000)
    assert_agrees(result.moment(0), np.sqrt(3) * np.tanh(times * np.sqrt(3)), error_below=0.006)
    assert_agrees(result.moment(1), 3.0 * times * 0.2, error_below=0.006)


@FINITE
def test_capture_of_a_rare_kind_is_binomial(replicate):
    start = [pemc.monodisperse(1.0, 1.0, kind="A"), pemc.monodisperse(0.01, 0.01, kind="B")]
    mechanisms = [
        pemc.Aggregation(1.0, between=("A", "A")),
        pemc.Aggregation(1 / 5, between=("A", "B"), name="capture"),
    ]
    result = replicate(start, mechanisms, [4.0], runs=200, particles=10_100, resample=False)
    truth = stats.binom(100, 1 - 3.0 ** (-2 / 5))
    captured = result.estimate(lambda run: run.events("capture"))
    assert_agrees(captured, truth.mean(), error_below=0.012)
    assert captured.std**2 / truth.var() == pytest.approx(1, abs=4 * np.sqrt(2 / 199))
    assert all(run.count(kind="B") + run.events("capture") == 100 for run in result.runs)


def test_all_four_mechanisms_together(replicate):
    """A constant kernel, a constant breakage rate and linear growth give closed moment equations."""
    kernel, breakage, births, nucleus, growth = 1.0, 0.5, 0.8, 0.3, 0.4

    def slopes(_, m):
        return [
            -kernel * m[0] ** 2 / 2 + breakage * m[0] + births,
            growth * m[1] + births * nucleus,
            kernel * m[1] ** 2 - breakage * m[2] / 3 + 2 * growth * m[2] + births * nucleus**2,
        ]

    truth = integrate.solve_ivp(slopes, (0, 3), [1, 1, 1], t_eval=[1, 3], rtol=1e-9).y
    mechanisms = [
        pemc.Aggregation(kernel),
        pemc.Breakage(breakage),
        pemc.Nucleation(births, nucleus),
        pemc.Growth(lambda v: growth * v),
    ]
    result = replicate(MONOMERS, mechanisms, [1, 3], particles=5000)
    for order in range(3):
        assert_agrees(result.moment(order), truth[order], error_below=0.015)


def test_growth_speeds_up_a_kernel_that_depends_on_size(replicate):
    mechanisms = [pemc.Aggregation(kernels.additive(0.3)), pemc.Growth(lambda v: v)]
    result = replicate(MONOMERS, mechanisms, [2.0], particles=10_000)
    assert_agrees(result.moment(0), np.exp(-0.3 * np.expm1(2.0)), error_below=0.006, allowance=0.002)
    assert_volume_conserved(result, np.exp(2.0))


@pytest.mark.parametrize(
    ("start", "kernel", "time", "count", "second_moment", "error_below"),
    [
        (MONOMERS, kernels.brownian(), 100, 0.0046492, 416, 0.004),
        (MONOMERS, lambda u, v: u ** (2 / 3) + v ** (2 / 3), 100, 1.299e-4, 2.29e5, 0.025),
        ([pemc.monodisperse(1, 0.5), pemc.monodisperse(2, 0.25)], kernels.gravitational(), 0.4, 0.53673, 4.172, 0.015),
    ],
    ids=["brownian", "substrate", "gravitational"],
)
def test_published_second_moments(replicate, method, start, kernel, time, count, second_moment, error_below):
    result = replicate(start, pemc.Aggregation(kernel), [time], particles=45_000)
    assert_agrees(result.moment(0), count, error_below=error_below, allowance=0.003)
    assert_agrees(result.moment(2), second_moment, error_below=error_below, allowance=allowance(method, 0.005))
    assert_volume_conserved(result)


@FINITE
def test_the_last_two_particles_merge_after_an_exponential_time(replicate):
    """A particle that could merge with itself would double this rate."""
    result = replicate(MONOMERS, pemc.Aggregation(2.0), [1.0, 1e9], runs=300, particles=2, resample=False)
    merged = sum(run.events()[0] for run in result.runs)
    assert stats.binomtest(merged, 300, 1 - np.exp(-1)).pvalue > 1e-4
    assert all(run.volumes().tolist() == [2.0] for run in result.runs)


@pytest.mark.parametrize("method", ["tau", "hybrid"])
def test_a_fixed_leap_converges_as_it_shrinks(replicate):
    short, long = (replicate(MONOMERS, pemc.Aggregation(kernels.additive()), [1.0], f=f) for f in (20, 4000))
    assert_agrees(short.moment(2), np.exp(2), error_below=0.01, allowance=0.01)
    assert long.moment(2).mean < 0.9 * np.exp(2)
    assert_volume_conserved(long)


@pytest.mark.parametrize("method", ["hybrid"])
@pytest.mark.parametrize("fast", [True, False])
def test_the_user_can_choose_which_mechanisms_leap(replicate, fast):
    mechanisms = [pemc.Nucleation(2.0, 1.0, fast=fast), pemc.Aggregation(1.0, fast=not fast)]
    result = replicate(pemc.empty(), mechanisms, [1.0], particles=1000)
    assert_agrees(result.moment(0), 2 * np.tanh(1.0), error_below=0.012)
