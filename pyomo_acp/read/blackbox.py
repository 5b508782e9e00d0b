"""A simulator with several outputs, as a Pyomo component."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyomo_acp.errors import ModelError
from pyomo_acp.read.routines import Routine


def is_whole(argument: Any) -> bool:
    """Whether the user's function should get an ``int``, with which it may count or index."""
    if hasattr(argument, "domain") and argument.is_variable_type():
        return bool(argument.is_integer())
    if hasattr(argument, "is_expression_type") and argument.is_expression_type():
        return False
    return isinstance(value(argument, exception=False), int | np.integer)


class Output:
    """One output of a BlackBox, with the methods that Pyomo's expression node needs of an external function."""

    def __init__(self, routine: Routine, position: int) -> None:
        self.routine, self.position = routine, position

    def getname(self, *arguments: Any, **keywords: Any) -> str:
        return f"{self.routine.name}[{self.routine.outputs[self.position]}]"

    def evaluate(self, arguments: Sequence[Any]) -> float:
        routine, numbers = self.routine, [float(value(argument)) for argument in arguments]
        last = routine.last  # read once: a clone in another thread shares the routine
        if last is None or last[0] != numbers:
            last = routine.last = numbers, routine(np.array(numbers), 0).values
        return float(last[1][self.position])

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
        raise ModelError(f"A BlackBox function must take its {count} inputs{seed}, but: {error}.") from None


class BlackBox(IndexedExpression):
    """A Python function with several outputs, such as a simulator, as a Pyomo component.

    ``m.sim = BlackBox(run, inputs=[m.T, m.tau], outputs=["d43", "cv"])``, then ``m.sim["cv"]`` in any expression.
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
            raise ModelError(f"The first argument of BlackBox must be a function, but is {function!r}.")
        inputs = [inputs] if hasattr(inputs, "is_indexed") else list(inputs)
        names = [outputs] if isinstance(outputs, str) else list(outputs)
        if not names or len(set(names)) < len(names):
            raise ModelError(f"The outputs of a BlackBox must be distinct names, at least one, but are {names}.")
        for given in inputs:
            if not (hasattr(given, "is_indexed") or isinstance(given, int | float | np.number)):
                raise ModelError(f"A BlackBox input must be a Var, a Param, an expression or a number, not {given!r}.")
            if not getattr(given, "is_constructed", lambda: True)():
                raise ModelError(
                    f"BlackBox input '{given.name}' is not constructed. In an AbstractModel, use a Block rule."
                )
        _check_signature(function, len(inputs), noisy)
        shapes = [list(given.keys()) if getattr(given, "is_indexed", bool)() else None for given in inputs]
        members = (
            [given] if shape is None else [given[index] for index in shape]
            for given, shape in zip(inputs, shapes, strict=True)
        )
        arguments = tuple(itertools.chain.from_iterable(members))
        routine = Routine(function, shapes, list(map(is_whole, arguments)), names, bool(noisy))
        nodes = {name: ExternalFunctionExpression(arguments, Output(routine, k)) for k, name in enumerate(names)}
        super().__init__(names, initialize=nodes)
