"""What workers gain, and what workers and checkpoints cost."""

import argparse
import contextlib
import functools
import math
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

import pyomo_acp
from benchmarks.common import METHODS, print_table
from models import batch_plant, fed_batch_reactor, schwefel
from pyomo_acp.runtime.workers.pool import Workers

_SIZE = 6


def _rugged(x: dict[int, float]) -> dict[str, float]:
    return {"f": sum(value * value - 3 * math.cos(2 * value) + 0.3 * value for value in x.values())}


def _busy(loops: int, x: dict[int, float]) -> dict[str, float]:
    total = 0
    for k in range(loops):
        total += k
    return _rugged(x)


def _sleepy(seconds: float, x: dict[int, float]) -> dict[str, float]:
    time.sleep(seconds)
    return _rugged(x)


def _boxed(function: Callable[..., Any], size: int = _SIZE) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-5, 5), initialize=4.0)
    m.box = pyomo_acp.BlackBox(function, inputs=[m.x], outputs=["f"])
    m.objective = pyo.Objective(expr=m.box["f"])
    return m


def _solve(solver: str, build: Callable[[], Any], **options: Any) -> tuple[float, pyomo_acp.Report]:
    model, started = build(), time.perf_counter()
    results = pyo.SolverFactory(solver).solve(model, options={"seed": 0, "patience": math.inf} | options)
    return time.perf_counter() - started, pyomo_acp.report(results)


def _described(solver: str, options: dict[str, Any]) -> str:
    return ", ".join([f"`{solver}`", *(f"`{name}={value}`" for name, value in options.items() if name != "max_evals")])


def two_cores(repeats: int) -> None:
    busy, plant = (
        functools.partial(_boxed, functools.partial(_busy, 4_000_000)),
        functools.partial(batch_plant.build, 12),
    )
    plain = {"polish": False}
    cases: list[tuple[str, Callable[[], Any], str, dict[str, Any]]] = [
        ("Schwefel, 30 variables", schwefel.build, "lares", {**plain, "chains": 4, "max_evals": 5_000_000}),
        ("Schwefel, 30 variables", schwefel.build, "iga", {**plain, "local_search_period": 0, "max_evals": 4_000_000}),
        ("Batch plant 12x8", plant, "affeda", {**plain, "max_evals": 2_000_000}),
        ("Batch plant 12x8", plant, "pham", {**plain, "chains": 4, "max_evals": 4_000_000}),
        ("Batch plant 12x8", plant, "lares", {"chains": 4, "max_evals": 300_000}),
        ("Batch plant 12x8", plant, "iga", {"max_evals": 300_000}),
        ("Park-Ramirez", fed_batch_reactor.build, "lares", {"stages": 45, "chains": 4, "max_evals": 20_000}),
        ("Busy black box", busy, "affeda", {**plain, "max_evals": 120}),
        ("Busy black box", busy, "lares", {"chains": 4, "max_evals": 120}),
        ("Busy black box", busy, "iga", {"max_evals": 120}),
    ]
    rows = []
    for name, build, solver, options in cases:
        _solve(solver, build, **options | {"max_evals": options["max_evals"] // 10})
        runs = [[_solve(solver, build, workers=count, **options) for count in (1, 2)] for _ in range(repeats)]
        one, two = (min(seconds for seconds, _ in side) for side in zip(*runs, strict=True))
        is_same = len({(found.objective, found.evaluations) for pair in runs for _, found in pair}) == 1
        rows.append([name, _described(solver, options), f"{one:.1f}", f"{one / two:.2f}", "yes" if is_same else "no"])
    print_table("Two workers against one", ["Model", "Run", "Seconds on one", "Speed-up", "Same answer"], rows)


def four_workers(seconds: float = 0.1, calls: int = 400, size: int = 8) -> None:
    """The calls sleep, so this needs no four cores."""
    build, rows = functools.partial(_boxed, functools.partial(_sleepy, seconds), size), []
    for solver in (*METHODS, "acp"):
        _solve(solver, functools.partial(_boxed, _rugged, size), max_evals=calls)  # loads the kernels
        (one, first), (four, second) = (_solve(solver, build, workers=count, max_evals=calls) for count in (1, 4))
        is_same = (first.objective, first.evaluations) == (second.objective, second.evaluations)
        rows.append([f"`{solver}`", f"{one:.1f}", f"{one / four:.1f}", "yes" if is_same else "no"])
    title = f"Four workers against one: {calls} calls of {seconds:g} s, {size} inputs"
    print_table(title, ["Solver", "Seconds on one", "Speed-up", "Same answer"], rows)


@contextlib.contextmanager
def _cluster(count: int) -> Iterator[Any]:
    import dask
    import distributed

    # Left to watch themselves, 16 idle workers take one of two cores.
    quiet = {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "5s",
        "distributed.admin.system-monitor.gil.enabled": False,
    }
    with (
        dask.config.set(quiet),
        distributed.LocalCluster(
            n_workers=count, threads_per_worker=1, memory_limit=0, host="127.0.0.1", dashboard_address=None
        ) as nodes,
        distributed.Client(nodes) as client,
    ):
        client.run(lambda: __import__("benchmarks.parallel").__name__)
        yield client


def efficiency(client: Any, count: int, seconds: float) -> None:
    build, rows = functools.partial(_boxed, functools.partial(_sleepy, seconds)), []
    cases: list[tuple[str, dict[str, Any]]] = [
        ("affeda", {"polish": False, "population": 4 * count}),
        ("lares", {}),
        ("iga", {"chains": count}),
        ("iga", {}),
    ]
    for solver, options in cases:
        _solve(solver, functools.partial(_boxed, _rugged), max_evals=200, **options)  # loads the kernels
        taken, found = _solve(
            solver, build, workers=client, max_evals=(60 if options or solver != "iga" else 3) * count, **options
        )
        rows.append(
            [_described(solver, options), found.evaluations, f"{found.evaluations * seconds / count / taken:.0%}"]
        )
    print_table(f"{count} Dask workers, calls of {seconds:g} s", ["Run", "Calls", "Efficiency"], rows)


def _batch_seconds(workers: Workers, function: Callable[[], None], size: int) -> float:
    times = []
    for _ in range(7):
        started = time.perf_counter()
        for future in [workers.submit(function, name="nothing") for _ in range(size)]:
            future.result()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def overhead(client: Any, count: int) -> None:
    """Per call, the solver's own time and the dispatch both fall on one machine, whatever the workers."""
    build, rows = functools.partial(_boxed, _rugged), []
    runs = {
        "generations": _solve("affeda", build, max_evals=1000, polish=False),
        "chains": _solve("lares", build, max_evals=1000, chains=50),
    }
    own = {label: taken / found.evaluations for label, (taken, found) in runs.items()}
    for name, given in (("2 processes", 2), (f"{count} Dask workers", client)):
        with Workers(given) as workers:
            nothing = functools.partial(time.sleep, 0)
            single, many = (_batch_seconds(workers, nothing, size) for size in (1, 200))
        per_call = (many - single) / 199
        lost = [single + 1000 * (per_call + seconds) for seconds in own.values()]
        rows.append([name, f"{1e3 * single:.1f}", f"{1e3 * per_call:.2f}", *(f"{each:.1f}" for each in lost)])
    header = ["Workers", "A batch of one, ms", "Each further call, ms"]
    print_table("Overhead", [*header, *(f"Estimate for 1,000 calls in {label}, s" for label in own)], rows)


def saving(repeats: int) -> None:
    cases: list[tuple[str, Callable[[], Any], int]] = [
        ("Batch plant 12x8", functools.partial(batch_plant.build, 12), 1_000_000),
        ("Instant black box", functools.partial(_boxed, _rugged), 1500),
    ]
    rows = []
    for name, build, most in cases:
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{k}.acp") for k in range(repeats)]
            pairs = [
                [_solve("acp", build, max_evals=most, checkpoint=each)[0] for each in (None, path)] for path in paths
            ]
            without, saved = map(min, zip(*pairs, strict=True))
            rows.append([name, f"{most:,}", f"{saved / without:.2f}", f"{paths[0].stat().st_size / 1e6:.1f}"])
    print_table("Checkpoints", ["Model", "Evaluations", "Time, relative to none", "File, MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2, help="the best time of so many counts")
    parser.add_argument("--dask-workers", type=int, default=16)
    parser.add_argument("--call-seconds", type=float, default=1.0)
    parts = ["cores", "four", "dask", "saving"]
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    arguments = parser.parse_args()
    if "cores" in arguments.parts:
        two_cores(arguments.repeats)
    if "four" in arguments.parts:
        four_workers()
    if "dask" in arguments.parts:
        with _cluster(arguments.dask_workers) as client:
            efficiency(client, arguments.dask_workers, arguments.call_seconds)
            overhead(client, arguments.dask_workers)
    if "saving" in arguments.parts:
        saving(arguments.repeats)


if __name__ == "__main__":
    main()
