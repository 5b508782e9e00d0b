"""Each kind of requirement to rows. A row inside a Disjunct is guarded, so no big-M is needed."""

import math
from collections.abc import Callable
from typing import Any

from pyomo import core
from pyomo.core.expr import logical_expr as logical
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity

from pyomo_acp.errors import ModelError
from pyomo_acp.expression.operations import Op
from pyomo_acp.read.draft import Draft, Row
from pyomo_acp.read.external import GreyBox, is_grey_box
from pyomo_acp.read.nesting import Scope
from pyomo_acp.read.sides import Sides, complementarity_cases, constraint_sides
from pyomo_acp.read.statements import Statement
from pyomo_acp.read.values import Values
from pyomo_acp.read.violations import outside, sos_members, sos_windows

_COUNT_BOUNDS = {
    logical.ExactlyExpression: (0.0, 0.0),
    logical.AtMostExpression: (-math.inf, 0.0),
    logical.AtLeastExpression: (0.0, math.inf),
}


def _row(draft: Draft, sides: Sides, constraint: Any = None) -> Row:
    """Read a body between bounds as a row. A bound that is uncertain moves into the body."""
    build, body = draft.build, draft.read(sides.body)
    ends = [draft.read(bound) for bound in (sides.lower, sides.upper)]
    lower, upper = (build.known.get(end, 0.0) for end in ends)
    if not (lower < math.inf and upper > -math.inf):
        raise ModelError(f"Its bounds are {lower} and {upper}. Check the Params and fixed variables in them.")
    if all(end in build.known for end in ends):
        return Row(body, lower, upper, constraint, (ends[0], ends[1]))
    below, above = (build.apply(Op.SUB, body, end) for end in ends)
    if below == above:
        return Row(below, 0.0, 0.0, constraint)
    if lower == -math.inf or upper == math.inf:
        return Row(above, lower, 0.0, constraint) if lower == -math.inf else Row(below, 0.0, upper, constraint)
    return Row(build.apply(Op.MAX, build.apply(Op.NEG, below), above), -math.inf, 0.0, constraint)


def _least(violations: list[float]) -> int:
    return min(range(len(violations)), key=violations.__getitem__)


def _when(draft: Draft, indicator: int) -> int:
    if indicator == draft.build.one:
        return indicator
    # Off for a fractional indicator, which makes the continuous relaxation a true one.
    return draft.build.apply(Op.LE, draft.build.one, indicator)


def _constraint(draft: Draft, constraint: Any, selected: int) -> None:
    if hasattr(constraint, "_complementarity"):  # the mark that only Pyomo's NL writer understands
        raise ModelError("It comes from the transformation 'mpec.nl'. Solve the model without that.")
    for sides in constraint_sides(constraint):
        draft.add_row(_row(draft, sides, constraint), _when(draft, selected))


def _logical(draft: Draft, constraint: Any, selected: int) -> None:
    """Add a logical constraint. Conjunctions and counts are split, so the search can tell nearly true from far off."""
    build = draft.build
    parts = [constraint.expr]
    for part in parts:
        if isinstance(part, logical.AndExpression):
            parts.extend(part.args)
        elif type(part) in _COUNT_BOUNDS:
            limit, *terms = map(draft.read, part.args)
            excess = build.apply(Op.SUB, build.chain(Op.ADD, terms), limit)
            draft.add_row(Row(excess, *_COUNT_BOUNDS[type(part)]), _when(draft, selected))
        else:
            draft.add_row(Row(draft.read(part), 1.0, math.inf), _when(draft, selected))


def _is_declared_in(component: Any, block: Any) -> bool:
    while component is not None and component is not block:
        component = component.parent_block()
    return component is block


def _indicators(draft: Draft, scope: Scope | None) -> list[int]:
    """The indicators that must all be 1 for the scope to hold."""
    nodes = [] if scope is None else [draft.read(each.binary_indicator_var) for each in scope.deciding()]
    return [node for node in nodes if node != draft.build.one]


def _selected(draft: Draft, scope: Scope) -> int:
    """A node that is 1 where the scope holds, and at most 0 elsewhere. It is linear, which relaxations need."""
    build, indicators = draft.build, _indicators(draft, scope)
    if build.zero in indicators:
        return build.zero
    return build.apply(Op.SUB, build.chain(Op.ADD, indicators), build.constant(len(indicators) - 1))


def _disjunct(draft: Draft, disjunct: Any, scope: Scope | None) -> None:
    """Switch an inner indicator off with its parent, unless it is free or was declared elsewhere."""
    follows = scope is not None and id(disjunct) not in scope.free and _is_declared_in(disjunct, scope.disjunct)
    parents = _indicators(draft, scope) if follows else []
    indicator = draft.read(disjunct.binary_indicator_var)
    for parent in parents:
        draft.add_row(Row(draft.build.apply(Op.SUB, indicator, parent), -math.inf, 0.0))


def _disjunction(draft: Draft, disjunction: Any, scope: Scope | None, selected: int) -> None:
    build, parts = draft.build, disjunction.disjuncts
    count = build.chain(Op.ADD, [draft.read(part.binary_indicator_var) for part in parts])
    is_tied = scope is None or selected == build.one
    if scope is not None and not is_tied:
        is_tied = len(scope.deciding()) == 1 and scope.free.isdisjoint(map(id, parts))
    draft.add_row(Row(build.apply(Op.SUB, count, selected), 0.0, 0.0 if disjunction.xor and is_tied else math.inf))
    if disjunction.xor and not is_tied:  # at most one where it holds, and any number elsewhere
        others = build.apply(Op.MUL, build.constant(len(parts) - 1), selected)
        draft.add_row(Row(build.apply(Op.ADD, count, others), -math.inf, len(parts)))


def _sos(draft: Draft, constraint: Any, selected: int) -> None:
    build = draft.build
    members = [draft.read(variable) for variable in sos_members(constraint)]
    windows = sos_windows(constraint, Values({}))
    first = draft.add_choice(len(windows), _least(windows))
    for position, member in enumerate(members):
        before = build.apply(Op.LE, build.constant(position + 1), first)
        after = build.apply(Op.LE, first, build.constant(position - constraint.level))
        is_out = build.apply(Op.MAX, before, after)
        if selected != build.one:
            is_out = build.apply(Op.MIN, is_out, _when(draft, selected))
        draft.add_row(Row(member, 0.0, 0.0), is_out)


def _complementarity(draft: Draft, condition: Any, selected: int) -> None:
    cases = complementarity_cases(condition)
    alternatives = [[_row(draft, sides) for sides in case] for case in cases]
    start = _least([outside(case, Values({})) for case in cases])
    draft.add_alternatives(alternatives, start, None if selected == draft.build.one else _when(draft, selected))


def _grey_box(draft: Draft, block: Any, selected: int) -> None:
    box = GreyBox(block)
    if not (box.outputs or box.n_equalities or box.has_objective):
        return
    results = draft.call(block, box.site())
    for wanted, result in zip([*box.outputs, *[0.0] * box.n_equalities], results, strict=False):
        draft.add_row(Row(draft.build.apply(Op.SUB, draft.read(wanted), result), 0.0, 0.0), _when(draft, selected))
    if box.has_objective:
        if selected != draft.build.one:
            raise ModelError("A grey box inside a Disjunct cannot have an objective. Make that one of its outputs.")
        draft.costs.append(results[-1])


_READERS: dict[type, Callable[[Draft, Any, int], None]] = {
    core.Constraint: _constraint,
    core.LogicalConstraint: _logical,
    core.SOSConstraint: _sos,
    Complementarity: _complementarity,
}


def add_rows(draft: Draft, statement: Statement) -> None:
    """Add the rows of one statement to the draft."""
    component, scope = statement
    ctype = component.ctype
    if ctype is Disjunct:
        _disjunct(draft, component, scope)
        return
    selected = draft.build.one if scope is None else _selected(draft, scope)
    if selected == draft.build.zero:
        return
    if ctype is Disjunction:
        _disjunction(draft, component, scope, selected)
    else:
        (_grey_box if is_grey_box(ctype) else _READERS[ctype])(draft, component, selected)
