"""The weighted method and tau-PEMC against PySDM at equal error, on the additive kernel. Needs `pip install pysdm`.

The start is exponential in volume, as in the box of Shima et al. (2009). The error is the share of the
particles, or of their volume, that lies in the wrong bin, against Golovin's exact solution. Each code
climbs a ladder of sample sizes, and its CPU time on one thread is interpolated at the target error.
PySDM gets the best of its settings, and only its time stepping is timed.
"""

import functools
import importlib
import itertools
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

os.environ["NUMBA_NUM_THREADS"] = "1"  # read when numba is imported

import numpy as np
from scipy import integrate, special, stats

from benchmarks.tables import print_table

TIMES = (1.8, 5.4)  # in units of 1 / (b m1): Shima's 1200 s and 3600 s
TARGETS = {"number": 0.01, "volume": 0.03}
EDGES = np.geomspace(2.0**-10, 2.0**22, 33)
RUNS, SHORT_RUNS = 4, 16
SHORT_RUN = 0.05  # seconds
LONG_RUN = 0.75  # seconds; a ladder ends with the first rung that takes longer
MEAN_VOLUME, CONCENTRATION, BOX, B = 4 / 3 * math.pi * 30.531e-6**3, 2.0**23, 1e6, 1500.0

# From a sample size, a final time and a seed to CPU seconds, volumes and the concentration of each.
Solver = Callable[[int, float, int], tuple[float, np.ndarray, np.ndarray]]


def exact_bins(until: float, power: int) -> np.ndarray:
    root = math.sqrt(1 - math.exp(-until))

    def density(v: float) -> float:
        scaled_bessel = special.i1e(2 * v * root) * math.exp(-v * (1 - root) ** 2)
        return v ** (power - 1) * math.exp(-until) / root * scaled_bessel

    return np.array([integrate.quad(density, *limits)[0] for limits in itertools.pairwise(EDGES)])


def by_pemc(method: Any, particles: int, until: float, seed: int) -> tuple[float, np.ndarray, np.ndarray]:
    from pyomo_acp import pemc  # only now, so that PySDM compiles without our listener on numba

    start, merging = pemc.distributed(stats.expon()), pemc.Aggregation(pemc.kernels.additive())
    began = time.process_time()
    run = pemc.simulate(start, merging, [until], particles=particles, method=method, seed=seed)
    return time.process_time() - began, run.volumes(), run.weights() / run.box_volume[0]


def pysdm_solvers() -> Iterator[Solver]:
    def part(module: str, name: str) -> Any:
        return getattr(importlib.import_module(f"PySDM{module}"), name)

    backend = part(".backends", "CPU")()
    spectrum = part(".initialisation.spectra", "Exponential")(CONCENTRATION * BOX, MEAN_VOLUME)

    def solver(sampling: str, steps_per_time: int) -> Solver:
        def run(size: int, until: float, seed: int) -> tuple[float, np.ndarray, np.ndarray]:
            sampler = part(".initialisation.sampling.spectral_sampling", sampling)(spectrum)
            volumes, multiplicities = sampler.sample_deterministic(size)
            steps = round(until * steps_per_time)
            seconds = until / (B * CONCENTRATION * MEAN_VOLUME)
            backend.formulae.seed = seed + 1
            kernel = part(".dynamics.collisions.collision_kernels", "Golovin")(B)
            box = part("", "Particulator")(
                size,
                environment=part(".environments", "Box")(seconds / steps, BOX, backend=backend),
                attributes={"volume": volumes, "multiplicity": multiplicities},
                dynamics=[part(".dynamics", "Coalescence")(collision_kernel=kernel, adaptive=False)],
            )
            began = time.process_time()
            box.advance(steps)
            spent = time.process_time() - began
            volumes, multiplicities = (box.attributes[name].to_ndarray() for name in ("volume", "multiplicity"))
            return spent, volumes / MEAN_VOLUME, multiplicities / (CONCENTRATION * BOX)

        return run

    for sampling, steps in itertools.product(("ConstantMultiplicity", "Logarithmic"), (100, 30, 300, 10)):
        yield solver(sampling, steps)


def seconds_to_targets(solve: Solver, until: float, best: dict[str, float]) -> dict[str, float]:
    """Of this solver, or the ``best`` so far where that is less."""
    truths = {"number": exact_bins(until, 0), "volume": exact_bins(until, 1)}
    solve(4096, 0.1, 0)  # compiles
    reached = dict.fromkeys(TARGETS, math.inf)
    previous: dict[str, tuple[float, float]] = {}
    for size in 4 ** np.arange(4, 12):
        try:
            runs = [solve(int(size), until, seed) for seed in range(RUNS)]
            if runs[0][0] < SHORT_RUN:
                runs += [solve(int(size), until, seed) for seed in range(RUNS, SHORT_RUNS)]
        except RuntimeError as refusal:
            if "too wide for the sample" not in str(refusal):
                raise
            continue
        seconds = min(run[0] for run in runs)
        for power, (basis, truth) in enumerate(truths.items()):
            bins = [np.histogram(v, EDGES, weights=weights * v**power)[0] for _, v, weights in runs]
            error = np.abs(bins - truth).sum(axis=1).mean() / truth.sum() / 2
            point = (math.log(error), math.log(seconds))
            if error <= TARGETS[basis] and reached[basis] == math.inf:
                errors, costs = zip(point, previous.get(basis, point), strict=True)
                reached[basis] = math.exp(np.interp(math.log(TARGETS[basis]), errors, costs))
            previous[basis] = point
        if seconds > LONG_RUN or all(min(reached[basis], best[basis]) <= seconds for basis in TARGETS):
            break
    return {basis: min(reached[basis], best[basis]) for basis in TARGETS}


def rows() -> Iterator[list[str]]:
    never = dict.fromkeys(TARGETS, math.inf)
    theirs = dict.fromkeys(TIMES, never)
    for solve, until in itertools.product(pysdm_solvers(), TIMES):
        theirs[until] = seconds_to_targets(solve, until, theirs[until])
    for until in TIMES:
        ours, tau = (seconds_to_targets(functools.partial(by_pemc, name), until, never) for name in ("weighted", "tau"))
        for basis, target in TARGETS.items():
            seconds = theirs[until][basis]
            peer = [f"{seconds:.3f} s", f"{seconds / ours[basis]:.1f}"]
            if seconds == math.inf:
                peer = [f"not reached in {LONG_RUN} s", f"over {LONG_RUN / ours[basis]:.1f}"]
            yield [f"{until}", f"{target:.0%} by {basis}", f"{ours[basis]:.4f} s", *peer, f"{tau[basis]:.3f} s"]


if __name__ == "__main__":
    print_table("Time to an error", ["b m₁ t", "Error", "Weighted", "PySDM", "Speed-up", "tau-PEMC"], rows())
