"""Peak memory with a million particles, and CPU time against the number of events. Linux only."""

import multiprocessing
import resource
import time
from typing import Any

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


if __name__ == "__main__":
    in_new_process("tau")  # fills the cache of compiled code, since compiling takes memory of its own
    for name in METHODS:
        before, after = in_new_process(name)
        print(f"{name}: peak {after:.0f} MB, of which {before:.0f} MB with a thousand particles")
    for name in METHODS:
        nanoseconds_per_event(name, 0.1)
        costs = [nanoseconds_per_event(name, until) for until in (3, 30, 100)]
        print(f"{name}:", ", ".join(f"{events:,} events at {cost:.0f} ns" for events, cost in costs))
