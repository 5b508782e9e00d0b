"""Find the trade-off between a model's objectives."""

import logging
import math
import numbers
from collections.abc import Mapping
from typing import Any

from pyomo import core
from tqdm import tqdm

from pyomo_acp.drivers.pareto.sweep import Sweep
from pyomo_acp.errors import ModelError, OptionError
from pyomo_acp.interface import report
from pyomo_acp.interface.fronts import Traced, Tracer
from pyomo_acp.interface.settings import Settings, read_settings
from pyomo_acp.plugin.running import listed
from pyomo_acp.problem.uncertainty import Statistic
from pyomo_acp.read.statements import require_block
from pyomo_acp.runtime.budget import Budget, Stop
from pyomo_acp.solver_names import SOLVERS
from pyomo_acp.tools.front import Design, Front

logger = logging.getLogger("pyomo.acp")

_MOST_POINTS = 500
_UNUSABLE_OPTIONS = {
    "target": "it has no single objective. To leave out a part of it, add a Constraint",
    "callback": "it has no single best point",
    "polish": "it is followed by local solves",
    "strict_status": "it has no status",
}
_BAR = "{desc} |{bar:20}| {n}/{total} designs, {elapsed}{postfix}"


def _objectives(model: Any, given: Any) -> list[Any]:
    """The members of the given Objectives, or else the active ones."""
    found = list(model.component_data_objects(core.Objective, active=True)) if given is None else []
    for each in listed(given):
        if getattr(each, "ctype", None) is not core.Objective:
            raise ModelError(
                f"The objectives must be Objective components, but '{getattr(each, 'name', each)}' is of type "
                f"{type(each).__name__}. Declare it as in m.co2 = pyo.Objective(expr=..., sense=pyo.minimize)."
            )
        if each.model() is not model.model():
            raise ModelError(f"Objective '{each.name}' is not part of model '{model.name}'. Pass this model's own.")
        if not each.is_indexed() and not len(each.parent_component()):
            raise ModelError(f"Objective '{each.name}' has no expression. Give it one.")
        found += each.values() if each.is_indexed() else [each]
    for k, each in enumerate(found):
        if any(each is other for other in found[:k]):
            raise ModelError(f"Objective '{each.name}' is listed twice. List each once.")
    if not 2 <= len(found) <= 3:
        names = f" ({', '.join(repr(each.name) for each in found[:5])})" if found else ""
        count = f"model '{model.name}' has {len(found)} active" if given is None else f"got {len(found)}"
        advice = "Choose among them, or limit some by Constraints" if found[3:] else "Name them, or for one use solve()"
        raise ModelError(f"A front needs two or three objectives, but {count}{names}. {advice}.")
    return found


def _settings(solver: str, options: Mapping[str, Any] | None) -> Settings:
    usable = [name for name in SOLVERS if name != "bonus"]
    if solver not in usable:
        raise OptionError(f"The solver of a front must be one of {', '.join(map(repr, usable))}, but is {solver!r}.")
    if options is not None and not hasattr(options, "items"):
        raise OptionError(f"options must be a dictionary, but is {options!r}.")
    settings = read_settings(solver, [options or {}])
    for name, reason in _UNUSABLE_OPTIONS.items():
        if name in settings.given:
            raise OptionError(f"Option '{name}' cannot be used for a front, since {reason}.")
    if settings.options.patience == settings.options.time_limit == settings.options.max_evals == math.inf:
        raise OptionError("With patience=inf the run would never end. Give a time_limit or max_evals too.")
    return settings


def _designs(traced: Traced, integrator: str) -> tuple[Design, ...]:
    reading, designs, structures = traced.reading, [], dict[tuple[float, ...], int]()
    if reading is None:
        return ()
    discrete = {id(reading.original(column.variable)) for column in reading.columns if column.integer}
    entries = report.pool_entries([design.verified for design in traced.designs])
    names = {id(variable): variable for design in traced.designs for variable, _ in design.verified.assignment}
    names = {key: variable.name for key, variable in names.items()}
    for (verified, intervals), entry in zip(traced.designs, entries, strict=True):
        choices = {names[id(each)]: float(value) for each, value in verified.assignment if id(each) in discrete}
        designs.append(
            Design(
                objectives=tuple(map(float, verified.criteria)),
                violation=verified.violation,
                structure=structures.setdefault(tuple(choices.values()), len(structures) + 1),
                choices=choices,
                values={names[id(each)]: value for each, value in verified.assignment},
                intervals=tuple(intervals),
                trajectory=report.trajectory(reading, verified, integrator),
                _entry=entry,
            )
        )
    return tuple(designs)


def _statistic_name(statistic: Statistic) -> str:
    return f"{statistic.name} {statistic.level:g}" if statistic.name in ("quantile", "cvar") else statistic.name


def _message(traced: Traced, points: int) -> str:
    count, stop = len(traced.designs), traced.stop
    found = f"Found {count} design{'s' * (count > 1)}." if count else "No feasible design was found."
    if stop is Stop.STALLED and count == 1:
        found += " It is the best found in every objective, so they do not seem to conflict."
    elif stop is Stop.STALLED and 0 < count < points:
        found += " The front seems to have no more that differ."
    ending = {
        Stop.TIME: ["The time limit cut the search short, so there may be better ones."],
        Stop.EVALUATIONS: ["The evaluation limit cut the search short, so there may be better ones."],
        Stop.INTERRUPTED: ["The search was interrupted."],
    }
    return " ".join([found, *ending.get(stop, []), *traced.notes])


def pareto(
    model: Any,
    objectives: Any = None,
    points: int = 20,
    solver: str = "acp",
    options: Mapping[str, Any] | None = None,
    decisions: Any = None,
) -> Front:
    """Find up to ``points`` evenly spread designs, none of which is better than another in every objective.

    ``objectives`` are two or three of the model's Objectives, active or not; by default, the active ones.
    ``solver``, ``options`` and ``decisions`` are as for ``solve()``, and the limits cover the whole front.
    Each design is checked against the model, which is left as it is.
    """
    budget = Budget()
    require_block(model)
    objectives = _objectives(model, objectives)
    if not isinstance(points, numbers.Integral) or not len(objectives) <= points <= _MOST_POINTS:
        raise OptionError(f"points must be a whole number from {len(objectives)} to {_MOST_POINTS}, but is {points!r}.")
    points, settings = int(points), _settings(solver, options)
    with tqdm(desc="front", total=points, leave=False, disable=None, bar_format=_BAR) as bar:  # on a terminal only

        def show(sweep: Sweep) -> None:
            bar.n = min(len(sweep.archive.front), points)
            bar.set_postfix_str(f"{budget.evaluations:,} evaluations, {sweep.activity}")

        traced = Tracer(solver, settings, points, budget, show).trace(model, objectives, listed(decisions))
    message = _message(traced, points)
    if not traced.designs:
        logger.warning(message)
    return Front(
        model=model.local_name,
        names=tuple(each.name for each in objectives),
        senses=tuple("maximise" if each.sense == core.maximize else "minimise" for each in objectives),
        statistics=tuple(map(_statistic_name, traced.statistics)),
        designs=_designs(traced, settings.options.integrator),
        solver=solver,
        seed=traced.seed,
        stop=traced.stop.name.lower(),
        message=message,
        evaluations=int(budget.evaluations),
        seconds=budget.elapsed(),
    )
