"""Pareto fronts beside pymoo's NSGA-II, and beside epsilon-constraint loops over IPOPT, SCIP and our own solver."""

import argparse
import functools
import logging
import os
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_acp
from benchmarks import pareto_peers as peers
from benchmarks.common import print_table, warm_up
from models import trade_offs

POINTS = 20
_REFERENCE = 1.1  # of the hypervolume, in ranges of the objectives
_AT_THE_END = 1e-4  # of a range
_HURRY = 0.1  # of the time of NSGA-II: the time limit of our second set of runs
_TIMED_SHARES = (0.3, 0.7)  # of the first objective's range: the limits of the separate solves that are timed


class Case(NamedTuple):
    build: Callable[[], Any]
    for_nsga2: Callable[[], Any]
    options: dict[str, Any] = {}  # noqa: RUF012


CASES = {
    "Batch plant 6x5": Case(trade_offs.plant, peers.plant),
    "Pump network": Case(trade_offs.pumps, peers.pumps),
    "Fed-batch reactor": Case(trade_offs.reactor, peers.reactor, {"stages": peers.STAGES}),
    **{f"ZDT{n}": Case(functools.partial(trade_offs.zdt, n), functools.partial(peers.zdt, n)) for n in (1, 2, 3, 4, 6)},
}


class Run(NamedTuple):
    values: np.ndarray  # minimised, by point
    seconds: float


def timed(function: Callable[..., np.ndarray], *arguments: Any) -> Run:
    """In CPU time, with that of the processes that it starts."""
    before = sum(os.times()[:4])
    return Run(function(*arguments), sum(os.times()[:4]) - before)


def hypervolume(values: np.ndarray) -> float:
    """The largest area that ``POINTS`` of the normalised points dominate."""
    values = values[(values < _REFERENCE).all(axis=1)]
    first, height = values[np.argsort(values[:, 0])].T * [[1], [-1]] + [[0], [_REFERENCE]]
    best = (_REFERENCE - first) * height  # by the leftmost point, with ever more points to its right
    widths = first - first[:, None]
    for _ in range(POINTS - 1):
        best = np.maximum(best, np.where(widths > 0, widths * height[:, None] + best, 0.0).max(axis=1, initial=0.0))
    return float(best.max(initial=0.0))


def normaliser(values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Map the best front among the values to the unit square."""
    ideal = values.min(axis=0)
    is_end = values <= ideal + _AT_THE_END * np.ptp(values, axis=0)
    nadir = np.array([values[is_end[:, 1 - k], k].min() for k in (0, 1)])
    return lambda points: (points - ideal) / (nadir - ideal)


def ours(model: Any, options: dict[str, Any]) -> np.ndarray:
    front = pyomo_acp.pareto(model, points=POINTS, options=options)
    values = np.reshape([design.objectives for design in front], (-1, 2))
    return values * [1 if sense == "minimise" else -1 for sense in front.senses]


def separate_solves(case: Case, front: np.ndarray) -> float:
    """The seconds of ``POINTS`` solves with a limit on the first objective, from those of a few."""
    seconds = []
    for share in _TIMED_SHARES:
        m = case.build()
        first, _ = m.component_data_objects(pyo.Objective)
        first.deactivate()
        m.limited = pyo.Constraint(
            expr=int(first.sense) * first.expr <= front[:, 0].min() + share * np.ptp(front[:, 0])
        )
        solve = functools.partial(pyo.SolverFactory("acp").solve, options={"seed": 1, **case.options})
        seconds.append(timed(solve, m).seconds)
    return POINTS * statistics.mean(seconds)


def measure(case: Case, seeds: int) -> tuple[list[str], list[str]]:
    """The cells of the hypervolumes, and those of the times."""
    own = [timed(ours, case.build(), {"seed": seed, **case.options}) for seed in range(1, seeds + 1)]
    model = case.build()
    if case.options:
        peers.discretise(model)
    genetic = timed(peers.nsga2, case.for_nsga2(), 1)
    others = [
        genetic,
        timed(peers.EpsilonLoop(model, peers.by_ipopt).run, POINTS),
        None if case.options else timed(peers.EpsilonLoop(case.build(), peers.by_scip).run, POINTS),
    ]
    normalised = normaliser(np.vstack([run.values for run in (*own, *others) if run]))
    limit = {"time_limit": _HURRY * genetic.seconds, **case.options}
    hurried = [ours(case.build(), {"seed": seed, **limit}) for seed in range(1, seeds + 1)]
    volumes = [min(hypervolume(normalised(each)) for each in fronts) for fronts in ([r.values for r in own], hurried)]
    volumes += [hypervolume(normalised(run.values)) for run in others if run]
    seconds, separate = statistics.median(run.seconds for run in own), separate_solves(case, own[0].values)
    times = [f"{seconds:.1f}", *(f"{run.seconds:.1f}" if run else "-" for run in others), f"{separate:.1f}"]
    shares = [f"{volume / max(volumes):.2%}" for volume in volumes] + ["-"] * (others[-1] is None)
    return shares, [*times, f"{seconds / genetic.seconds:.2f}", f"{seconds / separate:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="of our own runs")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), metavar="MODEL")
    arguments = parser.parse_args()
    logging.getLogger("pyomo").setLevel(logging.CRITICAL)
    warm_up(["acp"])
    pyomo_acp.pareto(trade_offs.reactor(), options={"stages": 3, "max_evals": 2000})
    rows = {name: measure(CASES[name], arguments.seeds) for name in arguments.only}
    solvers = ["`pareto`", "NSGA-II", "IPOPT loop", "SCIP loop"]
    title = f"Hypervolume of {POINTS} points, as a share of the best. Ours is the worst of {arguments.seeds} seeds."
    header = ["model", solvers[0], f"`pareto` in {_HURRY:.0%} of NSGA-II's time", *solvers[1:]]
    print_table(title, header, ([name, *cells[0]] for name, cells in rows.items()))
    header = ["model", *solvers, f"{POINTS} `acp` solves", "`pareto` / NSGA-II", f"`pareto` / {POINTS} solves"]
    print_table("CPU seconds. Ours is the median.", header, ([name, *cells[1]] for name, cells in rows.items()))


if __name__ == "__main__":
    main()
