"""A Pyomo model to a Problem."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo import core
from pyomo.core.base.suffix import SuffixFinder
from pyomo.dae import DerivativeVar
from pyomo.gdp import Disjunct

from pyomo_acp.errors import ModelError, OptionError
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.expression.varying import VaryingBuilder
from pyomo_acp.problem.calls import Call
from pyomo_acp.problem.feasibility import Scaling, unit_of_a_limit
from pyomo_acp.problem.problem import Problem
from pyomo_acp.read.constant_rows import check_constant_row, check_fixed_variables
from pyomo_acp.read.draft import Column, Draft, ProvedInfeasible, Row
from pyomo_acp.read.dynamic.experiments import Experiments
from pyomo_acp.read.dynamic.reader import Inputs
from pyomo_acp.read.dynamic.timing import is_discretised, time_sets
from pyomo_acp.read.inventory import require_complete, requiring_blocks
from pyomo_acp.read.nesting import mark_free_indicators
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.read.reading import CallUse, Origins, Reading
from pyomo_acp.read.refresh import Refresher, is_regular
from pyomo_acp.read.rows import add_rows
from pyomo_acp.read.series import shape_series
from pyomo_acp.read.statements import Statement, contents
from pyomo_acp.read.suffixes import uncertain_params
from pyomo_acp.runtime.budget import Budget, OutOfBudget
from pyomo_acp.runtime.collector import without_collections


@contextlib.contextmanager
def _naming(component: Any) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ModelError(f"Cannot read {component.ctype.__name__} '{component.name}'. {error}") from None


def _check_bounds(row: Row, component: Any, tolerance: float) -> None:
    if row.lower > row.upper + tolerance * unit_of_a_limit(max(abs(row.lower), abs(row.upper))):
        raise ProvedInfeasible(
            f"Constraint '{component.name}' has its lower bound {row.lower:g} above its upper bound {row.upper:g}."
        )


def _read_objective(draft: Draft, objectives: list[Any]) -> tuple[Any, int, float]:
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise ModelError(
            f"The model has {len(objectives)} active objectives ({names}), and only one can be optimised. "
            "Deactivate the others, or use pyomo_acp.pareto(model, objectives) for the trade-off between them."
        )
    if not objectives:
        return None, draft.build.zero, 1.0
    objective = objectives[0]
    with _naming(objective):
        node = draft.read(objective.expr)
        if not math.isfinite(draft.build.known.get(node, 0.0)):
            raise ModelError("It is undefined at the values of its Params and fixed variables.")
    if objective.sense == core.maximize:
        return objective, draft.build.apply(Op.NEG, node), -1.0
    return objective, node, 1.0


def _read_criteria(draft: Draft, criteria: Sequence[Any], statements: list[Statement]) -> None:
    """Add a row without bounds for each objective of a Pareto front, in the user's sense."""
    mark_free_indicators([*statements, *((objective, None) for objective in criteria)])
    for place, objective in enumerate(criteria):
        with _naming(objective):
            node = draft.read(objective.expr)
            if node in draft.build.known:
                raise ModelError("It has no free variable, so it cannot be traded against another objective.")
        draft.rows.insert(place, Row(node, -math.inf, math.inf))


def _in_declared_order(columns: list[Column]) -> tuple[list[Column], np.ndarray]:
    """Members of an indexed Var side by side and in index order, and the number of each one's Var."""
    places: dict[int, tuple[int, int]] = {}
    for number, column in enumerate(columns):
        if column.variable is not None and id(column.variable) not in places:
            members = column.variable.parent_component().values()
            places.update((id(member), (number, position)) for position, member in enumerate(members))
    keys = [places.get(id(column.variable), (number, 0)) for number, column in enumerate(columns)]
    firsts: dict[int, int] = {}
    for number, column in enumerate(columns):
        if column.series is not None:
            first = firsts.setdefault(column.series, number if column.series > 0 else -len(columns) - number)
            keys[number] = first, number
    order = sorted(range(len(columns)), key=keys.__getitem__)
    return [columns[k] for k in order], np.array([keys[k][0] for k in order], dtype=np.int64)


def _decision_ids(decisions: Iterable[Any], columns: list[Column]) -> set[int]:
    free = {id(column.variable) for column in columns}
    chosen: set[int] = set()
    for decision in decisions:
        if getattr(decision, "ctype", None) not in (core.Var, core.BooleanVar):
            raise OptionError(f"decisions must list variables of the model, but holds '{decision}'.")
        members = decision.values() if decision.is_indexed() else [decision]
        ids = free & {id(member) for member in members}
        if not ids:
            raise OptionError(
                f"Variable '{decision.name}' is listed in decisions, but it is fixed or is used by no "
                "active constraint or objective. Unfix it, or leave it out."
            )
        chosen |= ids
    return chosen


def _scaling(model: Any, objective: Any, columns: list[Column], rows: list[Row]) -> Scaling | None:
    suffixes = model.model().component_objects(core.Suffix, active=True) if model.model() else ()
    if not any(suffix.local_name == "scaling_factor" and len(suffix) for suffix in suffixes):
        return None
    finder = SuffixFinder("scaling_factor")

    def factor(component: Any) -> float:
        given = None if component is None else finder.find(component)
        if given is None:
            return math.nan
        found = abs(core.value(given))
        if not 0 < found < math.inf:
            raise ModelError(f"The scaling_factor of '{component.name}' is {found}. Use a finite, non-zero one.")
        return found

    return Scaling(
        factor(objective),
        np.array([factor(None if column.integer else column.variable) for column in columns]),
        np.array([factor(row.constraint) for row in rows]),
    )


def _with_arcs_expanded(block: Any) -> tuple[Any, dict[int, Any], dict[int, Any]]:
    """A copy of the block, and its components and the user's by each other's ids."""
    whole = block.model() or block
    copies: dict[int, Any] = {}
    whole.clone(copies)
    kinds = (core.Var, DerivativeVar, core.BooleanVar, core.Constraint, core.Objective)
    parts = whole.component_data_objects(kinds, descend_into=(core.Block, Disjunct, *requiring_blocks()))
    originals = {id(copies[id(part)]): part for part in parts if id(part) in copies}
    core.TransformationFactory("network.expand_arcs").apply_to(copies[id(block)])
    return copies[id(block)], copies, originals


def _simulated_sets(model: Any) -> list[Any]:
    """The ContinuousSets that have not been discretised."""
    return [each for each in time_sets(model) if not is_discretised(each)]


def _read_statements(draft: Draft, statements: list[Statement], budget: Budget, tolerance: float) -> Origins:
    origins = Origins({}, {})
    for statement in statements:
        if budget.interrupted or budget.seconds_left() < 0:
            raise OutOfBudget
        first, component = len(draft.rows), statement.component
        with _naming(component):
            add_rows(draft, statement)
            for row in draft.rows[first:]:
                _check_bounds(row, component, tolerance)
                origins.components[id(row)] = component
                if (level := draft.build.known.get(row.node)) is not None:
                    origins.constant_units[id(component)] = check_constant_row(row, level, component, tolerance)
    return origins


def _problem(
    draft: Draft, objective: int, columns: list[Column], series: np.ndarray, rows: list[Row], chosen: set[int]
) -> Problem:
    """Build the Problem from the draft. The calls' arguments are appended to ``rows``."""
    number = {column.node: k for k, column in enumerate(columns)}
    calls = []
    for source, arguments, results in draft.calls:
        calls.append(Call(source, len(rows) + np.arange(len(arguments)), np.array([number[node] for node in results])))
        rows += arguments
    is_decision = [id(column.variable) in chosen or column.series is not None for column in columns]
    return Problem(
        tape=draft.build.finish(list(number), [objective, *(row.node for row in rows)]),
        lower=np.array([column.lower for column in columns], dtype=float),
        upper=np.array([column.upper for column in columns], dtype=float),
        integer=np.array([column.integer for column in columns], dtype=bool),
        row_lower=np.array([min(row.lower, row.upper) for row in rows], dtype=float),
        row_upper=np.array([row.upper for row in rows], dtype=float),
        start=np.array([column.start for column in columns], dtype=float),
        series=series,
        decisions=np.array(is_decision, dtype=bool),
        calls=tuple(calls),
        partitions=tuple(np.array([number[node] for node in nodes]) for nodes in draft.partitions),
    )


def read_model(
    model: Any,
    budget: Budget,
    tolerance: float,
    decisions: Sequence[Any] = (),
    shaping: Shaping = Shaping(),  # noqa: B008
    as_simulation: bool = False,
    inputs: Inputs | None = None,
    criteria: Sequence[Any] = (),
) -> Reading:
    """Read the model as it stands now, and leave it as it is.

    With ``as_simulation``, a discretised model is read as the differential equations that it came from.
    With ``inputs``, only what a plain simulation needs is read, and every control is known.
    With ``criteria``, those Objectives are the first rows, and the problem has no objective of its own.
    """
    return _read(model, budget, tolerance, decisions, shaping, as_simulation, inputs, TapeBuilder(), criteria)[0]


@without_collections()
def read_for_refreshing(
    model: Any, budget: Budget, tolerance: float, decisions: Sequence[Any]
) -> tuple[Reading, Refresher | None]:
    """Read a model that has a snapshot. If it is algebraic, its Params and fixed values become varying constants."""
    if _simulated_sets(model):
        return read_model(model, budget, tolerance, decisions), None
    reading, draft = _read(model, budget, tolerance, decisions, Shaping(), False, None, VaryingBuilder())
    return reading, Refresher(reading, draft, tolerance) if all(map(is_regular, reading.columns)) else None


@without_collections()
def _read(
    model: Any,
    budget: Budget,
    tolerance: float,
    decisions: Sequence[Any],
    shaping: Shaping,
    as_simulation: bool,
    inputs: Inputs | None,
    build: TapeBuilder,
    criteria: Sequence[Any] = (),
) -> tuple[Reading, Draft]:
    found = contents(model)
    copies: dict[int, Any] = {}
    originals = None
    if found.arcs:
        model, copies, originals = _with_arcs_expanded(model)
        found = contents(model)
    require_complete(model, found)
    decisions = [copies.get(id(decision), decision) for decision in decisions]
    criteria = [copies.get(id(objective), objective) for objective in criteria]

    draft = Draft({id(param) for param in uncertain_params(model)} if inputs is None else (), build)
    sets = _simulated_sets(model) or (time_sets(model)[:1] if as_simulation else [])
    experiments = Experiments(draft, model, sets, found.statements, decisions, shaping, budget, inputs)
    if sets:
        decisions = experiments.decisions
    elif shaping != Shaping() and not time_sets(model):
        decisions = shape_series(draft, decisions, shaping)
    elif shaping != Shaping() and len(time_sets(model)) > 1:
        raise OptionError(
            "Options 'stages', 'profile' and 'elements' cannot be used on a model that is discretised along several "
            "ContinuousSets. Leave them out, or leave the time undiscretised."
        )
    objectives = found.objectives if inputs is None and not criteria else []
    objective, objective_node, sign = _read_objective(draft, objectives)
    if criteria:
        _read_criteria(draft, criteria, found.statements)
    origins = _read_statements(draft, experiments.statements, budget, tolerance)
    timetables = experiments.finish()
    check_fixed_variables(draft, draft.read.fixed, tolerance)
    rows = [row for row in draft.rows if row.node not in draft.build.known]
    columns, series = _in_declared_order(draft.columns)
    objective_node = draft.build.chain(Op.ADD, [objective_node, *draft.costs])
    problem = _problem(draft, objective_node, columns, series, rows, _decision_ids(decisions, columns))
    problem = dataclasses.replace(problem, scaling=_scaling(model, objective, columns, rows))

    number = {column.node: k for k, column in enumerate(columns)}
    calls = {id(drafted): call for drafted, call in zip(draft.calls, problem.calls, strict=True)}
    uses = [
        CallUse(use.site, use.arguments, calls[id(use.call)], [number[node] for node in use.results])
        for use in draft.uses
    ]
    costs = [number[node] for node in draft.costs]
    reading = Reading(
        problem,
        columns,
        rows,
        draft.twins,
        found.statements,
        objective,
        sign,
        model,
        originals,
        uses,
        costs,
        timetables,
        origins,
        criteria,
    )
    return reading, draft
