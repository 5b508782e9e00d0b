"""Record seeded runs on models of every kind, or compare them with a record: a refactoring must change none.

A run is its status, its counts and each improvement's evaluations, objective and finder. The record belongs to one
machine and one set of libraries, since the last digits differ between those.
"""

import argparse
import functools
import json
import logging
import math
import random
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

import pyomo_acp
from benchmarks import hidden_models
from benchmarks.enumerated import Instance
from benchmarks.rescalable import Rescalable
from models import (
    bang_bang,
    batch_plant,
    batch_reactor,
    capacity_expansion,
    cstr_train,
    pump_network,
    schwefel,
    taguchi_cstr,
    three_sat,
    uncertain_fed_batch,
    van_der_pol,
)


def _discretised() -> Any:
    model = batch_reactor.build()
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=6, ncp=2)
    return model


def _rescaled(seed: int) -> Any:
    case = Rescalable(seed)
    return case.build(case.units("all"))


def _kinked() -> Any:
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(-5, 5))
    m.cost = pyo.Objective(expr=abs(m.x - 1.5) + abs(m.y - m.x) + pyo.floor(m.y))
    return m


def _noisy() -> Any:
    def measure(x: float, y: float, seed: int) -> dict[str, float]:
        return {"f": (x - 1) ** 2 + y**2, "g": x + y + random.Random(seed).gauss(0, 0.02)}

    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-3, 3)), pyo.Var(bounds=(-2, 2))
    m.box = pyomo_acp.BlackBox(measure, inputs=[m.x, m.y], outputs=["f", "g"], noisy=True)
    m.limit, m.cost = pyo.Constraint(expr=m.box["g"] <= 0.5), pyo.Objective(expr=m.box["f"])
    return m


def _simulated_into_a_box() -> Any:
    m = van_der_pol.build()
    objective = next(m.component_data_objects(pyo.Objective))
    m.price = pyo.ExternalFunction(lambda cost: math.log(1 + cost**2))
    objective.expr = m.price(objective.expr)
    return m


def _disjunctive(seed: int) -> Any:
    return Instance(seed).model


_with = functools.partial
RUNS: dict[str, tuple[str, Callable[[], Any], dict[str, Any]]] = {
    "small plant": ("acp", _with(batch_plant.build, 3), {"patience": 0.3}),
    "plant": ("acp", _with(batch_plant.build, 6), {"max_evals": 40_000}),
    "plant in chains": ("lares", _with(batch_plant.build, 6), {"max_evals": 30_000, "chains": 3}),
    "plant, one solve": ("acp_ipopt", _with(batch_plant.build, 6), {}),
    "plant as published": ("iga", batch_plant.build, {"max_evals": 20_000, "polish": False, "reduce": False}),
    "pumps": ("iga", pump_network.build, {"max_evals": 60_000}),
    "pumps to a target": ("affeda", pump_network.build, {"target": 128_900, "max_evals": 200_000}),
    "tanks": ("pham", _with(cstr_train.build, 3), {"patience": 0.2}),
    "rugged": ("acp", _with(schwefel.build, 8), {"max_evals": 60_000}),
    "rugged as published": ("pham", _with(schwefel.build, 5), {"max_evals": 20_000, "polish": False}),
    "logic": ("lares", _with(three_sat.build, 40, 150), {"max_evals": 20_000}),
    "kinks": ("affeda", _kinked, {"patience": 0.05}),
    "disjunctions 1": ("acp", _with(_disjunctive, 3), {"patience": 0.2}),
    "disjunctions 2": ("pham", _with(_disjunctive, 11), {"patience": 0.2}),
    "disjunctions 3": ("acp", _with(_disjunctive, 25), {"patience": 0.2, "workers": 2}),
    "rescaled 1": ("acp", _with(_rescaled, 151), {"patience": 0.1}),
    "rescaled 2": ("lares", _with(_rescaled, 7), {"patience": 0.1}),
    "control": ("pham", van_der_pol.build, {"max_evals": 4000, "stages": 6, "chains": 2}),
    "control by all": ("acp", batch_reactor.build, {"max_evals": 3000, "stages": 5}),
    "control, one solve": ("acp_ipopt", van_der_pol.build, {"stages": 6}),
    "adaptive control": ("lares", van_der_pol.build, {"max_evals": 2500, "stages": 2, "profile": "adaptive"}),
    "bang-bang": ("iga", bang_bang.build, {"max_evals": 1500, "stages": 6, "polish": False}),
    "discretised": ("iga", _discretised, {"max_evals": 3000}),
    "hidden beam": ("acp", hidden_models.BEAM.build, {"max_evals": 150}),
    "hidden gearbox": ("lares", hidden_models.GEARBOX.build, {"max_evals": 120}),
    "hidden pumps in chains": ("iga", hidden_models.PUMPS.build, {"max_evals": 100, "chains": 2}),
    "hidden spring": ("affeda", hidden_models.SPRING.build, {"max_evals": 250, "polish": False}),
    "hidden spring, one solve": ("acp_ipopt", hidden_models.SPRING.build, {}),
    "hidden tanks": ("pham", hidden_models.TANKS.build, {"patience": 0.05}),
    "noise": ("iga", _noisy, {"max_evals": 200}),
    "simulation and box": ("lares", _simulated_into_a_box, {"max_evals": 60, "stages": 3}),
    "bonus": ("bonus", taguchi_cstr.build, {"statistic": "variance", "check_samples": 200}),
    "bonus as published": ("bonus", capacity_expansion.build, {"polish": False, "reduce": False}),
    "averages": ("iga", capacity_expansion.build, {"samples": 20, "max_evals": 6000, "check_samples": 200}),
    "uncertain control": ("lares", uncertain_fed_batch.build, {"samples": 4, "max_evals": 400, "stages": 3}),
}


def course(name: str) -> dict[str, Any]:
    solver, build, options = RUNS[name]
    results = pyo.SolverFactory(solver).solve(build(), options={"seed": 1} | options, load_solutions=False)
    report = pyomo_acp.report(results)
    found = {
        "ending": [str(results.solver.termination_condition), str(results.solver.status), results.solver.message],
        "counts": [report.stop, report.evaluations, report.local_solves, report.failures, report.statistics],
        "pool": [entry.objective for entry in report.pool],
        "history": [[step.evaluations, step.objective, step.found_by] for step in report.history],
    }
    return json.loads(json.dumps(found, default=int))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", type=Path, help="a JSON file; written if it does not exist, and else compared with")
    parser.add_argument("--only", nargs="+", choices=RUNS, default=RUNS, metavar="NAME")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if not arguments.record.exists():
        arguments.record.write_text(json.dumps({name: course(name) for name in arguments.only}), encoding="utf-8")
        return 0
    recorded, changed = json.loads(arguments.record.read_text(encoding="utf-8")), 0
    for name in arguments.only:
        parts = [part for part, found in course(name).items() if found != recorded[name][part]]
        changed += bool(parts)
        if parts:
            print(f"{name}: changed in {', '.join(parts)}", flush=True)
    print(f"{len(arguments.only) - changed} of {len(arguments.only)} runs are the same")
    return int(changed > 0)


if __name__ == "__main__":
    sys.exit(main())
