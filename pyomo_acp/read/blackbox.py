"""A simulator with several outputs, as a Pyomo component."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyomo_acp.problem.calls import Answer, BadReturn


def is_whole(argument: Any) -> bool:
    """Whether the user's function should get an ``int``, with which it may count or index."""
    if hasattr(argument, "domain") and argument.is_variable_type():
        return bool(argument.is_integer())
    if hasattr(argument, "is_expression_type") and argument.is_expression_type():
        return False
    return isinstance(value(argument, exception=False), int | np.integer)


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
        """A clone of the model shares the simulator, which may hold a process or a licence."""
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


class Output:
    """What Pyomo's expression node needs of an external function."""

    def __init__(self, routine: Routine, position: int) -> None:
        self.routine, self.position = routine, position

    def getname(self, *arguments: Any, **keywords: Any) -> str:
        return f"{self.routine.name}[{self.routine.outputs[self.position]}]"

    def evaluate(self, arguments: Sequence[Any]) -> float:
        routine, numbers = self.routine, [float(value(argument)) for argument in arguments]
        if routine.last is None or routine.last[0] != numbers:
            routine.last = numbers, routine(np.array(numbers), 0).values
        return float(routine.last[1][self.position])

    def get_arg_units(self) -> None:
        return None

    def get_units(self) -> None:
        return None


def _check_signature(function: Callable[..., Any], count: int, is_noisy: bool) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # a compiled function may not show one
        return
    try:
        signature.bind(*range(count), **({"seed": 0} if is_noisy else {}))
    except TypeError as error:
        seed = " and the keyword seed, since it is noisy" if is_noisy else ""
        raise ValueError(f"A BlackBox function must take its {count} inputs{seed}, but: {error}.") from None


class BlackBox(IndexedExpression):
    """``m.sim = BlackBox(run, inputs=[m.T, m.tau], outputs=["d43", "cv"])``, then ``m.sim["cv"]`` in any expression.

    ``run`` gets one number per input (a dictionary for an indexed one) and returns a dictionary of the
    outputs. With ``noisy`` it also gets ``seed=``, and must give the same result for the same seed.
    """

    def __init__(
        self,
        function: Callable[..., Mapping[Any, float]],
        inputs: Iterable[Any],
        outputs: Iterable[Any],
        noisy: bool = False,
    ) -> None:
        if not callable(function):
            raise ValueError(f"The first argument of BlackBox must be a function, but is {function!r}.")
        inputs = [inputs] if hasattr(inputs, "is_indexed") else list(inputs)
        names = [outputs] if isinstance(outputs, str) else list(outputs)
        if not names or len(set(names)) < len(names):
            raise ValueError(f"The outputs of a BlackBox must be distinct names, at least one, but are {names}.")
        for given in inputs:
            if not (hasattr(given, "is_indexed") or isinstance(given, int | float | np.number)):
                raise ValueError(f"A BlackBox input must be a Var, a Param, an expression or a number, not {given!r}.")
            if not getattr(given, "is_constructed", lambda: True)():
                raise ValueError(
                    f"BlackBox input '{given.name}' is not constructed. In an AbstractModel, use a Block rule."
                )
        _check_signature(function, len(inputs), noisy)
        shapes = [
            list(given.keys()) if hasattr(given, "is_indexed") and given.is_indexed() else None for given in inputs
        ]
        members = (
            [given] if shape is None else [given[index] for index in shape]
            for given, shape in zip(inputs, shapes, strict=True)
        )
        arguments = tuple(itertools.chain.from_iterable(members))
        routine = Routine(function, shapes, list(map(is_whole, arguments)), names, bool(noisy))
        super().__init__(
            names,
            initialize={
                name: ExternalFunctionExpression(arguments, Output(routine, k)) for k, name in enumerate(names)
            },
        )
