"""Exact PEMC against acceptance-rejection (Garcia et al., 1987), both compiled, in CPU time.

The baseline runs twice: evaluating the kernel from the volumes, as a general code must, and tuned to
these kernels by keeping each particle's radius, so that a trial needs no root.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.tables import print_table
from pyomo_acp import pemc
from pyomo_acp.pemc.chance import below, exponential, uniform

RUNS = 4
SIZES = (10_000, 50_000, 250_000)


def substrate(r: Any, s: Any) -> Any:
    return r * r + s * s


def gravitational(r: Any, s: Any) -> Any:
    return (r + s) ** 2 * abs(r * r - s * s)


# The kernel of two radii, its bound given the largest radius, the start, the final time and the true m2.
CASES: dict[str, Any] = {
    "q+": (substrate, lambda r: 2 * r * r, {1.0: 1.0}, 100.0, 2.29e5),
    "gravitational": (gravitational, lambda r: 27 / 16 * r**4, {1.0: 0.5, 2.0: 0.25}, 0.4, 4.172),
    "gravitational, near its gel point": (gravitational, lambda r: 27 / 16 * r**4, {1.0: 0.5, 2.0: 0.25}, 0.6, 23.27),
}


def compile_rejection(kernel: Callable[..., Any], bound: Callable[..., Any], tuned: bool) -> Any:
    """A function that merges particles until a time, and returns the second moment."""
    rate, ceiling = numba.njit(kernel), numba.njit(bound)

    def run(volumes: np.ndarray, box: float, until: float, stream: np.ndarray) -> float:
        radii = np.cbrt(volumes)
        count, now, highest = len(volumes), 0.0, ceiling(radii.max())
        while True:
            wait = 2 * box / (count * (count - 1) * highest)
            while True:
                now += wait * exponential(stream)
                if now > until:
                    return (volumes[:count] ** 2).sum() / box
                one, other = below(stream, count), below(stream, count - 1)
                other += other >= one
                if tuned:
                    chance = rate(radii[one], radii[other])
                else:
                    chance = rate(volumes[one] ** (1 / 3), volumes[other] ** (1 / 3))
                if uniform(stream) * highest < chance:
                    break
            volumes[one] += volumes[other]
            radii[one] = volumes[one] ** (1 / 3)
            highest = max(highest, ceiling(radii[one]))
            count -= 1
            volumes[other], radii[other] = volumes[count], radii[count]
            if 2 * count <= len(volumes):
                volumes[count : 2 * count], radii[count : 2 * count] = volumes[:count], radii[:count]
                count, box = 2 * count, 2 * box

    return numba.njit(run)


def measure(run: Callable[[int, int], float], particles: int) -> tuple[float, str]:
    """The mean time of a run, and the second moment with its standard error."""
    run(1000, 0)  # compiles
    began = time.process_time()
    moments = [run(particles, seed) for seed in range(RUNS)]
    seconds = (time.process_time() - began) / RUNS
    return seconds, f"{np.mean(moments):.4g} +- {np.std(moments, ddof=1) / math.sqrt(RUNS):.2g}"


def row(name: str) -> list[str]:
    kernel, bound, start, until, truth = CASES[name]

    def by_pemc(particles: int, seed: int, method: Any = "exact") -> float:
        populations = [pemc.monodisperse(*each) for each in start.items()]
        merging = pemc.Aggregation(lambda u, v: kernel(np.cbrt(u), np.cbrt(v)))
        return (
            pemc.simulate(populations, merging, [until], particles=particles, method=method, seed=seed).moment(2).item()
        )

    def by_rejection(tuned: bool) -> Callable[[int, int], float]:
        compiled = compile_rejection(kernel, bound, tuned)

        def run(particles: int, seed: int) -> float:
            box = particles / sum(start.values())
            volumes = np.repeat(list(start), [round(box * each) for each in start.values()])
            return compiled(volumes, box, until, np.random.SeedSequence(seed).generate_state(1, np.uint64))

        return run

    plain, cells = by_rejection(tuned=False), [f"{name}, t = {until:g}"]
    for particles in SIZES:
        runs = (by_pemc, functools.partial(by_pemc, method="tau"), plain)
        (exact, tau, baseline), moments = zip(*(measure(run, particles) for run in runs), strict=True)
        cells.append(f"{baseline / exact:.1f} / {baseline / tau:.1f}")
    tuned, _ = measure(by_rejection(tuned=True), SIZES[-1])
    return [*cells, f"{tuned / exact:.1f} / {tuned / tau:.1f}", f"{' / '.join(moments)} ({truth:g})"]


if __name__ == "__main__":
    print_table(
        "The baseline's time over that of exact / tau PEMC",
        [
            *("Kernel", *(f"{size:,} particles" for size in SIZES), f"{SIZES[-1]:,}, tuned baseline"),
            "Second moment: exact / tau / baseline (true)",
        ],
        map(row, CASES),
    )
