"""Random small models, judged by enumeration and by SCIP: integers, Blocks, References, nested Disjuncts and logic."""

import argparse
import collections
import logging
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.gdp import Disjunct

from benchmarks.common import METHODS, solve
from benchmarks.enumerated import RIGHT, SUBOPTIMAL, WRONG, Instance
from benchmarks.tables import print_table

# More than any row can be violated by. Pyomo's own estimate is negative for a row that always holds, and in a nested
# Disjunct it is counted once for each level that is off, which cuts off feasible points.
_BIG_M = 1000
_ERROR = "error"
_PEER = "SCIP after `gdp.bigm`"


def _spell_out_domains(model: Any) -> None:
    """An .nl file knows only reals and integers, so a variable with listed values picks one by binaries."""
    model.picks, model.listings = pyo.VarList(domain=pyo.Binary), pyo.ConstraintList()
    for variable in list(model.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))):
        if not (variable.is_integer() or variable.is_continuous()):
            picks = {value: model.picks.add() for value in variable.domain}
            variable.domain, variable.bounds = pyo.Reals, (min(picks), max(picks))
            model.listings.add(sum(picks.values()) == 1)
            model.listings.add(variable == sum(value * pick for value, pick in picks.items()))


def _scip_optimum(model: Any, path: Path) -> float | None:
    """None if it is infeasible. It goes through a file, so that Pyomo's NL writer says what the model means."""
    import pyscipopt

    _spell_out_domains(model)
    model.spare = pyo.Var(bounds=(0, 1))  # the writer refuses a model whose variables are all fixed
    model.listings.add(model.spare >= 0)
    try:
        pyo.TransformationFactory("gdp.bigm").apply_to(model, bigM=_BIG_M)
        model.write(str(path))
    except InfeasibleConstraintException:
        return None
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    return float(scip.getObjVal()) if scip.getNSols() else None


def _outcome(solver: str, seed: int, path: Path) -> str:
    instance = Instance(seed)
    try:
        if solver == _PEER:
            return instance.judge_value(_scip_optimum(instance.model, path))
        return instance.judge(solve(solver, instance.model, seed=seed).feasible)
    except Exception as error:  # one model must not end a long run
        print(f"{solver}, model {seed}: {error!r}", file=sys.stderr)
        return _ERROR


def _row(solver: str, seeds: range, path: Path) -> list[object]:
    counts: collections.Counter[str] = collections.Counter()
    began = time.perf_counter()
    for seed in seeds:
        outcome = _outcome(solver, seed, path)
        counts[outcome] += 1
        if outcome not in (RIGHT, _ERROR):
            print(f"{solver}, model {seed}: {outcome}", file=sys.stderr)
    seconds = (time.perf_counter() - began) / len(seeds)
    name = solver if solver == _PEER else f"`{solver}`"
    return [name, *(counts[outcome] for outcome in (RIGHT, SUBOPTIMAL, *WRONG, _ERROR)), f"{seconds:.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.random_models", description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=1000, help="how many models")
    parser.add_argument("--first", type=int, default=0, help="the first model's seed")
    parser.add_argument("--solvers", nargs="*", default=["acp"], choices=["acp", *METHODS])
    parser.add_argument("--no-scip", action="store_true", help="judge by enumeration alone")
    arguments = parser.parse_args()
    if arguments.count < 1:
        parser.error("count must be at least 1")
    if not arguments.no_scip:
        import pyscipopt  # noqa: F401  # so that a missing peer stops the run, and is not counted as errors
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    seeds = range(arguments.first, arguments.first + arguments.count)
    feasible = sum(Instance(seed).optimum is not None for seed in seeds)
    solvers = [*arguments.solvers, *([] if arguments.no_scip else [_PEER])]
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            f"{len(seeds):,} random models, {feasible:,} feasible, against enumeration. Default options.",
            ["Solver", "Right", "Suboptimal", *(f"Wrong: {outcome}" for outcome in WRONG), "Errors", "Seconds each"],
            (_row(solver, seeds, Path(folder, "model.nl")) for solver in solvers),
        )


if __name__ == "__main__":
    main()
