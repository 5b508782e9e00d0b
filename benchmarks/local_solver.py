"""Large and discretised models beside one solve by the Ipopt executable, with four times its seconds."""

import argparse
import functools
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_acp
from benchmarks.common import print_table, solve, warm_up

_TIMES = 4


def column(trays: int = 32, steps: int = 52) -> pyo.ConcreteModel:
    """Move a binary column to a purer top product by its reflux ratio."""
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 50)), pyo.RangeSet(trays)
    m.reflux = pyo.Var(m.t, bounds=(1, 5), initialize=3)
    m.x, m.y = (pyo.Var(m.k, m.t, initialize=0.5) for _ in range(2))
    m.dx = DerivativeVar(m.x, wrt=m.t)
    feed, top, middle = 0.4, 0.2, trays // 2
    for k in m.k:
        m.x[k, 0].fix(0.93 - 0.86 * (k - 1) / (trays - 1))
    m.vapour = pyo.Constraint(m.k, m.t, rule=lambda m, k, t: m.y[k, t] == 1.6 * m.x[k, t] / (1 + 0.6 * m.x[k, t]))

    def balance(m: pyo.Block, k: int, t: float) -> Any:
        above, rising = m.reflux[t] * top, (m.reflux[t] + 1) * top
        inflow = rising * m.y[k + 1, t] if k < trays else 0
        inflow += (above + feed * (k > middle)) * m.x[k - 1, t] if k > 1 else 0
        liquid = rising if k == 1 else feed - top if k == trays else above + feed * (k >= middle)
        outflow = liquid * m.x[k, t] + (rising * m.y[k, t] if k > 1 else 0)
        return (0.5 if k in (1, trays) else 0.25) * m.dx[k, t] == inflow + 0.5 * feed * (k == middle) - outflow

    m.balance = pyo.Constraint(m.k, m.t, rule=balance)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=steps)
    m.miss = pyo.Objective(expr=sum(1000 * (m.x[1, t] - 0.95) ** 2 + (m.reflux[t] - 2) ** 2 for t in m.t))
    return m


def slab(cells: int = 40) -> pyo.ConcreteModel:
    """Heat a slab whose conductivity rises with temperature: a square PDE."""
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 0.2)), ContinuousSet(bounds=(0, 1))
    m.u, m.flux = pyo.Var(m.t, m.z, initialize=0), pyo.Var(m.t, m.z, initialize=0)
    m.rate, m.slope = DerivativeVar(m.u, wrt=m.t), DerivativeVar(m.u, wrt=m.z)
    m.fourier = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.flux[t, z] == (1 + 20 * m.u[t, z] ** 2) * m.slope[t, z])

    def balance(m: pyo.Block, t: float, z: float) -> Any:
        if not (t and z):
            return m.u[t, z] == float(z == 0)
        return m.rate[t, z] == cells * ((m.flux[t, m.z.next(z)] if z < 1 else 0) - m.flux[t, z])

    for axis in (m.z, m.t):
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=axis, nfe=cells)
    m.balance = pyo.Constraint(m.t, m.z, rule=balance)
    return m


def objective(model: Any) -> float:
    return sum(map(pyo.value, model.component_data_objects(pyo.Objective, active=True)))


def row(name: str, build: Callable[[], Any]) -> list[str]:
    model, began = build(), time.perf_counter()
    is_solved = pyo.check_optimal_termination(pyo.SolverFactory("ipopt").solve(model))
    seconds, theirs = time.perf_counter() - began, objective(model) if is_solved else math.nan
    local = solve("acp_ipopt", build())
    searched = solve("acp", build(), seed=0, time_limit=_TIMES * seconds)
    ours = f"{searched.objective:.8g}" if searched.feasible else "no feasible point"
    return [name, f"{model.nvariables():,}", f"{seconds:.2f}", f"{local.seconds / seconds:.1f}", f"{theirs:.8g}", ours]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="further models, as .nl files")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if not pyo.SolverFactory("ipopt").available(exception_flag=False):
        parser.error("this needs the ipopt executable on the PATH")
    warm_up(["acp", "acp_ipopt"])
    models: dict[str, Callable[[], Any]] = {"Column, discretised": column, "Slab, a PDE": slab}
    models |= {path.stem: functools.partial(pyomo_acp.read_nl, path) for path in arguments.files}
    titles = ["Model", "Variables", "Ipopt, s", "`acp_ipopt`, times that", "Ipopt's objective"]
    print_table(
        "The whole call of solve()",
        [*titles, f"`acp`, in {_TIMES} times Ipopt's seconds"],
        (row(name, build) for name, build in models.items()),
    )


if __name__ == "__main__":
    main()
