"""Starts, properties, kinds, the upkeep of the sample, and repeatability."""

import math
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from pyomo_acp import pemc
from pyomo_acp.pemc import kernels

METHODS = ["exact", "tau", "hybrid"]
MONOMERS = pemc.monodisperse()


def test_imports_neither_pyomo_nor_casadi():
    script = "import sys, pyomo_acp.pemc; print(sorted({'pyomo', 'casadi'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("kernel", "value"),
    [
        (kernels.constant, 1),
        (kernels.additive, 35),
        (kernels.product, 216),
        (kernels.brownian, 25 / 6),
        (kernels.shear, 125),
        (kernels.gravitational, 125),
    ],
)
def test_kernels_at_radii_2_and_3(kernel, value):
    assert kernel(2.0)(8.0, 27.0) == pytest.approx(2 * value)
    assert kernel()(27.0, 8.0) == pytest.approx(value)


@pytest.mark.parametrize(
    "kernel", [lambda u, v: max(u, v), lambda u, v: np.max([u, v]), lambda u, v: u if u > v else v]
)
def test_a_kernel_need_not_take_arrays(kernel):
    runs = [pemc.simulate(MONOMERS, pemc.Aggregation(each), [1], seed=1) for each in (kernel, np.maximum)]
    np.testing.assert_array_equal(runs[0].volumes(), runs[1].volumes())


def test_start_from_a_distribution_of_diameters():
    diameters = stats.lognorm(0.3, scale=1e-4)
    start = pemc.distributed(diameters, 1e9, diameters=True, contents={"water": 0.25})
    run = pemc.simulate(start, [], [0], particles=50_000, seed=1)
    assert run.moment(0) == pytest.approx(1e9)
    assert run.d32() == pytest.approx(diameters.moment(3) / diameters.moment(2), rel=2e-3)
    assert run.d43() == pytest.approx(diameters.moment(4) / diameters.moment(3), rel=2e-3)
    np.testing.assert_allclose(run.quantile([0.1, 0.9], diameters=True), [diameters.ppf([0.1, 0.9])], rtol=1e-3)
    median_by_volume = 1e-4 * math.exp(3 * 0.3**2)
    assert run.quantile(0.5, by="volume", diameters=True) == pytest.approx(median_by_volume, rel=2e-3)
    np.testing.assert_allclose(run.amounts("water"), 0.25 * run.volumes())


def test_start_from_measured_sizes():
    start = pemc.measured([5, 1, 2], 4.0, weights=[1, 2, 1], properties={"dye": [50, 10, 20]})
    run = pemc.simulate(start, [], [0, 1], particles=1000, seed=1)
    np.testing.assert_allclose(run.distribution([0, 1.5, 3, 6]), [[2, 1, 1]] * 2)
    np.testing.assert_allclose(run.distribution([0, 1.5, 3, 6], by="volume"), [[2, 2, 5]] * 2)
    np.testing.assert_allclose(run.amounts("dye"), 10 * run.volumes())


def test_statistics_of_no_particles():
    run = pemc.simulate(pemc.empty(), pemc.Nucleation(1.0, math.pi / 6), [0, 1], seed=1)
    np.testing.assert_allclose(run.d43(), [np.nan, 1])
    np.testing.assert_allclose(run.quantile(0.5, diameters=True), [np.nan, 1])
    assert run.moment(0)[0] == 0


def test_an_empty_start_takes_its_kinds_from_the_nuclei():
    nuclei = [pemc.Nucleation(1, 1, kind="particle"), pemc.Nucleation(3, 2, kind="dust")]
    run = pemc.simulate(pemc.empty(), nuclei, [1], seed=1)
    assert run.kinds == ("particle", "dust")
    assert run.moment(1, kind="dust") == pytest.approx(6, rel=0.05)
    assert run.events("nucleation 2") == run.count(kind="dust")


@pytest.mark.parametrize("method", METHODS)
def test_units_do_not_matter(method):
    volume, concentration = 2.0**-60, 2.0**40
    start = pemc.monodisperse(volume, concentration)
    aggregation = pemc.Aggregation(kernels.additive(1 / (volume * concentration)))
    small = pemc.simulate(start, aggregation, [1], method=method, seed=1)
    plain = pemc.simulate(MONOMERS, pemc.Aggregation(kernels.additive()), [1], method=method, seed=1)
    np.testing.assert_array_equal(small.volumes() / volume, plain.volumes())


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_kernel_mixes_components_binomially(method):
    start = [pemc.monodisperse(1, 0.3, properties={"drug": 1}), pemc.monodisperse(1, 0.7)]
    run = pemc.simulate(start, pemc.Aggregation(1.0), [6], method=method, particles=40_000, seed=1)
    observed = np.bincount(run.amounts("drug")[run.volumes() == 3].astype(int))
    np.testing.assert_allclose(observed / observed.sum(), stats.binom(3, 0.3).pmf(range(4)), atol=0.035)
    assert run.total("drug") == pytest.approx(0.3, rel=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_kernel_between_kinds_may_be_asymmetric(method):
    start = [pemc.monodisperse(4, 1, kind="A"), pemc.monodisperse(1, 1, kind="B")]
    pairing = pemc.Aggregation(lambda u, v: u / v, between=("A", "B"), into="AB")
    run = pemc.simulate(start, pairing, [0.5], method=method, particles=50_000, seed=1)
    assert run.moment(0, kind="A") == pytest.approx(1 / 3, rel=0.03)  # dN/dt = -4 N^2; 5 deviations
    assert set(run.volumes(kind="AB")) == {5.0}


def test_growth_and_nuclei_bring_their_own_properties():
    start = pemc.monodisperse(properties={"core": 1.0})
    mechanisms = [
        pemc.Growth(lambda v: v ** (2 / 3), contents={"shell": 1.0}),
        pemc.Nucleation(1.0, 0.1, properties={"core": 0.1}),
        pemc.Aggregation(1.0),
        pemc.Breakage(lambda v: 0.2 * v),
    ]
    run = pemc.simulate(start, mechanisms, [2], particles=2000, seed=1)
    np.testing.assert_allclose(run.amounts("core") + run.amounts("shell"), run.volumes(), rtol=1e-12)
    assert run.total("core") == pytest.approx(1.2, rel=0.02)


@pytest.mark.parametrize(
    "fragments", [[0.5, 0.3, 0.2], lambda rng, count: rng.dirichlet([2, 2, 2], count)], ids=["fixed", "drawn"]
)
def test_three_fragments(fragments):
    run = pemc.simulate(MONOMERS, pemc.Breakage(lambda v: v, fragments=fragments), [2], particles=40_000, seed=1)
    assert run.moment(0) == pytest.approx(5, rel=0.02)
    assert run.events(per_volume=True) == pytest.approx(2, rel=0.02)
    assert run.moment(1) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mechanism", [pemc.Aggregation(1.0), pemc.Breakage(lambda v: v)], ids=["fewer", "more"])
def test_the_sample_size_is_kept_up(method, mechanism):
    run = pemc.simulate(MONOMERS, mechanism, np.geomspace(0.1, 300, 12), method=method, particles=2000, seed=1)
    assert abs(math.log(run.moment(0)[-1])) > math.log(100)
    assert run.count().min() > 1000
    assert run.count().max() < 3 * 2000  # halving waits for a half that holds half of the volume


@pytest.mark.parametrize("seed", range(30))
def test_random_systems_account_for_every_particle_and_all_volume(seed):
    rng = np.random.default_rng(seed)
    start = [
        pemc.distributed(stats.lognorm(rng.uniform(0.1, 1.5)), kind="A", contents={"solid": 1}),
        pemc.distributed(stats.uniform(0.1, 5), rng.uniform(0.1, 2), kind="B", contents={"solid": 1}),
    ]
    kernel = rng.choice([kernels.constant, kernels.additive, kernels.brownian, kernels.shear])
    mechanisms = [
        pemc.Aggregation(kernel(rng.uniform(0, 0.3)), between=("A", "A"), name="merge"),
        pemc.Aggregation(lambda u, v: 0.1 * u, between=("B", "A"), into="A", name="coat"),
        pemc.Breakage(lambda v: 0.3 * v, kind="A", fragments=[0.6, 0.3, 0.1], name="split"),
        pemc.Nucleation(rng.uniform(0, 2), 0.01, kind="B", properties={"solid": 0.01}, name="birth"),
    ]
    options = {"method": METHODS[seed % 3], "resolution": 2 ** rng.integers(5), "resample": False}
    run = pemc.simulate(start, mechanisms, [0, 0.5, 2], particles=rng.integers(30, 6000), seed=seed, **options)
    made = run.events("birth") + 2 * run.events("split") - run.events("merge") - run.events("coat")
    np.testing.assert_array_equal(run.count(), run.count()[0] + made)
    born = 0.01 * run.events("birth", per_volume=True)
    np.testing.assert_allclose(run.moment(1), run.moment(1)[0] + born, rtol=1e-12)
    np.testing.assert_allclose(run.amounts("solid"), run.volumes(), rtol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_repeats_a_run(method):
    system = MONOMERS, [pemc.Aggregation(1.0), pemc.Breakage(lambda v: 0.1 * v)], [2]
    first, other = (pemc.simulate(*system, method=method) for _ in range(2))
    again = pemc.simulate(*system, method=method, seed=first.seed)
    np.testing.assert_array_equal(first.volumes(), again.volumes())
    assert first.moment(2) != other.moment(2)


def test_replicates_do_not_depend_on_threads():
    system = MONOMERS, pemc.Aggregation(kernels.brownian()), [1, 5]
    serial, threaded = (pemc.replicate(*system, runs=4, workers=count, seed=3) for count in (1, 2))
    moments = [run.moment(2) for run in serial.runs]
    np.testing.assert_array_equal(moments, [run.moment(2) for run in threaded.runs])
    np.testing.assert_array_equal(moments[2], pemc.simulate(*system, seed=serial.runs[2].seed).moment(2))
    np.testing.assert_allclose(threaded.moment(2).error, stats.sem(moments))


@pytest.mark.parametrize(
    ("rate", "volume"),
    [(lambda v: np.maximum(8 - v, 0), 8 - 7 * math.exp(-5)), (lambda v: np.maximum(v - 2, 0), 1)],
    ids=["up to a limit", "above a threshold"],
)
def test_growth_respects_a_rate_of_zero(rate, volume):
    run = pemc.simulate(MONOMERS, pemc.Growth(rate), [5, 1e6], particles=10, seed=1)
    np.testing.assert_allclose(run.moment(1), [volume, round(volume)], rtol=1e-12)


def test_only_the_named_kind_grows():
    start = [pemc.monodisperse(kind="A"), pemc.monodisperse(kind="B")]
    run = pemc.simulate(start, pemc.Growth(2.0, kind="B"), [3], particles=10, seed=1)
    np.testing.assert_allclose([run.volumes(kind="A"), run.volumes(kind="B")], [[1] * 5, [7] * 5])


def test_the_example_runs_and_milling_shrinks_the_granules():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "population_balance.py"))
    assert np.all(np.diff(example["d43"].mean) > 0)
    assert np.all(example["after"] < example["before"])
