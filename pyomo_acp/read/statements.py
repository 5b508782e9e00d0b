"""Find everything that a model requires, and refuse the kinds of component that we cannot read."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo import core
from pyomo.core.base.block import BlockData
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Arc, Port

from pyomo_acp.errors import ModelError, RunError
from pyomo_acp.read.external import is_grey_box
from pyomo_acp.read.nesting import Scope, is_within, mark_free_indicators

_REQUIREMENTS = (core.Constraint, core.LogicalConstraint, core.SOSConstraint, Disjunction, Complementarity)
PASSIVE = {
    *(core.Set, core.RangeSet, core.SetOf, core.Param, core.Var, core.BooleanVar, core.Expression),
    *(core.Suffix, core.BuildAction, core.BuildCheck, core.ExternalFunction, Port),
    *(ContinuousSet, DerivativeVar, Integral),
}


class Statement(NamedTuple):
    """A component that must hold, whenever all the Disjuncts of its ``scope`` (if any) are selected."""

    component: Any
    scope: Scope | None


class Contents(NamedTuple):
    statements: list[Statement]
    objectives: list[Any]
    arcs: list[Any]


def require_block(model: Any) -> None:
    if type(model).__module__.startswith("pyomo.core.kernel"):
        raise ModelError("pyomo.kernel models are not supported. Build the model with pyomo.environ.")
    if not isinstance(model, BlockData):
        raise ModelError(
            f"solve() needs a Pyomo model or one of its blocks, but got {type(model).__name__}. "
            "For an indexed Block, pass one of its members. For a .nl file, use pyomo_acp.read_nl."
        )
    if not model.is_constructed():
        raise RunError(
            f"Model '{model.name}' has not been constructed. "
            "Call create_instance() on an AbstractModel, and solve the instance that it returns."
        )
    if not model.active:
        raise ModelError(f"Block '{model.name}' is deactivated, so it has nothing to solve. Call its activate() first.")


def sign_of(model: Any) -> float:
    """-1 if the model maximises, and otherwise 1."""
    objective = next(model.component_data_objects(core.Objective, active=True), None)
    return -1.0 if objective is not None and objective.sense == core.maximize else 1.0


def _active(block: Any, ctype: type) -> Iterator[Any]:
    return block.component_data_objects(ctype, active=True, descend_into=False)


def _is_requirement(ctype: type) -> bool:
    return ctype in _REQUIREMENTS or is_grey_box(ctype)


def _unsupported(component: Any, disjunct: Any) -> ModelError:
    place = "" if disjunct is None else f" inside Disjunct '{disjunct.name}'"
    return ModelError(
        f"{component.ctype.__name__} '{component.parent_component().name}'{place} is not supported "
        "in this release. Transform it to algebra, or deactivate it."
    )


def _sightings(model: Any) -> dict[int, list[Any]]:
    """By id, each active component, then the Disjuncts (or None) that show it. References make those several."""
    found = {id(model): [model, None]}
    blocks = [(model, None)]
    for block, host in blocks:
        for ctype in dict.fromkeys(part.ctype for part in block.component_objects(active=True, descend_into=False)):
            if ctype in PASSIVE:
                continue
            is_block = ctype in (core.Block, Complementarity) or is_grey_box(ctype)
            is_known = _is_requirement(ctype) or ctype in (core.Block, Disjunct, Arc)
            for component in _active(block, ctype):
                if not (is_known or (ctype is core.Objective and host is None)):
                    raise _unsupported(component, host)
                seen = found.get(id(component))
                if seen is None:
                    found[id(component)] = [component, host]
                elif component is model or any(host is other for other in seen[1:]):
                    continue
                else:
                    seen.append(host)
                if is_block:
                    blocks.append((component, host))
                elif ctype is Disjunct and seen is None:
                    blocks.append((component, component))
    if not _is_requirement(model.ctype):
        del found[id(model)]
    return found


class _Placing:
    """Settles which Disjuncts are around each component, as Pyomo's GDP transformations do."""

    def __init__(self, sightings: dict[int, list[Any]]) -> None:
        self._sightings = sightings
        self._insides: dict[int, Scope | None] = {}  # None while it is being worked out
        self._choosers: dict[int, list[Any]] = {}

    def note_disjunction(self, disjunction: Any) -> None:
        """Note which Disjuncts it chooses among. Refuse one that was not read, which would be selected for free."""
        for part in disjunction.disjuncts:
            self._choosers.setdefault(id(part), []).append(disjunction)
            is_off = part.indicator_var.fixed and not part.indicator_var.value
            if id(part) not in self._sightings and not is_off:
                raise ModelError(
                    f"Disjunction '{disjunction.name}' can select Disjunct '{part.name}', which is deactivated "
                    "or outside the block being solved. Include it, or fix its indicator_var to False."
                )

    def _inside(self, disjunct: Any) -> Scope | None:
        if disjunct is None:
            return None
        if id(disjunct) not in self._insides:
            self._insides[id(disjunct)] = None
            self._insides[id(disjunct)] = Scope(disjunct, self.around(disjunct))
        if self._insides[id(disjunct)] is None:
            raise ModelError(
                f"Disjunct '{disjunct.name}' is nested in itself. Move its Disjunction, or the Reference to it, out."
            )
        return self._insides[id(disjunct)]

    def around(self, component: Any) -> Scope | None:
        """The deepest Disjunct that shows the component. A Disjunct is nested where its Disjunction is."""
        choosers = self._choosers.get(id(component), ())
        deepest = None
        for scope in (*map(self._inside, self._sightings[id(component)][1:]), *map(self.around, choosers)):
            if is_within(scope, deepest):
                deepest = scope
            elif scope is not None and deepest is not None and not is_within(deepest, scope):
                raise ModelError(
                    f"{component.ctype.__name__} '{component.name}' is in both Disjunct '{deepest.disjunct.name}' and "
                    f"Disjunct '{scope.disjunct.name}', and can belong to only one. Write it out in each."
                )
        for chooser in choosers:
            if deepest is not None and self.around(chooser) is not deepest:
                raise ModelError(
                    f"Disjunct '{component.name}' is inside Disjunct '{deepest.disjunct.name}', but its Disjunction "
                    f"'{chooser.name}' is not. Move the Disjunction in, or the Disjunct out."
                )
        return deepest


def contents(model: Any) -> Contents:
    """List the model's active requirements, each with the Disjuncts around it, and its objectives and Arcs."""
    sightings = _sightings(model)
    placing, found = _Placing(sightings), Contents([], [], [])
    kinds = [(seen[0].ctype, seen) for seen in sightings.values()]
    for ctype, seen in kinds:
        if ctype is Disjunction:
            placing.note_disjunction(seen[0])
    for ctype, seen in kinds:
        if ctype is Arc:
            found.arcs.append(seen[0])
        elif ctype is core.Objective:
            found.objectives.append(seen[0])
        elif ctype is not core.Block:
            is_plain = seen[-1] is None and len(seen) == 2 and ctype is not Disjunct
            found.statements.append(Statement(seen[0], None if is_plain else placing.around(seen[0])))
    mark_free_indicators([*found.statements, *((objective, None) for objective in found.objectives)])
    return found
