"""What the weighted method adds to the others: wide distributions, rare kinds, and results that carry weights."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

from pyomo_acp import InputError, pemc
from pyomo_acp.pemc import kernels
from pyomo_acp.pemc.results import Snapshot

MONOMERS = pemc.monodisperse()


def simulate(start, mechanisms, times, **options):
    return pemc.simulate(start, mechanisms, times, **{"method": "weighted", "seed": 1} | options)


def test_a_few_large_drops_hold_the_volume():
    """Golovin's solution, when the volume lies in drops 100,000 times those at the start."""
    time, edges = 5.4, np.geomspace(2.0**-10, 2.0**22, 33)
    root = np.sqrt(1 - np.exp(-time))

    def volume_density(v):
        return np.exp(-time - v * (1 - root) ** 2) / root * special.i1e(2 * v * root)

    truth = [integrate.quad(volume_density, *limits)[0] for limits in itertools.pairwise(edges)]
    run = simulate(pemc.distributed(stats.expon()), pemc.Aggregation(kernels.additive()), [0, time])
    assert np.abs(run.distribution(edges, by="volume")[1] - truth).sum() / 2 < 0.02
    assert run.moment(0) == pytest.approx([1, np.exp(-time)], rel=0.02)
    assert run.moment(1)[1] == pytest.approx(run.moment(1)[0], rel=1e-12)
    assert run.moment(2) == pytest.approx([2, 2 * np.exp(2 * time)], rel=0.05)
    assert run.events(per_volume=True)[1] == pytest.approx(1 - np.exp(-time), rel=0.02)


def test_the_coarse_tail_of_a_wide_start_is_sampled():
    sizes = stats.lognorm(2.0)
    run = simulate(pemc.distributed(sizes, 3.0), [], [0])
    assert run.moment(1) == pytest.approx(3 * sizes.mean(), rel=0.005)
    assert run.quantile(0.5) == pytest.approx(1, rel=0.02)
    assert run.quantile(0.5, by="volume") == pytest.approx(np.exp(4), rel=0.02)


def test_a_kind_of_one_in_a_billion_is_captured_with_its_properties():
    start = [pemc.monodisperse(kind="A"), pemc.monodisperse(0.01, 1e-9, kind="B", properties={"dye": 2.0})]
    mechanisms = [pemc.Aggregation(1.0, between=("A", "A")), pemc.Aggregation(0.2, between=("B", "A"), into="A")]
    run = simulate(start, mechanisms, [4.0])
    assert run.moment(0, kind="B") == pytest.approx(1e-9 * 3 ** (-2 / 5), rel=0.01)
    assert run.total("dye", kind="B") == pytest.approx(2e-9 * 3 ** (-2 / 5), rel=0.01)


def test_two_kinds_make_a_third_until_one_is_used_up():
    start = [pemc.monodisperse(1, 2, kind="A"), pemc.monodisperse(3, 1, kind="B", properties={"binder": 0.5})]
    run = simulate(start, pemc.Aggregation(lambda u, v: v / (3 * u), between=("A", "B"), into="C"), [1, 1000])
    left = np.array([1 / (2 * np.e - 1), 0])
    for kind, truth in {"A": 1 + left, "B": left, "C": 1 - left}.items():
        assert run.moment(0, kind=kind) == pytest.approx(truth, abs=0.01)
    assert run.total("binder") == pytest.approx(0.5, rel=0.01)
    assert run.moment(1) == pytest.approx(5, rel=1e-12)
    assert set(run.volumes(kind="C")) == {4}


def test_granules_that_collect_fines_keep_their_number():
    """Each takes in a million fines, which come in bundles."""
    start = [pemc.monodisperse(kind="granule"), pemc.monodisperse(1e-6, 1e6, kind="fine", properties={"x": 1e-6})]
    run = simulate(start, pemc.Aggregation(1.0, between=("granule", "fine")), [2.0], particles=4000)
    assert run.moment(0, kind="granule") == pytest.approx(1, rel=0.02)
    assert run.moment(1, kind="fine") == pytest.approx(np.exp(-2), rel=0.03)
    assert run.total("x") == pytest.approx(1, rel=0.02)
    assert run.events() < 1e6


def test_breakage_balances_aggregation():
    """With these rates the steady distribution is exponential, with a mean volume of 1."""
    run = simulate(pemc.monodisperse(0.1, 10), [pemc.Aggregation(2.0), pemc.Breakage(lambda v: v)], [15.0])
    assert [run.moment(order)[0] for order in range(4)] == pytest.approx([1, 1, 2, 6], rel=0.03)


def test_a_run_goes_on_from_its_weights():
    merging = pemc.Aggregation(kernels.additive())
    first = simulate(MONOMERS, merging, [1.5])
    second = simulate(pemc.measured(first.volumes(), first.moment(0)[0], weights=first.weights()), merging, [1.5])
    assert second.moment(2) == pytest.approx(np.exp(6), rel=0.04)
    assert first.weights().sum() / first.box_volume == pytest.approx(first.moment(0))


def test_a_replicate_is_repeated_by_its_seed():
    arguments = MONOMERS, [pemc.Aggregation(1.0), pemc.Breakage(0.3, fragments=[0, 0.2, 0.3, 0.5])], [2.0]
    run = pemc.replicate(*arguments, runs=2, method="weighted", particles=300, seed=3).runs[1]
    np.testing.assert_array_equal(simulate(*arguments, particles=300, seed=run.seed).weights(), run.weights())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(run)).weights(), run.weights())


def test_a_result_saved_without_weights_has_equal_ones():
    snapshot = Snapshot(np.array([1.0, 3.0]), np.empty((0, 2)), np.array([0, 2]), 4.0, np.zeros(0), np.zeros(0))
    run = pemc.Run(np.array([1.0]), 0, ["particle"], [], [], [snapshot])
    assert (run.weights().tolist(), run.moment(1)) == ([1, 1], 1)


@pytest.mark.parametrize(
    ("mechanism", "options", "reason", "latest"),
    [
        (pemc.Aggregation(kernels.product()), {"resolution": 2}, "gelation", 1.2),
        (pemc.Breakage(lambda v: 1 / v), {"resolution": 2}, "breakage", 2),
        (pemc.Aggregation(1.0), {"max_events": 100}, "max_events", 2),
    ],
)
def test_a_runaway_is_stopped(mechanism, options, reason, latest):
    with pytest.raises(pemc.RunawayError, match=reason) as caught:
        simulate(MONOMERS, mechanism, [2.0], particles=500, **options)
    assert caught.value.time < latest


@pytest.mark.parametrize("options", [{"f": 10}, {"resample": False}])
def test_options_of_the_other_methods_are_refused(options):
    with pytest.raises(InputError, match=r"use (method=)?'tau'"):
        simulate(MONOMERS, pemc.Aggregation(1.0), [1.0], **options)
