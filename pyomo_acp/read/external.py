"""ExternalFunctions, BlackBoxes and grey-box blocks to calls."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from pyomo.core import value
from pyomo.core.base.external import AMPLExternalFunction, PythonCallbackFunction
from pyomo.core.expr.numvalue import NonNumericValue
from pyomo.core.expr.visitor import identify_variables

from pyomo_acp.errors import ModelError
from pyomo_acp.read.blackbox import Output, is_whole
from pyomo_acp.read.library import LibraryFunction
from pyomo_acp.read.routines import Callbacks, External, GreyModel
from pyomo_acp.runtime.black_box import Opaque


class Site(NamedTuple):
    """One use of a function."""

    key: Hashable  # equal for uses of one function
    source: Callable[[], Opaque]
    arguments: list[Any]
    position: int = 0  # of the result that an expression node stands for


def _is_text(argument: Any) -> bool:
    return isinstance(argument, str | NonNumericValue)


def _is_constant(argument: Any) -> bool:
    return _is_text(argument) or next(iter(identify_variables(argument, include_fixed=False)), None) is None


class _Component:
    """The function of a subclass that evaluates in its own way."""

    def __init__(self, function: Any, constant: Sequence[bool] | None) -> None:
        self._function, self._constant = function, constant

    def __call__(self, given: list[Any], order: int) -> tuple[Any, Any]:
        function = self._function
        tail = [function._fcn_id] if isinstance(function, PythonCallbackFunction) else []  # Pyomo wants it last
        level, gradient, _ = function.evaluate_fgh(given + tail, self._constant, order)
        return level, gradient[: len(given)] if order else None


def _routine(function: Any, constant: Sequence[bool] | None) -> Any:
    if type(function) is PythonCallbackFunction:
        return Callbacks(function._fcn, function._grad, function._fgh)
    if constant is not None and type(function)._evaluate is AMPLExternalFunction._evaluate:
        return LibraryFunction(function._library, function._function, constant)
    return _Component(function, constant)


def _external_function(node: Any) -> Site:
    function = node._fcn
    is_python = isinstance(function, PythonCallbackFunction)
    given = node.args[: len(node.args) - is_python]  # a callback's last argument is its number
    arguments = [argument for argument in given if not _is_text(argument)]
    template = tuple(value(argument) if _is_text(argument) else None for argument in given)
    # A library may refuse the derivative by an argument such as an order, unless it is told that none is needed.
    constant = None if is_python else tuple(map(_is_constant, given))

    def source() -> Opaque:
        wholes = [is_python and is_whole(argument) for argument in arguments]
        has_gradient = not is_python or function._grad is not None or function._fgh is not None
        evaluate = External(function.name, _routine(function, constant), template, wholes, has_gradient)
        return Opaque(function.name, 1, evaluate, is_library=not is_python)

    return Site((id(function), template, constant), source, arguments)


def expression_site(node: Any) -> Site:
    """The use of a BlackBox or an ExternalFunction that an expression node stands for."""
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
    """Whether this is the type of a grey-box block. It goes by name, since importing that module is slow."""
    return ctype.__name__ == "ExternalGreyBoxBlock"


class GreyBox:
    """A grey-box block as a call, whose results are the outputs, the equalities' residuals and any objective."""

    def __init__(self, block: Any) -> None:
        self._name, self._model = block.name, block.get_external_model()
        if self._model is None:
            raise ModelError("It has no external model. Call set_external_model, or deactivate the block.")
        self.inputs, self.outputs = list(block.inputs.values()), list(block.outputs.values())
        self.n_equalities, self.has_objective = (self._model.n_equality_constraints(), self._model.has_objective())
        parts = [
            (len(self.outputs), "evaluate_outputs", "evaluate_jacobian_outputs"),
            (self.n_equalities, "evaluate_equality_constraints", "evaluate_jacobian_equality_constraints"),
            (int(self.has_objective), "evaluate_objective", "evaluate_grad_objective"),
        ]
        self._parts = [part for part in parts if part[0]]

    def site(self) -> Site:
        count = sum(count for count, _, _ in self._parts)
        source = Opaque(self._name, count, GreyModel(self._name, self._model, self._parts))
        return Site(id(self._model), lambda: source, self.inputs)
