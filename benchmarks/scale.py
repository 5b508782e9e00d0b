"""Set-up time, peak memory and the overrun of time_limit on a large sparse model. Linux only."""

import argparse
import math
import multiprocessing
import resource
import time

import pyomo.environ as pyo

from benchmarks.common import METHODS, print_table, solve, warm_up


def chain(size: int) -> pyo.ConcreteModel:
    """Nonconvex, with a row between each pair of neighbours. Every fourth row is an equality."""
    m = pyo.ConcreteModel(name="chain")
    m.x = pyo.Var(range(size), bounds=(-2, 2))

    def link(m: pyo.Block, i: int) -> object:
        return m.x[i] * m.x[i + 1] <= 1 if i % 4 else m.x[i + 1] == pyo.sin(m.x[i]) + 0.5

    m.links = pyo.Constraint(range(size - 1), rule=link)
    m.cost = pyo.Objective(expr=sum((x - math.sin(i)) ** 2 + pyo.cos(5 * x) for i, x in m.x.items()))
    return m


def row(solver: str, size: int, limit: float) -> list[str]:
    warm_up([solver])

    def timed(**options: object) -> tuple[float, bool, int]:
        model = chain(size)
        began = time.perf_counter()
        report = solve(solver, model, seed=0, **options)
        return time.perf_counter() - began, report.feasible, report.evaluations

    # Two evaluations need everything but the local solver: reading, reducing, checking and loading.
    set_up, _, _ = timed(max_evals=2, polish=False)
    seconds, is_feasible, evaluations = timed(time_limit=limit, patience=math.inf)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    return [
        *(f"{size:,}", f"{set_up:.2f}", f"{megabytes:.0f}", f"{seconds - limit:+.2f}"),
        *(f"{evaluations:,}", "yes" if is_feasible else "no"),
    ]


def in_new_process(solver: str, size: int, limit: float) -> list[str]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(row, (solver, size, limit))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solver", choices=("acp", *METHODS), default="acp")
    parser.add_argument("--sizes", nargs="+", type=int, default=(1000, 10_000, 100_000))
    parser.add_argument("--seconds", type=float, default=10.0)
    arguments = parser.parse_args()
    in_new_process(arguments.solver, 10, 0.1)  # fills the cache, since compiling takes memory of its own
    print_table(
        f"'{arguments.solver}' with time_limit={arguments.seconds:g}",
        ["Variables", "Set-up, s", "Peak memory, MB", "Overrun, s", "Evaluations", "Feasible"],
        (in_new_process(arguments.solver, size, arguments.seconds) for size in arguments.sizes),
    )


if __name__ == "__main__":
    main()
