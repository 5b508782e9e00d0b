"""Many solves in one process, each with another value of a Param: memory, and how often code is compiled."""

import argparse
import gc
import math
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import psutil
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from benchmarks.tables import print_table
from pyomo_acp import BlackBox, report
from pyomo_acp.expression import lowering


def algebraic() -> Any:
    """Rastrigin's function about (p, p, p)."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=0.5, mutable=True)
    m.x = pyo.Var(range(3), bounds=(-1, 2))
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 4 * m.p)
    m.cost = pyo.Objective(expr=m.p + sum((x - m.p) ** 2 + 1 - pyo.cos(3 * (x - m.p)) for x in m.x.values()))
    return m


def black_box() -> Any:
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=0.5, mutable=True)
    m.x = pyo.Var(bounds=(-1, 2))
    m.box = BlackBox(lambda x, p: {"cost": p - 1 + math.cosh(x - p)}, [m.x, m.p], ["cost"])
    m.cost = pyo.Objective(expr=m.box["cost"])
    return m


def dynamic() -> Any:
    """The best control is the constant p."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=0.5, mutable=True)
    m.time = ContinuousSet(bounds=(0, 1))
    m.u, m.x = pyo.Var(m.time, bounds=(-1, 2)), pyo.Var(m.time)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.balance = pyo.Constraint(m.time, rule=lambda m, t: m.dx[t] == m.p + (m.u[t] - m.p) ** 2 * (1 + m.x[t]))
    m.cost = pyo.Objective(expr=m.x[1])
    return m


# The least cost of each is p.
MODELS: dict[str, tuple[Callable[[], Any], dict[str, Any]]] = {
    "algebraic": (algebraic, {"max_evals": 300}),
    "search only": (algebraic, {"max_evals": 60_000, "patience": math.inf, "polish": False}),
    "black box": (black_box, {"max_evals": 16}),
    "dynamic": (dynamic, {"max_evals": 100, "stages": 2}),
}


def solve_at(model: Any, p: float, options: dict[str, Any]) -> float:
    model.p = p
    return report(pyo.SolverFactory("lares").solve(model, options={"seed": 1, **options})).objective


def sweep(name: str, solves: int) -> list[object]:
    build, options = MODELS[name]
    model, right, compiled, megabytes = build(), 0, list[None](), []
    compile_code = lowering.MachineCode.__init__

    def counted(*arguments: Any, **keywords: Any) -> None:
        compiled.append(None)
        compile_code(*arguments, **keywords)

    with mock.patch.object(lowering.MachineCode, "__init__", counted):
        for k in range(1, solves + 1):
            p = 0.1 + 0.8 * k / solves
            right += abs(solve_at(model, p, options) - p) < 1e-4
            if k == 1:
                started = time.process_time()
            if k in (solves // 10, solves // 2, solves):
                gc.collect()
                megabytes.append(f"{psutil.Process().memory_info().rss / 1e6:.1f}")
    milliseconds = 1000 * (time.process_time() - started) / (solves - 1)
    return [name, f"{right} of {solves}", len(compiled), f"{milliseconds:.0f}", *megabytes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solves", type=int, default=250, help="for each model; at least 10")
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    given = parser.parse_args()
    memory = [f"MB after {given.solves // share}" for share in (10, 2, 1)]
    header = ["Model", "Right", "Compilations", "CPU ms a solve", *memory]
    print_table("A parameter sweep", header, (sweep(name, given.solves) for name in given.models))


if __name__ == "__main__":
    main()
