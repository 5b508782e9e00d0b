"""The tau and hybrid methods against the exact one: CPU time, and bias against the true value."""

import time
from typing import Any

import numpy as np

from benchmarks.tables import print_table
from pyomo_acp import pemc
from pyomo_acp.pemc import kernels

RUNS = {10_000: 100, 100_000: 20, 1_000_000: 5}
MONOMERS = pemc.monodisperse()


def second_moment(run: pemc.Run) -> float:
    return run.moment(2).item()


# The start, the mechanisms, the final time, a quantity and its true value.
CASES: dict[str, Any] = {
    "additive": (MONOMERS, pemc.Aggregation(kernels.additive()), 2, second_moment, np.exp(4)),
    "Brownian": (MONOMERS, pemc.Aggregation(kernels.brownian()), 100, second_moment, 415.47),
    "q+": (MONOMERS, pemc.Aggregation(lambda u, v: u ** (2 / 3) + v ** (2 / 3)), 100, second_moment, 2.29e5),
    "gravitational": (
        [pemc.monodisperse(1, 0.5), pemc.monodisperse(2, 0.25)],
        pemc.Aggregation(kernels.gravitational()),
        0.4,
        second_moment,
        4.172,
    ),
    "rare capture": (
        [pemc.monodisperse(1, 1, kind="A"), pemc.monodisperse(0.01, 0.001, kind="B")],
        [pemc.Aggregation(1.0, between=("A", "A")), pemc.Aggregation(0.01, between=("A", "B"))],
        100,
        lambda run: run.moment(0, kind="B").item(),
        0.001 * 51**-0.02,
    ),
    "breakage": (MONOMERS, pemc.Breakage(lambda v: v), 10, second_moment, (9 + np.exp(-10)) / 50),
}


def compare(name: str, particles: int) -> tuple[str, str, str]:
    """The speed-ups, the time of the exact method, and the biases."""
    start, mechanisms, until, quantity, truth = CASES[name]
    methods: dict[Any, list[tuple[float, float]]] = {"exact": [], "tau": [], "hybrid": []}
    for seed in range(RUNS[particles]):
        for place, (method, results) in enumerate(methods.items()):  # in turn, so all meet the same load
            began = time.process_time()
            run = pemc.simulate(start, mechanisms, [until], particles=particles, method=method, seed=3 * seed + place)
            results.append((time.process_time() - began, quantity(run) / truth - 1))
    # The median leaves out a first run that compiles.
    exact, tau, hybrid = (np.median(results, axis=0)[0] for results in methods.values())
    misses = [100 * np.transpose(methods[method])[1] for method in ("tau", "hybrid")]
    biases = (f"{each.mean():z.1f} +- {each.std(ddof=1) / np.sqrt(len(each)):.1f}" for each in misses)
    return f"{exact / tau:.1f} / {exact / hybrid:.1f}", f"{exact:.2f} s", " / ".join(biases)


def row(name: str) -> list[str]:
    *smaller, largest = (compare(name, particles) for particles in RUNS)
    return [name, *(speed_ups for speed_ups, _, _ in smaller), *largest]


if __name__ == "__main__":
    print_table(
        "Speed-ups over the exact method, tau / hybrid",
        ["Case", *(f"{size:,} particles" for size in RUNS), f"Exact method, {max(RUNS):,}", "Bias in %, tau / hybrid"],
        map(row, CASES),
    )
