"""Peak memory with a million particles, and CPU time against the number of events. Linux only."""

import multiprocessing
import resource
import time
from typing import Any

from benchmarks.tables import print_table
from pyomo_acp import pemc

METHODS: Any = ("exact", "tau", "hybrid")


def simulate(method: Any, particles: int, until: float) -> pemc.Run:
    merging = pemc.Aggregation(pemc.kernels.brownian())
    return pemc.simulate(pemc.monodisperse(), merging, [until], particles=particles, method=method, seed=1)


def peak_megabytes(method: str) -> tuple[float, float]:
    """Of this process, after a tiny run and after a large one."""
    peaks = []
    for particles in (1000, 1_000_000):
        simulate(method, particles, 100)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6)
    return peaks[0], peaks[1]


def in_new_process(method: str) -> tuple[float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(peak_megabytes, (method,))


def nanoseconds_per_event(method: Any, until: float) -> tuple[int, float]:
    """Breakage balances aggregation here, so a longer run differs only in its number of events."""
    mechanisms: Any = [pemc.Aggregation(1.0), pemc.Breakage(lambda v: 0.5 * v)]
    began = time.process_time()
    run = pemc.simulate(pemc.monodisperse(), mechanisms, [until], particles=100_000, method=method, seed=1)
    events = run.events().item()
    return events, (time.process_time() - began) / events * 1e9


def row(method: str) -> list[str]:
    before, after = in_new_process(method)
    nanoseconds_per_event(method, 0.1)
    costs = (nanoseconds_per_event(method, until) for until in (3, 30, 100))
    return [method, f"{before:.0f}", f"{after:.0f}", *(f"{cost:.0f} ({events / 1e6:.1f})" for events, cost in costs)]


if __name__ == "__main__":
    in_new_process("tau")  # fills the cache of compiled code, since compiling takes memory of its own
    print_table(
        "Peak memory of the process, and nanoseconds per event (millions of events)",
        ["Method", "MB, 1,000 particles", "MB, 1,000,000", "Short run", "Longer", "Longest"],
        map(row, METHODS),
    )
