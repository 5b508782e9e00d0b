"""Run one model through several solvers."""

import math
import os
import sys
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import pyomo.environ as pyo
from tqdm import tqdm

from pyomo_acp.errors import ModelError, OptionError
from pyomo_acp.interface.settings import read_settings
from pyomo_acp.read.statements import require_block
from pyomo_acp.read.suffixes import is_uncertain
from pyomo_acp.runtime.workers.shipping import dumps
from pyomo_acp.solver_names import SOLVERS
from pyomo_acp.tools import peers
from pyomo_acp.tools.isolation import Job, run_isolated
from pyomo_acp.tools.runs import NOT_INSTALLED, ComparisonRun, summarise
from pyomo_acp.tools.table import Comparison

_PEER_GRACE = 3.0  # seconds past the time limit before a run is killed
_OUR_GRACE = 30.0  # the first model of a kind compiles kernels
_OVERRUN = 1.25  # the multiple of the time limit to which that grace is added


def _names(solvers: Any) -> list[str]:
    names = [solvers] if isinstance(solvers, str) or not isinstance(solvers, Iterable) else list(solvers)
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise OptionError(f"solvers must be SolverFactory names, such as ['lares', 'ipopt'], but is {solvers!r}.")
    return list(dict.fromkeys(name.strip() for name in names))


def _seeds(seeds: Any) -> list[int]:
    given = list(range(1, int(seeds) + 1)) if isinstance(seeds, Integral) else seeds
    listed = list(given) if isinstance(given, Iterable) else []
    if not listed or not all(isinstance(seed, Integral) and int(seed) >= 0 for seed in listed):
        raise OptionError(f"seeds must be a count from 1, or a list of whole numbers from 0, but is {seeds!r}.")
    return list(dict.fromkeys(map(int, listed)))


def _check_options(names: list[str], options: Any, solver_options: Any) -> None:
    if not isinstance(options, Mapping):
        raise OptionError(f"options must be a dictionary, but is {options!r}.")
    if not isinstance(solver_options, Mapping) or not all(isinstance(v, Mapping) for v in solver_options.values()):
        raise OptionError("solver_options must hold a dictionary for each solver, as in {'baron': {'EpsR': 0.01}}.")
    for name in solver_options:
        if name not in names:
            raise OptionError(f"solver_options has '{name}', which is not among the solvers: {', '.join(names)}.")
    for layer in (options, *(layer for name, layer in solver_options.items() if name in SOLVERS)):
        for option, keyword in (("seed", "seeds"), ("time_limit", "time_limit")):
            if option in layer:
                raise OptionError(f"A comparison sets option '{option}' itself. Give it as {keyword} instead.")
        for option in ("checkpoint", "callback"):
            if layer.get(option) is not None:
                raise OptionError(f"Option '{option}' is for one solve, and a comparison makes many. Leave it out.")
        if not isinstance(layer.get("workers"), Real | str | None):
            raise OptionError("Each run of a comparison has its own process, so give option 'workers' as a count.")


def _pickled(model: Any, decisions: Any) -> bytes:
    try:
        return dumps((model, decisions))
    except Exception as error:
        raise ModelError(
            f"Model '{model.name}' cannot be sent to another process: {error}. "
            "Open files, locks and connections inside the function that uses them, and keep none on the model."
        ) from error


def _foreign_factory(name: str) -> bytes | None:
    if name in SOLVERS or name not in pyo.SolverFactory:
        return None
    factory = pyo.SolverFactory.get_class(name)
    return None if factory.__module__.startswith("pyomo.") else dumps(factory)


def compare(
    model: Any,
    solvers: Iterable[str] = ("acp", "ipopt"),
    *,
    seeds: int | Iterable[int] = 5,
    time_limit: float = 10.0,
    options: Mapping[str, Any] | None = None,
    solver_options: Mapping[str, Mapping[str, Any]] | None = None,
    decisions: Any = None,
) -> Comparison:
    """Solve copies of ``model`` with each solver and seed, one process at a time. The model stays as it is.

    ``options`` go to all of our solvers, and ``solver_options[name]`` to that solver alone, ours or not.
    """
    require_block(model)
    names, seed_list = _names(solvers), _seeds(seeds)
    if not (isinstance(time_limit, Real) and 0 < float(time_limit) < 1e8):
        raise OptionError(f"time_limit must be a finite number of seconds above 0, but is {time_limit!r}.")
    options, solver_options = options or {}, solver_options or {}
    _check_options(names, options, solver_options)
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise ModelError(
            f"Model '{model.name}' has {len(objectives)} active objectives. Deactivate all but one, "
            "or use pyomo_acp.pareto for the trade-off between them."
        )
    sign = -1.0 if objectives and objectives[0].sense == pyo.maximize else 1.0
    common = {name: options[name] for name in ("feas_tol", "stages", "profile") if name in options}
    shared, pickled = read_settings("acp", [common]).options, _pickled(model, decisions)

    jobs: list[Job] = []
    runs: dict[str, list[ComparisonRun]] = {}
    unrated = set()
    for name in names:
        solver = label = name
        if name not in SOLVERS and not peers.is_installed(name):
            if name != "ipopt":
                runs[name] = [ComparisonRun(name, None, NOT_INSTALLED, note=peers.how_to_get(name))]
                unrated.add(name)
                continue
            solver, label = "acp_ipopt", "ipopt (as acp_ipopt)"
        is_ours, runs[label] = solver in SOLVERS, []
        own = {**(options if is_ours else {}), **solver_options.get(name, {})}
        if is_ours:
            read_settings(solver, [own])
        elif is_uncertain(model):
            unrated.add(label)
        is_random = solver in peers.SEED_OPTIONS or (is_ours and solver != "acp_ipopt")
        job = Job(
            label=label,
            solver=solver,
            seed=seed_list[0] if is_ours else None,
            model=pickled,
            factory=_foreign_factory(solver),
            options=own,
            shaping={"stages": shared.stages, "profile": shared.profile},
            time_limit=float(time_limit),
            hard_limit=_OVERRUN * float(time_limit) + (_OUR_GRACE if is_ours else _PEER_GRACE),
            tolerance=shared.feas_tol,
            path=[os.path.abspath(entry) for entry in sys.path],
        )
        jobs += [job._replace(seed=seed) for seed in seed_list] if is_random else [job]

    with tqdm(jobs, unit="run", leave=False, disable=None) as bar:  # None: on a terminal only
        for job in bar:
            bar.set_description(job.label)
            runs[job.label].append(run_isolated(job))

    every = tuple(run for own_runs in runs.values() for run in own_runs)
    scores = [sign * r.objective for r in every if r.feasible and r.objective is not None and r.solver not in unrated]
    least = min(scores, default=math.inf)
    best = sign * least if scores else None
    rows = tuple(summarise(own_runs, sign, best, label not in unrated) for label, own_runs in runs.items())
    return Comparison(model.local_name, "minimise" if sign > 0 else "maximise", float(time_limit), best, rows, every)
