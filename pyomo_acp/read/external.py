"""ExternalFunctions, BlackBoxes and grey-box blocks to calls."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr.numvalue import NonNumericValue

from pyomo_acp.problem.calls import Answer, BadReturn, Opaque
from pyomo_acp.read.blackbox import Output, as_given, is_whole


class Site(NamedTuple):
    """One use of a function."""

    key: Hashable  # equal for uses of one function
    source: Callable[[], Opaque]
    arguments: list[Any]
    position: int = 0  # of the result that an expression node stands for


def _is_text(argument: Any) -> bool:
    return isinstance(argument, str | NonNumericValue)


def _external_function(node: Any) -> Site:
    function = node._fcn
    is_python = isinstance(function, PythonCallbackFunction)
    count = len(node.args) - is_python  # a callback's last argument is its number
    places = [k for k in range(count) if not _is_text(node.args[k])]
    template = tuple(None if k in places else value(argument) for k, argument in enumerate(node.args))
    wholes = [is_python and is_whole(node.args[k]) for k in places]
    has_gradient = not is_python or function._grad is not None or function._fgh is not None

    def evaluate(arguments: np.ndarray, seed: int) -> Answer:
        given = list(template)
        for place, number in zip(places, as_given(arguments, wholes), strict=True):
            given[place] = number
        level, gradient, _ = function.evaluate_fgh(given, fgh=int(has_gradient))
        try:
            level = math.nan if isinstance(level, complex) else float(np.asarray(level).item())
        except (TypeError, ValueError):
            raise BadReturn(f"ExternalFunction '{function.name}' returned {level!r}. Return one number.") from None
        return Answer(
            np.array([level]), np.array([[gradient[k] for k in places]], dtype=float) if has_gradient else None
        )

    return Site((id(function), template), lambda: Opaque(function.name, 1, evaluate), [node.args[k] for k in places])


def expression_site(node: Any) -> Site:
    if not isinstance(node._fcn, Output):
        return _external_function(node)
    routine = node._fcn.routine
    return Site(
        id(routine),
        lambda: Opaque(routine.name, len(routine.outputs), routine, routine.is_noisy),
        list(node.args),
        node._fcn.position,
    )


def is_grey_box(ctype: type) -> bool:
    """By name, since importing its module is slow."""
    return ctype.__name__ == "ExternalGreyBoxBlock"


class GreyBox:
    """Its results are the outputs, the residuals of the equalities, and the objective if it has one."""

    def __init__(self, block: Any) -> None:
        self._name, self._model = block.name, block.get_external_model()
        if self._model is None:
            raise ValueError("It has no external model. Call set_external_model, or deactivate the block.")
        self.inputs, self.outputs = list(block.inputs.values()), list(block.outputs.values())
        self.n_equalities, self.has_objective = (self._model.n_equality_constraints(), self._model.has_objective())
        parts = [
            (len(self.outputs), "evaluate_outputs", "evaluate_jacobian_outputs"),
            (self.n_equalities, "evaluate_equality_constraints", "evaluate_jacobian_equality_constraints"),
            (int(self.has_objective), "evaluate_objective", "evaluate_grad_objective"),
        ]
        self._parts = [part for part in parts if part[0]]
        self._has_derivatives = True

    def site(self) -> Site:
        count = sum(count for count, _, _ in self._parts)
        return Site(id(self._model), lambda: Opaque(self._name, count, self._evaluate), self.inputs)

    def _evaluate(self, arguments: np.ndarray, seed: int) -> Answer:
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
