"""Components that are found by their place in a ``.nl`` file, and are called what its ``.col`` and ``.row`` files say.

The names cannot be those of components: they may be any text, or clash with ``x`` and ``c``.
"""

import contextlib
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyomo.core import ConcreteModel
from pyomo.core.base.constraint import ConstraintData, IndexedConstraint
from pyomo.core.base.objective import ScalarObjective
from pyomo.core.base.var import IndexedVar, VarData

from pyomo_acp.read.nl_records import decoded

logger = logging.getLogger("pyomo.acp")


def _member_name(member: Any) -> str:
    names = getattr(member.parent_component(), "names", ())
    return names[member.index()] if names and member.index() < len(names) else member.getname(fully_qualified=True)


class _NamedVariable(VarData):
    __slots__ = ()
    name = property(_member_name)


class _NamedConstraint(ConstraintData):
    __slots__ = ()
    name = property(_member_name)


class NamedVariables(IndexedVar):
    names: Sequence[str] = ()


class NamedConstraints(IndexedConstraint):
    names: Sequence[str] = ()


def give_names(component: NamedVariables | NamedConstraints, names: Sequence[str]) -> None:
    """Only members with names get a class of ours, since some of Pyomo's interfaces go by a variable's exact class."""
    component.names = names
    for member in component.values() if names else ():
        member.__class__ = _NamedVariable if isinstance(member, VarData) else _NamedConstraint


with contextlib.suppress(ImportError, KeyError):  # its interface to SCIP is one of those
    from pyomo.contrib.solver.solvers.scip.base import _operator_map

    _operator_map[_NamedVariable] = _operator_map[VarData]


class NamedObjective(ScalarObjective):
    label = ""

    @property
    def name(self) -> str:
        return self.label or self.getname(fully_qualified=True)


class NamedModel(ConcreteModel):
    def find_component(self, label_or_component: Any) -> Any:
        """Find a component by the name that the files give it, or else as Pyomo does."""
        if isinstance(label_or_component, str):
            for component in self.component_objects(descend_into=False):
                if getattr(component, "label", None) == label_or_component:
                    return component
                names = getattr(component, "names", ())
                if label_or_component in names and (index := names.index(label_or_component)) in component:
                    return component[index]
        return super().find_component(label_or_component)


def read_names(path: Path, count: int, most_extra: int) -> list[str]:
    """The names in a file, one in each line. There are none if it is missing, or does not suit ``count`` things."""
    if not path.is_file():
        return []
    try:
        names = [name for line in decoded(path.read_bytes()).splitlines() if (name := line.strip())]
    except OSError as error:
        fault = f"cannot be read ({error.strerror})"
    else:
        if not count <= len(names) <= count + most_extra:
            fault = f"has {len(names)} names where the model needs {count}"
        elif len(set(names)) < len(names):
            fault = "has the same name twice"
        else:
            return names
    logger.warning(f"'{path}' {fault}, so it is not used. Export the model again, or delete that file.")
    return []
