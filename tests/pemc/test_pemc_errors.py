"""Bad input is refused by name, and a runaway ends with a message."""

import math

import numpy as np
import pytest
from scipy import stats

from pyomo_acp import pemc
from pyomo_acp.pemc import kernels

MONOMERS = pemc.monodisperse()
MERGING = pemc.Aggregation(1.0)
TWO_KINDS = [pemc.monodisperse(kind="A"), pemc.monodisperse(kind="B")]
all_methods = pytest.mark.parametrize("method", ["exact", "tau", "hybrid"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mechanisms": pemc.Aggregation(lambda u, v: -u * v)}, "kernel of 'aggregation' is -1 at volume 1, 1"),
        ({"mechanisms": pemc.Aggregation(lambda u, v: np.sqrt(-u * v))}, "kernel .* is nan"),
        ({"mechanisms": pemc.Aggregation(lambda u, v: u + 2 * v)}, "must be symmetric"),
        ({"mechanisms": pemc.Aggregation(lambda u, v: 1.0 if u + v < 60 else -1.0), "times": [50]}, "is -1"),
        ({"mechanisms": pemc.Breakage(lambda v: math.inf)}, "rate of 'breakage' is inf"),
        ({"mechanisms": pemc.Growth(lambda v: -v)}, "rate of Growth is -1"),
        ({"mechanisms": [pemc.Growth(1), pemc.Growth(2)]}, "two Growth"),
        ({"mechanisms": [pemc.Aggregation(1, name="x"), pemc.Breakage(1, name="x")]}, "the name 'x'"),
        ({"mechanisms": pemc.Breakage(1, kind="B")}, "kind of a Breakage must be one of 'particle'"),
        ({"mechanisms": pemc.Aggregation(1, fast=True)}, "fast .* use 'hybrid'"),
        ({"start": TWO_KINDS}, "several kinds .* between="),
        ({"start": pemc.empty()}, "start is empty and nothing nucleates"),
        ({"start": [MONOMERS, pemc.monodisperse(2, 1e-6)]}, "particles is too few .* at least 1000001"),
        ({"times": [2, 1]}, "times must increase, but 1 follows 2"),
        ({"times": [-1]}, "times must be finite and at least 0"),
        ({"times": [1, math.nan]}, "times must be finite"),
        ({"times": []}, "times must be a flat list"),
        ({"particles": 1}, "particles must be a whole number of at least 2"),
        ({"particles": 10**13}, "use fewer particles"),
        ({"method": "leap"}, "method must be one of 'exact', 'tau', 'hybrid'"),
        ({"f": 100}, "f is the size of a leap"),
        ({"f": 1e6, "method": "tau"}, "between 1 and particles"),
        ({"resolution": 10}, "resolution must be one of"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_values(arguments, message):
    with pytest.raises(ValueError, match=message):
        pemc.simulate(**{"start": MONOMERS, "mechanisms": MERGING, "times": [1], "seed": 1} | arguments)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: pemc.simulate([1.0, 2.0], MERGING, [1]), TypeError, "start must be made by monodisperse"),
        (lambda: pemc.simulate(MONOMERS, kernels.additive(), [1]), TypeError, "mechanisms must be made by"),
        (lambda: pemc.replicate(MONOMERS, MERGING, [1], runs=1), ValueError, "runs must be"),
        (lambda: pemc.Aggregation("brownian"), TypeError, "kernel, unless it is a function, must be a number"),
        (lambda: pemc.Aggregation(kernels.additive), TypeError, r"call it, as in kernels.additive\(1.0\)"),
        (lambda: pemc.Aggregation(-1), ValueError, "kernel"),
        (lambda: pemc.Aggregation(1, between="AB"), ValueError, "between must be two kinds"),
        (lambda: pemc.Breakage(1, fragments=[0.5, 0.6]), ValueError, "sum to 1"),
        (lambda: pemc.Breakage(1, fragments=[1.0]), ValueError, "two or more fractions"),
        (lambda: pemc.Nucleation(1, 0), ValueError, "volume must be finite and above 0"),
        (lambda: pemc.monodisperse(1, -1), ValueError, "concentration"),
        (lambda: pemc.distributed(stats.norm(1, 1)), ValueError, "sizes above 0"),
        (lambda: pemc.distributed(stats.lognorm), TypeError, "with its parameters"),
        (lambda: pemc.distributed([1, 2]), TypeError, r"use measured\(\)"),
        (lambda: pemc.measured([1, 2], weights=[1]), ValueError, "weights has 1 entries for 2 sizes"),
        (lambda: pemc.measured([1e200], diameters=True), ValueError, "sizes"),
    ],
)
def test_bad_parts(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda run: run.moment(1, kind="B"), "kind must be one of 'particle'"),
        (lambda run: run.moment(math.nan), "order must be"),
        (lambda run: run.total("binder"), "property must be one of"),
        (lambda run: run.events("breakage"), "mechanism must be one of 'aggregation'"),
        (lambda run: run.quantile(50), "the median is 0.5"),
        (lambda run: run.quantile(0.5, by="mass"), "by must be one of"),
        (lambda run: run.distribution(30), "edges must be two or more"),
        (lambda run: run.volumes(0.5), "index is a place in times"),
        (lambda run: run.volumes(1), "index is a place in times"),
    ],
)
def test_bad_questions(ask, message):
    run = pemc.simulate(MONOMERS, MERGING, [1], particles=100, seed=1)
    with pytest.raises(ValueError, match=message):
        ask(run)


def test_an_error_in_a_kernel_reaches_the_caller_from_a_thread():
    with pytest.raises(KeyError) as caught:
        pemc.replicate(MONOMERS, pemc.Aggregation(lambda u, v: {}["viscosity"]), [1], workers=2)
    assert "kernel of 'aggregation'" in caught.value.__notes__[0]


@all_methods
def test_gelation_is_reported_near_the_gel_time(method):
    with pytest.raises(pemc.RunawayError, match="gelation") as caught:
        pemc.simulate(MONOMERS, pemc.Aggregation(kernels.product()), [10], method=method, seed=1)
    assert 0.95 < caught.value.time < 1.45


@all_methods
def test_a_finite_system_may_gel(method):
    aggregation = pemc.Aggregation(kernels.product())
    run = pemc.simulate(MONOMERS, aggregation, [2, 100], method=method, resample=False, seed=1)
    assert run.volumes(0).max() == pytest.approx(7968, rel=0.04)  # the gel's share g solves 1 - g = exp(-2 g)
    assert run.volumes(1).tolist() == [10_000]


@all_methods
@pytest.mark.parametrize(
    ("mechanism", "options", "message"),
    [
        (pemc.Breakage(lambda v: 1 / v), {}, "runaway breakage"),
        (pemc.Breakage(1.0, fragments=[0.5, 0.5]), {"resample": False}, "runaway breakage"),
        (pemc.Growth(lambda v: v**2), {}, "runaway growth"),
        (pemc.Aggregation(1e305), {}, "too large to sum"),
        (pemc.Aggregation(1.0), {"max_events": 1000}, "raise max_events"),
    ],
)
def test_runaways_end(method, mechanism, options, message):
    with pytest.raises(pemc.RunawayError, match=message):
        pemc.simulate(MONOMERS, mechanism, [1000], method=method, seed=1, **options)


@all_methods
@pytest.mark.parametrize("rate", [0.0, 1e-320])
def test_a_vanishing_rate_leaves_the_particles_alone(method, rate):
    run = pemc.simulate(MONOMERS, pemc.Aggregation(rate), [1e9], method=method, seed=1)
    assert run.events() == 0
