"""The whole default solve of easy models, beside the solver that a user would otherwise call through Pyomo."""

import argparse
import contextlib
import functools
import logging
import math
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.common import Case, is_solved, library, print_table, solve, warm_up
from benchmarks.local_solver import column, objective
from models import cstr_train


def transport(size: int, fixed_cost: float = 0.0) -> pyo.ConcreteModel:
    """Ship from plants to markets. With a fixed cost for each plant it is a MILP."""
    random, m, plants, markets = np.random.default_rng(0), pyo.ConcreteModel(), range(size), range(2 * size)
    price, need = random.uniform(1, 10, (size, 2 * size)), random.uniform(5, 15, 2 * size)
    m.flow = pyo.Var(plants, markets, bounds=(0, None))
    m.is_open = pyo.Var(plants, bounds=(0, 1), domain=pyo.Binary if fixed_cost else pyo.Reals)
    m.supply = pyo.Constraint(plants, rule=lambda m, i: sum(m.flow[i, j] for j in markets) <= 70 * m.is_open[i])
    m.demand = pyo.Constraint(markets, rule=lambda m, j: sum(m.flow[i, j] for i in plants) >= need[j])
    m.cost = pyo.Objective(expr=sum(price[key] * m.flow[key] for key in m.flow) + fixed_cost * sum(m.is_open.values()))
    return m


def dispatch(size: int) -> pyo.ConcreteModel:
    """Share a load among units with convex costs."""
    m = pyo.ConcreteModel()
    m.duty = pyo.Var(range(size), bounds=(0, 5), initialize=1)
    m.total = pyo.Constraint(expr=sum(m.duty.values()) == 2 * size)
    m.cost = pyo.Objective(expr=sum((2 + math.sin(k)) * x**2 + pyo.exp(0.3 * x) for k, x in m.duty.items()))
    return m


def column_at_fixed_reflux() -> pyo.ConcreteModel:
    m = column(16, 20)
    m.reflux.fix(3)
    return m


MODELS: dict[str, tuple[Callable[[], Any], str]] = {
    "LP, 210 variables": (functools.partial(transport, 10), "highs"),
    "LP, 20,100 variables": (functools.partial(transport, 100), "highs"),
    "MILP, 820 variables": (functools.partial(transport, 20, 150.0), "highs"),
    "Convex NLP, 10 variables": (functools.partial(dispatch, 10), "ipopt"),
    "Convex NLP, 2,000 variables": (functools.partial(dispatch, 2000), "ipopt"),
    "Square, a discretised column": (column_at_fixed_reflux, "ipopt"),
    "Nonconvex NLP, three CSTRs": (functools.partial(cstr_train.build, 3), "ipopt"),
}


def _median(build: Callable[[], Any], call: Callable[[Any], object]) -> tuple[float, float]:
    """The median seconds of seven solves, and the objective."""
    times = []
    for model in (build() for _ in range(7)):
        began = time.perf_counter()
        call(model)
        times.append(time.perf_counter() - began)
    return statistics.median(times), objective(model)


def row(name: str, build: Callable[[], Any], peer: str) -> list[str]:
    stops = []
    theirs, their_value = _median(build, lambda model: pyo.SolverFactory(peer).solve(model))
    ours, value = _median(build, lambda model: stops.append(solve("acp", model, seed=0).stop))
    return [name, peer, f"{theirs:.3f}", f"{ours / theirs:.1f}", stops[-1], f"{their_value:.7g}", f"{value:.7g}"]


def _beside_ipopt(case: Case) -> tuple[float, bool, bool]:
    """Our seconds over IPOPT's, and whether each of the two has reached the best known value."""
    ours, theirs = case.build(), case.build()
    began = time.perf_counter()
    pyo.SolverFactory("acp").solve(ours, options={"seed": 0})
    between = time.perf_counter()
    with contextlib.suppress(ValueError):  # Pyomo raises where IPOPT has an error
        pyo.SolverFactory("ipopt").solve(theirs)
    ratio = (between - began) / (time.perf_counter() - between)
    return ratio, is_solved(case, ours), is_solved(case, theirs, by_scip=True)


def nonconvex(folder: Path) -> None:
    cases = [
        case
        for case in library(folder)
        if all(variable.is_continuous() for variable in case.build().component_data_objects(pyo.Var))
    ]
    ratios, ours, theirs = zip(*map(_beside_ipopt, cases), strict=True)
    quartiles = (f"{each:.1f}" for each in statistics.quantiles(ratios, n=4))
    print_table(
        "The whole call of solve(), as a multiple of IPOPT's",
        ["NLPs", "Solved by IPOPT", "Solved by `acp`", "Lower quartile", "Median", "Upper quartile", "Largest"],
        [[len(cases), sum(theirs), sum(ours), *quartiles, f"{max(ratios):.0f}"]],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="MINLPLib instances, of which those without integers run")
    folder = parser.parse_args().folder
    logging.disable(logging.ERROR)
    if not pyo.SolverFactory("ipopt").available(exception_flag=False):
        raise SystemExit("This needs the ipopt executable on the PATH.")
    warm_up(["acp"])
    if folder:
        nonconvex(folder)
        return
    print_table(
        "The whole call of solve(), median of seven",
        ["Model", "Peer", "Its seconds", "`acp`, times that", "`stop`", "Its objective", "Ours"],
        (row(name, *each) for name, each in MODELS.items()),
    )


if __name__ == "__main__":
    main()
