"""Many solves in one process, each with another value of a Param: time beside Ipopt, memory, and compilations."""

import argparse
import functools
import gc
import math
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import psutil
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from benchmarks.local_solver import column, objective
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


def hock_schittkowski() -> Any:
    """Problem 71 of Hock and Schittkowski (1981), with p added to both right sides."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=0.5, mutable=True)
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25 + m.p)
    m.sphere = pyo.Constraint(expr=sum(each**2 for each in x.values()) == 40 + m.p)
    m.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    return m


def oscillator(steps: int) -> Any:
    """Bring van der Pol's oscillator to rest. Its damping and its first position depend on p."""
    m, step = pyo.ConcreteModel(), 5 / steps
    m.p = pyo.Param(initialize=0.5, mutable=True)
    m.x = x = pyo.Var(range(steps + 1), initialize=0)
    m.v = v = pyo.Var(range(steps + 1), bounds=(-0.4, None), initialize=0)
    m.u = u = pyo.Var(range(steps), bounds=(-1, 1), initialize=0)
    v[0].fix(0)
    m.first = pyo.Constraint(expr=x[0] == m.p + 0.3)
    m.position = pyo.Constraint(range(steps), rule=lambda m, k: x[k + 1] == x[k] + step * v[k])
    m.speed = pyo.Constraint(
        range(steps), rule=lambda m, k: v[k + 1] == v[k] + step * (m.p * (1 - x[k] ** 2) * v[k] - x[k] + u[k])
    )
    m.cost = pyo.Objective(expr=step * sum(x[k] ** 2 + v[k] ** 2 + u[k] ** 2 for k in range(steps)))
    return m


def column_with_a_set_point() -> Any:
    m = column()
    m.p = pyo.Param(initialize=0.5, mutable=True)
    m.miss.expr = sum(1000 * (m.x[1, t] - 0.9 - 0.1 * m.p) ** 2 + (m.reflux[t] - 2) ** 2 for t in m.t)
    return m


REPEATED: dict[str, Callable[[], Any]] = {
    "Hock-Schittkowski 71": hock_schittkowski,
    "Oscillator, 50 steps": functools.partial(oscillator, 50),
    "Oscillator, 500 steps": functools.partial(oscillator, 500),
    "Column, discretised": column_with_a_set_point,
}
_SAME_OBJECTIVE = 1e-6


def cpu_seconds() -> float:
    """Of this process and of its children that have ended."""
    if sys.platform == "win32":
        return time.perf_counter()
    import resource

    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


class Series:
    """One solver object on a model of its own."""

    def __init__(self, build: Callable[[], Any], name: str, **options: Any) -> None:
        self.model, self._solver = build(), pyo.SolverFactory(name, options=options)
        self.seconds: list[float] = []
        self.objectives: list[float] = []

    def solve(self, p: float) -> None:
        self.model.p = p
        began = cpu_seconds()
        results = self._solver.solve(self.model)
        self.seconds.append(cpu_seconds() - began)
        self.objectives.append(objective(self.model) if pyo.check_optimal_termination(results) else math.nan)

    @property
    def repeated(self) -> float:
        return statistics.median(self.seconds[1:])


def beside_ipopt(name: str, solves: int) -> list[object]:
    """The solvers take turns, and each starts from its own last answer."""
    build = REPEATED[name]
    theirs = Series(build, "ipopt")
    ours = [Series(build, "acp_ipopt"), Series(build, "acp_ipopt", tol=1e-8), Series(build, "acp_ipopt", seed=0)]
    for k in range(1 + solves):
        for series in (theirs, *ours):
            series.solve(0.5 + 0.3 * k / solves)
    same = sum(
        all(math.isclose(series.objectives[k], level, rel_tol=_SAME_OBJECTIVE) for series in ours)
        for k, level in enumerate(theirs.objectives[1:], 1)
    )
    milliseconds = (f"{1000 * series.repeated:.1f}" for series in (theirs, ours[0]))
    ratios = (f"{theirs.repeated / series.repeated:.1f}" for series in ours)
    return [name, f"{theirs.model.nvariables():,}", f"{same} of {solves}", *milliseconds, *ratios]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solves", type=int, default=250, help="for each model; at least 10")
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--ipopt", action="store_true", help="time repeated solves beside the ipopt executable instead")
    given = parser.parse_args()
    if given.ipopt:
        if not pyo.SolverFactory("ipopt").available(exception_flag=False):
            parser.error("this needs the ipopt executable on the PATH")
        header = ["Model", "Variables", "Same objective", "Ipopt, CPU ms", "`acp_ipopt`, CPU ms", "Times faster"]
        rows = (beside_ipopt(name, given.solves) for name in REPEATED)
        print_table("The median repeated call of solve()", [*header, "With `tol`", "With `seed`"], rows)
        return
    memory = [f"MB after {given.solves // share}" for share in (10, 2, 1)]
    header = ["Model", "Right", "Compilations", "CPU ms a solve", *memory]
    print_table("A parameter sweep", header, (sweep(name, given.solves) for name in given.models))


if __name__ == "__main__":
    main()
