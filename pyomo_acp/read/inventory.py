"""A second list of a model's active components, so that the final check does not rest on the reader's.

It shares no code with ``statements.contents``: it leaves the blocks to Pyomo's own traversal, as Pyomo's writers do,
and goes down the Disjunctions, as its GDP transformations do.
"""

import collections
import sys
from typing import Any, NamedTuple

from pyomo import core
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity

from pyomo_acp.errors import ModelError, RunError
from pyomo_acp.read.nesting import Scope
from pyomo_acp.read.statements import Contents, Statement

_GREY_BOX_MODULE = "pyomo.contrib.pynumero.interfaces.external_grey_box"


class Inventory(NamedTuple):
    statements: list[Statement]
    objectives: list[Any]


def requiring_blocks() -> tuple[type, ...]:
    """The kinds of block that are requirements themselves. No model has a grey box before its module is loaded."""
    module = sys.modules.get(_GREY_BOX_MODULE)
    return (Complementarity,) if module is None else (Complementarity, module.ExternalGreyBoxBlock)


def inventory(model: Any) -> Inventory:
    """List what the model requires, and its objectives. A component belongs to the deepest Disjunct that shows it."""
    requiring = requiring_blocks()
    blocks = (core.Block, *requiring)
    kinds = (core.Constraint, core.LogicalConstraint, core.SOSConstraint, core.Objective, Disjunct, Disjunction)
    found = {id(model): Statement(model, None)} if model.ctype in requiring else {}
    depths: dict[int, int] = {}
    pending: collections.deque[tuple[Any, Scope | None, int]] = collections.deque([(model, None, 0)])
    disjunctions: list[tuple[Any, Scope | None, int]] = []

    def place(component: Any, scope: Scope | None, depth: int) -> None:
        if depth <= depths.get(id(component), -1):
            return
        if component.ctype is Disjunct:
            if any(component is around for around in scope or ()):
                return
            pending.append((component, Scope(component, scope), depth + 1))
        elif component.ctype is Disjunction:
            disjunctions.append((component, scope, depth))
        found[id(component)], depths[id(component)] = Statement(component, scope), depth

    while pending or disjunctions:
        if pending:
            block, scope, depth = pending.popleft()
            for component in block.component_data_objects((*kinds, *requiring), active=True, descend_into=blocks):
                place(component, scope, depth)
        else:  # a Disjunct is nested where its Disjunction is, wherever it was declared
            disjunction, scope, depth = disjunctions.pop()
            for disjunct in disjunction.disjuncts:
                if id(disjunct) in found:
                    place(disjunct, scope, depth)
    return Inventory(
        [each for each in found.values() if each.component.ctype is not core.Objective],
        [each.component for each in found.values() if each.component.ctype is core.Objective],
    )


def _keys(listing: Contents | Inventory) -> list[tuple[int, ...]]:
    keys = [
        (id(component),) if scope is None else (id(component), *map(id, scope))
        for component, scope in listing.statements
    ]
    return keys + [(id(objective),) for objective in listing.objectives]


def require_complete(model: Any, read: Contents) -> None:
    """Raise an error unless the reader has every active component once, and under the right Disjuncts.

    The model's Arcs must have been expanded.
    """
    if read.arcs:
        raise ModelError(f"Arc '{read.arcs[0].name}' is where Pyomo does not expand it. Declare it on a plain Block.")
    listed = inventory(model)
    ours, theirs = _keys(read), _keys(listed)
    if len(ours) == len(theirs) and set(ours) == set(theirs):
        return
    counts = collections.Counter(ours)
    counts.subtract(theirs)
    parts = [part for each in (read, listed) for part in (*(s.component for s in each.statements), *each.objectives)]
    key, part = next(pair for pair in zip(ours + theirs, parts, strict=True) if counts[pair[0]])
    fault = "left out" if counts[key] < 0 else "read twice, or where it does not hold"
    raise RunError(
        f"{part.ctype.__name__} '{part.name}' was {fault}, so the answer could be wrong. This is a fault in "
        "pyomo_acp: please report it. Meanwhile, declare the component on a plain Block, with no Reference to it."
    )
