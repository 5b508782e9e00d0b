"""Find everything that a model requires, and refuse the kinds of component that we cannot read."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo import core
from pyomo.core.base.block import BlockData
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Arc, Port

from pyomo_acp.read.external import is_grey_box

_REQUIREMENTS = (core.Constraint, core.LogicalConstraint, core.SOSConstraint, Disjunction, Complementarity)
_PASSIVE = {
    *(core.Set, core.RangeSet, core.SetOf, core.Param, core.Var, core.BooleanVar, core.Expression),
    *(core.Suffix, core.BuildAction, core.BuildCheck, core.ExternalFunction, Port),
    *(ContinuousSet, DerivativeVar, Integral),
}


class Statement(NamedTuple):
    """A component that must hold, whenever the ``disjunct`` around it (if any) is selected."""

    component: Any
    disjunct: Any


class Contents(NamedTuple):
    statements: list[Statement]
    objectives: list[Any]
    arcs: list[Any]


def require_block(model: Any) -> None:
    if type(model).__module__.startswith("pyomo.core.kernel"):
        raise ValueError("pyomo.kernel models are not supported. Build the model with pyomo.environ.")
    if not isinstance(model, BlockData):
        raise ValueError(
            f"solve() needs a Pyomo model or one of its blocks, but got {type(model).__name__}. "
            "For an indexed Block, pass one of its members. For a .nl file, use pyomo_acp.read_nl."
        )
    if not model.is_constructed():
        raise RuntimeError(
            f"Model '{model.name}' has not been constructed. "
            "Call create_instance() on an AbstractModel, and solve the instance that it returns."
        )


def _active(block: Any, ctype: type) -> Iterator[Any]:
    return block.component_data_objects(ctype, active=True, descend_into=False)


def _require_disjuncts(statements: list[Statement], seen: set[int]) -> None:
    """A Disjunct that was not read would be selected with none of its constraints."""
    for component, _ in statements:
        for part in component.disjuncts if component.ctype is Disjunction else ():
            is_off = part.indicator_var.fixed and not part.indicator_var.value
            if id(part) not in seen and not is_off:
                raise ValueError(
                    f"Disjunction '{component.name}' can select Disjunct '{part.name}', which is deactivated "
                    "or outside the block being solved. Include it, or fix its indicator_var to False."
                )


def contents(model: Any) -> Contents:
    found = Contents([], [], [])
    seen: set[int] = set()  # References show a component twice
    blocks = [(model, None)]
    for block, disjunct in blocks:
        for ctype in dict.fromkeys(part.ctype for part in block.component_objects(active=True, descend_into=False)):
            if ctype in _PASSIVE:
                continue
            for component in _active(block, ctype):
                if id(component) in seen:
                    continue
                seen.add(id(component))
                if ctype is core.Block:
                    blocks.append((component, disjunct))
                elif ctype is Disjunct:
                    blocks.append((component, component))
                    found.statements.append(Statement(component, disjunct))
                elif ctype in _REQUIREMENTS or is_grey_box(ctype):
                    found.statements.append(Statement(component, disjunct))
                elif ctype is Arc:
                    found.arcs.append(component)
                elif ctype is core.Objective and disjunct is None:
                    found.objectives.append(component)
                else:
                    place = "" if disjunct is None else f" inside Disjunct '{disjunct.name}'"
                    raise ValueError(
                        f"{ctype.__name__} '{component.parent_component().name}'{place} is not supported "
                        "in this release. Transform it to algebra, or deactivate it."
                    )
    _require_disjuncts(found.statements, seen)
    return found
