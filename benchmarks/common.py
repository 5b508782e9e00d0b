"""What the solver benchmarks share: problems with known optima, solving, judging and tables."""

import csv
import functools
import logging
import math
import statistics
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import pyomo.environ as pyo

import pyomo_acp
from benchmarks.tables import print_table as print_table
from models import batch_plant, cstr_train, pump_network
from pyomo_acp.engine.presets import ONE_METHOD, PRESETS, Preset
from pyomo_acp.methods.blind import Blind
from pyomo_acp.methods.modes import Modes
from pyomo_acp.plugin.solver import Solver

METHODS = ("lares", "iga", "affeda", "pham")
BASELINE = "uniform"
FEASIBLE = 1e-6
# SCIP meets its presolved rows to 1e-6 of their size, which can be a few times that in the model's own rows.
FEASIBLE_FOR_SCIP = 1e-5
GAP = 1e-4

for _handler in logging.getLogger("pyomo").handlers:
    if isinstance(_handler, logging.StreamHandler):
        _handler.stream = sys.stderr  # standard output becomes the page


class Case(NamedTuple):
    name: str
    build: Callable[[], Any]
    best: float
    sign: int = 1  # -1 for a maximum

    def target(self, gap: float = GAP) -> float:
        """The gap is relative, except near zero."""
        return self.best + self.sign * gap * max(abs(self.best), 0.01)

    def is_reached(self, objective: float, gap: float = GAP) -> bool:
        return self.sign * objective <= self.sign * self.target(gap)


PLANT_3 = Case("Batch plant 3x2", functools.partial(batch_plant.build, 3), 38499.465)
PLANT_6 = Case("Batch plant 6x5", functools.partial(batch_plant.build, 6), 285506.508)
PLANT_12 = Case("Batch plant 12x8", functools.partial(batch_plant.build, 12), 1902734.13)
PUMPS = Case("Pump network", pump_network.build, 128893.741)
TANKS_3 = Case("Three CSTRs", functools.partial(cstr_train.build, 3), 0.548971, -1)
TANKS_10 = Case("Ten CSTRs", functools.partial(cstr_train.build, 10), 0.631399, -1)


def library(folder: Path) -> list[Case]:
    """The instances that ``reference.csv`` lists, with columns ``name``, ``sense`` and ``best_value``."""
    with open(folder / "reference.csv", newline="") as listing:
        return [
            Case(
                row["name"],
                functools.partial(pyomo_acp.read_nl, folder / f"{row['name']}.nl"),
                float(row["best_value"]),
                -1 if row["sense"] == "max" else 1,
            )
            for row in csv.DictReader(listing)
        ]


def solve(solver: str, model: Any, **options: Any) -> pyomo_acp.Report:
    if solver != BASELINE:
        return pyomo_acp.report(pyo.SolverFactory(solver).solve(model, options=options))
    with mock.patch.dict(PRESETS, {BASELINE: Preset(ONE_METHOD, (Modes.of(Blind),))}):  # not offered to users
        return pyomo_acp.report(Solver(BASELINE).solve(model, options=options))


def warm_up(solvers: Iterable[str]) -> None:
    """Load the compiled kernels and Ipopt, which a process does once."""
    for solver in solvers:
        for case in (PUMPS, TANKS_3):
            solve(solver, case.build(), seed=0, max_evals=5000)


def _excess(lower: float | None, level: float, upper: float | None, is_relative: bool) -> float:
    if not math.isfinite(level):
        return math.inf
    sides = [(bound, sign) for bound, sign in ((lower, -1), (upper, 1)) if bound is not None]
    return max(
        (sign * (level - bound) / (max(1.0, abs(level), abs(bound)) if is_relative else 1.0) for bound, sign in sides),
        default=0.0,
    )


def is_solved(case: Case, model: Any, by_scip: bool = False) -> bool:
    """Judged by Pyomo alone, from the values in the model. SCIP is held to what its own tolerance allows."""
    try:
        excesses = [
            _excess(row.lb, pyo.value(row.body), row.ub, by_scip)
            for row in model.component_data_objects(pyo.Constraint, active=True)
        ]
        for variable in model.component_data_objects(pyo.Var):
            if variable.value is not None:  # one that the model uses has a value, or pyo.value raises
                excesses.append(_excess(variable.lb, variable.value, variable.ub, by_scip))
                excesses.append(abs(variable.value - round(variable.value)) * variable.is_integer())
        objective = pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))
        return max(excesses, default=0.0) <= (FEASIBLE_FOR_SCIP if by_scip else FEASIBLE) and case.is_reached(objective)
    except (ArithmeticError, TypeError, ValueError):
        return False


def evaluations_to(case: Case, report: pyomo_acp.Report, gap: float = GAP) -> float:
    """When the run first had a feasible point within the gap. Infinite if it never did."""
    return next(
        (
            step.evaluations
            for step in report.history
            if step.violation <= FEASIBLE and case.is_reached(step.objective, gap)
        ),
        math.inf,
    )


def shifted_geometric_mean(values: Iterable[float], shift: float) -> float:
    return statistics.geometric_mean(value + shift for value in values) - shift
