"""One run of a comparison, as the main program of its own process."""

import faulthandler
import pickle
import sys
import time
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.network import Arc

from pyomo_acp.errors import ModelError
from pyomo_acp.read.blackbox import BlackBox
from pyomo_acp.read.suffixes import is_uncertain
from pyomo_acp.solver_names import SOLVERS
from pyomo_acp.tools import algebraic, peers
from pyomo_acp.tools.check import check_point, fractional_integer, variables
from pyomo_acp.tools.isolation import JOB, RESULT, STARTED, Job
from pyomo_acp.tools.runs import ComparisonRun, error_text, finite

_PEERS_INFINITY = 1e20


def _start_clock(job: Job, folder: Path) -> float:
    (folder / STARTED).touch()
    # Ends this process even if the one that should have killed it is gone.
    faulthandler.dump_traceback_later(job.hard_limit + 10, exit=True)
    return time.perf_counter()


def _warm_up(solver: str) -> None:
    """Solve a tiny model, since loading the compiled kernels is no more part of a run than importing a peer is."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-1, 2), initialize=1)
    m.row = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 3)
    m.cost = pyo.Objective(expr=pyo.sin(5 * m.x[0]) * m.x[1])
    pyo.SolverFactory("lares" if solver == "bonus" else solver).solve(m, options={"seed": 1, "max_evals": 2000})


def _run_ours(job: Job, folder: Path) -> ComparisonRun:
    from pyomo_acp.interface.report import report

    model, decisions = pickle.loads(job.model)
    _warm_up(job.solver)
    options = {**job.options, "seed": job.seed, "time_limit": job.time_limit}
    start = _start_clock(job, folder)
    results = pyo.SolverFactory(job.solver).solve(model, options=options, decisions=decisions, load_solutions=False)
    seconds, found = time.perf_counter() - start, report(results)
    note = "" if found.feasible else str(results.solver.message)
    if job.solver == "acp_ipopt" and any(each.is_integer() and not each.fixed for each in variables(model)):
        note = note or "Integers were not optimised: they kept their start values, or were rounded from the relaxation."
    return ComparisonRun(
        solver=job.label,
        seed=job.seed,
        status=str(results.solver.termination_condition),
        objective=finite(found.objective),
        violation=finite(found.violation),
        feasible=bool(found.feasible),
        seconds=seconds,
        evaluations=int(found.evaluations),
        note=note,
        bound=finite(found.bound),
        history=tuple(
            (float(step.seconds), float(step.objective))
            for step in found.history
            if found.feasible and step.violation <= job.tolerance and finite(step.objective) is not None
        ),
    )


def _copy_point(pairs: list[tuple[Any, Any]]) -> None:
    for own, copied in pairs:
        if not own.is_logical_type():
            own.set_value(copied.value, skip_validation=True)
        elif own.get_associated_binary() is None and (binary := copied.get_associated_binary()) is not None:
            own.set_value(None if binary.value is None else binary.value > 0.5)


def _stated_bound(model: Any, results: Any) -> float | None:
    """The bound in a peer's results, which we cannot check."""
    objective = next(model.component_data_objects(pyo.Objective, active=True), None)
    if objective is None:
        return None
    bound = results.problem.upper_bound if objective.sense == pyo.maximize else results.problem.lower_bound
    return float(bound) if isinstance(bound, int | float) and abs(bound) < _PEERS_INFINITY else None


def _run_peer(job: Job, folder: Path) -> ComparisonRun:
    model, _ = pickle.loads(job.model)
    if any(isinstance(each, BlackBox) for each in model.component_objects(pyo.Expression, active=True)):
        raise ModelError("The model has a BlackBox, which only the solvers of pyomo_acp can call.")
    peers.import_plugin(job.solver)
    if job.factory is not None:
        pyo.SolverFactory.register(job.solver)(pickle.loads(job.factory))
    notes = ["Solved at the nominal values, so it is not rated." if is_uncertain(model) else ""]
    notes.append(algebraic.discretise(model, job.shaping))
    if algebraic.has(model, Arc):
        pyo.TransformationFactory("network.expand_arcs").apply_to(model)
    given = model.clone()
    pairs = [
        pair
        for kind in (pyo.Var, pyo.BooleanVar)
        for pair in zip(variables(model, kind), variables(given, kind), strict=True)
    ]
    notes.append(algebraic.relax_logic(given))
    solver = pyo.SolverFactory(job.solver)
    solver.available(exception_flag=False)  # imports its library
    keywords = peers.keywords(job.solver, job.seed, job.time_limit, job.options)
    start = _start_clock(job, folder)
    results = solver.solve(given, load_solutions=False, **keywords)
    seconds = time.perf_counter() - start
    objective = violation = None
    has_point = len(results.solution) and len(results.solution(0).variable)
    if has_point and results.solver.status != pyo.SolverStatus.error:
        given.solutions.load_from(results)
        _copy_point(pairs)
        objective, violation = map(finite, check_point(model, job.tolerance))
    is_feasible = violation is not None and violation <= job.tolerance
    if not is_feasible:
        notes.append("It gave no usable point." if violation is None else "Its point fails our check of the model.")
        if violation is not None and (name := fractional_integer(model, job.tolerance)):
            notes.append(f"It left integers fractional, such as '{name}'.")
    return ComparisonRun(
        solver=job.label,
        seed=job.seed,
        status=str(results.solver.termination_condition),
        objective=objective,
        violation=violation,
        feasible=is_feasible,
        seconds=seconds,
        note=" ".join(filter(None, notes)),
        bound=_stated_bound(given, results),
        history=((seconds, objective),) if is_feasible and objective is not None else (),
    )


def main(folder: Path) -> None:
    job = pickle.loads((folder / JOB).read_bytes())
    sys.path[:] = job.path
    try:
        run = (_run_ours if job.solver in SOLVERS else _run_peer)(job, folder)
    except Exception as error:
        cause = " ".join(error_text(error).split())
        run = ComparisonRun(job.label, job.seed, "error", note=cause[:600])
    (folder / "partial").write_bytes(pickle.dumps(run))
    (folder / "partial").replace(folder / RESULT)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
