"""Where time stands in a model's indices, and names for things that leave time out."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo import core
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

# For each step down from the model: a component's name, and its index without the time.
Key = tuple[tuple[str, tuple[Any, ...]], ...]


class Place(NamedTuple):
    key: Key
    time: float | None


def describe(key: Key) -> str:
    return ".".join(name + (f"[{','.join(map(str, index))}]" if index else "") for name, index in key)


def members_of(variable: Any) -> list[Any]:
    """The members of an indexed component or a slice. Anything else is its own only member."""
    if isinstance(variable, IndexedComponent_slice):
        return list(variable)
    return list(variable.values()) if getattr(variable, "is_indexed", bool)() else [variable]


def is_discretised(time: Any) -> bool:
    return bool(time.get_discretization_info())


def derivative_variables(model: Any) -> Iterator[Any]:
    components = model.component_objects((core.Var, DerivativeVar), active=True)
    return (component for component in components if isinstance(component, DerivativeVar))


def integrals(model: Any) -> Iterator[Any]:
    components = model.component_objects((core.Expression, Integral), active=True)
    return (component for component in components if isinstance(component, Integral))


def time_sets(model: Any) -> list[Any]:
    """The ContinuousSets over which the model differentiates or integrates."""
    if next((model.model() or model).component_objects(ContinuousSet), None) is None:
        return []
    sets = [each for derivative in derivative_variables(model) for each in derivative.get_continuousset_list()]
    sets += [integral.get_continuousset() for integral in integrals(model)]
    return list({id(each): each for each in sets}.values())


class Timing:
    """Splits a component's index into the time and the rest, and joins them again."""

    def __init__(self, time: Any) -> None:
        self.time = time
        self._positions: dict[int, int | None] = {}
        self._blocks: dict[int, Place] = {}

    def position(self, component: Any) -> int | None:
        """The position of the time within the component's index, or None."""
        if id(component) not in self._positions:
            self._positions[id(component)], offset = None, 0
            for subset in component.index_set().subsets() if component.is_indexed() else ():
                if subset is self.time:
                    self._positions[id(component)] = offset
                    break
                offset += subset.dimen if isinstance(subset.dimen, int) else 1
        return self._positions[id(component)]

    def locate(self, data: Any) -> Place:
        component, block = data.parent_component(), data.parent_block()
        if block is None:
            return Place((), None)
        if id(block) not in self._blocks:
            self._blocks[id(block)] = self.locate(block)
        key, time = self._blocks[id(block)]
        index, position = data.index(), self.position(component)
        index = () if index is None else index if isinstance(index, tuple) else (index,)
        if position is not None:
            time, index = index[position], index[:position] + index[position + 1 :]
        return Place((*key, (component.local_name, index)), time)

    def index(self, component: Any, rest: tuple[Any, ...], time: float) -> Any:
        position = self.position(component)
        index = rest if position is None else (*rest[:position], time, *rest[position:])
        return None if not index else index[0] if len(index) == 1 else index

    def find(self, key: Key, time: float) -> Any:
        """The member with this key at a time. Pyomo creates the member if it is not there yet."""
        data = self.time.model()
        for name, rest in key:
            component = data.component(name)
            data = component[self.index(component, rest, time)]
        return data

    def other_indices(self, component: Any) -> list[tuple[Any, ...]]:
        position = self.position(component) or 0
        indices = (index if isinstance(index, tuple) else (index,) for index in component.index_set())
        return list(dict.fromkeys(index[:position] + index[position + 1 :] for index in indices))
