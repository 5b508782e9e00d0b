"""The user's functions as callables that can be sent to a worker, without the model and without Pyomo."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.errors import BadReturn
from pyomo_acp.runtime.black_box import Answer


def as_given(arguments: np.ndarray, wholes: Sequence[bool]) -> list[float]:
    return [int(x) if whole and x % 1 == 0 else x for x, whole in zip(arguments.tolist(), wholes, strict=True)]


class Routine:
    """The user's function, with the way to its arguments and from its result."""

    def __init__(
        self,
        function: Callable[..., Any],
        shapes: list[list[Any] | None],
        wholes: list[bool],
        outputs: list[Any],
        is_noisy: bool,
    ) -> None:
        self.function, self.outputs, self.is_noisy = function, outputs, is_noisy
        self._shapes, self._wholes = shapes, wholes  # an indexed input's shape is its indices
        self.name = getattr(function, "__name__", type(function).__name__)
        self.last: tuple[list[float], np.ndarray] | None = None  # so that value() runs it once for all outputs

    def __deepcopy__(self, memo: dict[int, Any]) -> "Routine":
        """Share the simulator with a clone of the model, since it may hold a process or a licence."""
        return self

    def __call__(self, arguments: np.ndarray, seed: int) -> Answer:
        numbers = iter(as_given(arguments, self._wholes))
        given = [next(numbers) if shape is None else dict(zip(shape, numbers, strict=False)) for shape in self._shapes]
        returned = self.function(*given, seed=seed) if self.is_noisy else self.function(*given)
        return Answer(self._values(returned))

    def _values(self, returned: Any) -> np.ndarray:
        if isinstance(returned, float) and math.isnan(returned):
            return np.full(len(self.outputs), math.nan)
        if not hasattr(returned, "keys"):
            raise BadReturn(
                f"BlackBox function '{self.name}' must return a dictionary with the keys {self.outputs}, "
                f"but returned {type(returned).__name__}."
            )
        missing = [name for name in self.outputs if name not in returned]
        if missing:
            raise BadReturn(
                f"BlackBox function '{self.name}' returned the keys {list(returned.keys())}, without {missing}. "
                "Return every name that is listed in outputs."
            )
        values = np.empty(len(self.outputs))
        for k, name in enumerate(self.outputs):
            try:
                values[k] = math.nan if returned[name] is None else float(np.asarray(returned[name]).item())
            except (TypeError, ValueError):
                raise BadReturn(
                    f"BlackBox function '{self.name}' returned {returned[name]!r} for '{name}'. Return one number."
                ) from None
        return values


class Callbacks(NamedTuple):
    """The callbacks of a Python ExternalFunction."""

    function: Any
    gradient: Any
    fgh: Any

    def __call__(self, given: list[Any], order: int) -> tuple[Any, Any]:
        if self.fgh is not None:
            level, gradient, _ = self.fgh(given, order, None)
            return level, gradient
        return self.function(*given), self.gradient(given, None) if order else None


class External:
    """An ExternalFunction. ``template`` has its text arguments, and None in the place of each number."""

    def __init__(
        self,
        name: str,
        function: Callable[[list[Any], int], tuple[Any, Any]],
        template: Sequence[Any],
        wholes: list[bool],
        has_gradient: bool,
    ) -> None:
        self._name, self._function, self._template = name, function, template
        self._wholes, self._has_gradient = wholes, has_gradient
        self._places = [k for k, text in enumerate(template) if text is None]

    def __call__(self, arguments: np.ndarray, seed: int) -> Answer:
        given = list(self._template)
        for place, number in zip(self._places, as_given(arguments, self._wholes), strict=True):
            given[place] = number
        level, gradient = self._function(given, int(self._has_gradient))
        try:
            level = math.nan if isinstance(level, complex) else float(np.asarray(level).item())
        except (TypeError, ValueError):
            raise BadReturn(f"ExternalFunction '{self._name}' returned {level!r}. Return one number.") from None
        if not self._has_gradient:
            return Answer(np.array([level]))
        if not hasattr(gradient, "__len__") or len(gradient) != len(self._template):
            raise BadReturn(
                f"ExternalFunction '{self._name}' returned the gradient {gradient!r}. "
                f"Return a list with one number for each of its {len(self._template)} arguments."
            )
        return Answer(np.array([level]), np.array([[gradient[k] for k in self._places]], dtype=float))


class GreyModel:
    """A grey box's model. Each part is a count of results, and the methods for their values and their derivatives."""

    def __init__(self, name: str, model: Any, parts: list[tuple[int, str, str]]) -> None:
        self._name, self._model, self._parts = name, model, parts
        self._has_derivatives = True
        self._lock = threading.Lock()  # the model keeps its inputs from one method to the next

    def __reduce__(self) -> tuple[Any, ...]:
        return GreyModel, (self._name, self._model, self._parts)

    def __call__(self, arguments: np.ndarray, seed: int) -> Answer:
        with self._lock:
            self._model.set_input_values(arguments)
            values = []
            for count, method, _ in self._parts:
                values.append(np.array(getattr(self._model, method)(), dtype=float).ravel())
                if len(values[-1]) != count:
                    raise BadReturn(f"{method} of '{self._name}' returned {len(values[-1])} values for {count} names.")
            return Answer(np.concatenate(values), self._jacobian(len(arguments)) if self._has_derivatives else None)

    def _jacobian(self, n_inputs: int) -> np.ndarray | None:
        try:
            parts = [getattr(self._model, method)() for _, _, method in self._parts]
        except NotImplementedError:
            self._has_derivatives = False
            return None
        dense = (part.toarray() if hasattr(part, "toarray") else np.array(part, dtype=float) for part in parts)
        return np.vstack([part.reshape(-1, n_inputs) for part in dense])
