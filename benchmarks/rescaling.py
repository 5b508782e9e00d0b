"""Whether answers change when a row, a variable or the objective is multiplied by up to 1e9 either way.

SCIP gives the optimum of each model in its ordinary units. The Ipopt executable gets the rescaled one, as we do.
"""

import argparse
import collections
import logging
import math
import sys
from typing import Any

import pyomo.environ as pyo

from benchmarks.common import print_table
from benchmarks.rescalable import KINDS, Rescalable, Units

OUTCOMES = ("Right", "Another local optimum", "No answer", "Wrong")
_FEASIBLE = 1e-4  # in the ordinary units; a row that was scaled down is held to this share of its size
_GAP = 1e-4


def answer(case: Rescalable, units: Units, solver: Any, **keywords: Any) -> float:
    """The objective in ordinary units. Infinite unless the solver says `optimal`, and NaN if it is wrong to."""
    model = case.build(units)
    results = solver.solve(model, load_solutions=False, **keywords)
    if not pyo.check_optimal_termination(results):
        return math.inf
    model.solutions.load_from(results)
    point = case.point(model, units)
    return case.objective(point) if case.violation(point) <= _FEASIBLE else math.nan


def is_worse(objective: float, other: float) -> bool:
    return objective > other + _GAP * max(abs(other), 1.0)


def outcome(objective: float, best: float) -> str:
    if math.isnan(objective) or (best < math.inf and is_worse(best, objective)):
        return "Wrong"
    return "No answer" if objective == math.inf else OUTCOMES[is_worse(objective, best)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first model")
    parser.add_argument("--solver", default="acp")
    parser.add_argument("--patience", type=float, default=1.0)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    ours, scip, ipopt = map(pyo.SolverFactory, (arguments.solver, "scip_direct", "ipopt"))
    if not (ipopt.available(exception_flag=False) and scip.available(exception_flag=False)):
        parser.error("this needs pyscipopt, and the ipopt executable on the PATH")

    counts: collections.Counter[tuple[str, str, str]] = collections.Counter()
    for seed in range(arguments.first, arguments.first + arguments.models):
        case, kind = Rescalable(seed), KINDS[seed % len(KINDS)]
        units, options = case.units(kind), {"seed": seed, "patience": arguments.patience}
        best = answer(case, case.units(), scip, timelimit=2, options={"display/verblevel": 0, "limits/gap": 1e-6})
        found = {arguments.solver: answer(case, units, ours, options=options)}
        if not case.variables[0].is_integer:
            found["ipopt"] = answer(case, units, ipopt)
        if best == math.inf:  # SCIP has no proof, so the best that anyone has found stands in
            plain = answer(case, case.units(), ours, options=options)
            best = min(each for each in (plain, *found.values(), best) if not math.isnan(each))
        for name, objective in found.items():
            counts[name, kind, outcome(objective, best)] += 1
        is_behind = is_worse(found[arguments.solver], found.get("ipopt", math.inf))
        counts[arguments.solver, kind, "behind"] += is_behind
        if is_behind or outcome(found[arguments.solver], best) != "Right":
            print(f"model {seed}, {kind}: {found}, best {best}", file=sys.stderr)
    print_table(
        f"{arguments.models:,} models",
        ["Solver", "Rescaled", *OUTCOMES, "Worse than Ipopt"],
        (
            [name, kind, *(str(counts[name, kind, each]) for each in (*OUTCOMES, "behind"))]
            for name in (arguments.solver, "ipopt")
            for kind in KINDS
        ),
    )


if __name__ == "__main__":
    main()
