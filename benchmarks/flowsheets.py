"""IDAES units and flowsheets from their default values, with no initialisation, beside the IPOPT executable.

It needs ``idaes-pse``, ``idaes-examples`` and ``ipopt``.
"""

import argparse
import logging
import math
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

import pyomo_acp
from benchmarks.flowsheet_models import MODELS
from benchmarks.tables import print_table

_TOLERANCE = 1e-6  # of a row's largest term, or of 1


def _error(row: Any) -> float:
    """By Pyomo alone, so that one judge serves both solvers."""
    level = pyo.value(row.body, exception=False)
    if not isinstance(level, int | float) or math.isnan(level):
        return math.inf
    sides = row.expr.args
    terms = [term for side in sides for term in (side.args if isinstance(side, SumExpression) else [side])]
    return abs(level - row.ub) / max(1.0, *(abs(pyo.value(term)) for term in terms))


def _solve(model: Any, solver: str, options: dict[str, Any]) -> tuple[float | None, Any]:
    """The seconds, if the solver claims a solution and the rows hold there; and the results."""
    began = time.perf_counter()
    results = pyo.SolverFactory(solver).solve(model, options=options, load_solutions=False)
    seconds = time.perf_counter() - began
    if not pyo.check_optimal_termination(results):
        return None, results
    model.solutions.load_from(results)
    holds = max(map(_error, model.component_data_objects(pyo.Constraint, active=True))) <= _TOLERANCE
    return seconds if holds else None, results


def _rows(names: Sequence[str], seeds: int, limit: float) -> Iterator[list[object]]:
    totals = [0, 0]
    for name in names:
        model = MODELS[name]()
        starts = [(variable, variable.value) for variable in model.component_data_objects(pyo.Var)]
        size = sum(1 for _ in model.component_data_objects(pyo.Constraint, active=True))
        theirs, ending = _solve(model, "ipopt", {"max_cpu_time": limit})
        ours = []
        for seed in range(seeds):
            for variable, value in starts:
                variable.set_value(value, skip_validation=True)
            seconds, results = _solve(model, "acp", {"seed": seed, "time_limit": limit})
            ours += [] if seconds is None else [seconds]
        totals = [totals[0] + (theirs is not None), totals[1] + (len(ours) == seeds)]
        ipopt = ending.solver.termination_condition if theirs is None else f"{theirs:.2f}"
        found_by = pyomo_acp.report(results).history[-1].found_by
        yield [name, size, ipopt, f"{len(ours)} of {seeds}", f"{max(ours):.2f}" if ours else "", found_by]
    yield ["**Solved**", "", f"**{totals[0]} of {len(names)}**", f"**{totals[1]} of {len(names)}**", "", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS), metavar="NAME")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=60.0, help="the time limit of each solve")
    arguments = parser.parse_args()
    if not pyo.SolverFactory("ipopt").available(exception_flag=False):
        sys.exit("The ipopt executable is not on the PATH.")
    logging.disable(logging.WARNING)  # IDAES logs to the standard output
    _solve(MODELS["flash, ideal"](), "acp", {})  # loads the kernels
    header = ["Model", "Equations", "IPOPT, seconds", "`acp`, seeds", "`acp`, most seconds", "Found by"]
    rows = _rows(arguments.models, arguments.seeds, arguments.seconds)
    print_table("From the default values, in one call of `solve`", header, rows)


if __name__ == "__main__":
    main()
