"""The Python functions that CasADi calls during an Ipopt solve."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pyomo_acp.runtime.budget import Budget


class Watchdog(ca.Callback):
    """Stops Ipopt when the budget is spent. It is called after every iteration outside the restoration phase."""

    def __init__(self, budget: Budget) -> None:
        super().__init__()
        self.budget = budget
        self.construct("watchdog", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: list[Any]) -> list[int]:
        return [int(self.budget.exhausted() is not None)]


class Gate(ca.Callback):
    """Limits evaluations, since a line search cannot be stopped: after so many points the model gives NaN."""

    def __init__(self, most_points: int) -> None:
        super().__init__()
        self.points, self._most_points, self._last = 0, most_points, math.nan
        self.is_shut = False
        self.construct("gate", {})

    def eval(self, arguments: list[Any]) -> list[float]:
        if float(arguments[0]) != self._last:
            self._last, self.is_shut = float(arguments[0]), self.points >= self._most_points
            self.points += not self.is_shut
        return [math.nan if self.is_shut else 0.0]

    def around(self, model: ca.Function) -> ca.Function:
        """The model with this gate in front of it."""
        x, p = (ca.MX.sym(name, model.sparsity_in(name)) for name in ("x", "p"))
        shift = self(ca.dot(x, np.linspace(1, 2, x.numel())))
        return ca.Function("nlp", [x, p], [output + shift for output in model(x + shift, p)], ["x", "p"], ["f", "g"])


class Renewal(ca.Callback):
    """Gives the parameters that belong to a point. CasADi would swallow what is raised, so that is kept."""

    def __init__(self, size: int, parameters: np.ndarray, renew: Callable[[np.ndarray], None]) -> None:
        super().__init__()
        self._size, self._parameters, self._renew = size, parameters, renew
        self.raised: BaseException | None = None
        self.construct("renewal", {})

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._size)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(len(self._parameters))

    def eval(self, arguments: list[Any]) -> list[np.ndarray]:
        if self.raised is None:
            try:
                self._renew(arguments[0].full().ravel())
                return [self._parameters]
            except BaseException as error:
                self.raised = error
        return [np.full(len(self._parameters), math.nan)]

    def before(self, function: ca.Function) -> ca.Function:
        """The function of x, p and more, with these parameters in place of p."""
        inputs = function.mx_in()
        outputs = function.call([inputs[0], self(inputs[0]), *inputs[2:]])
        return ca.Function(function.name(), inputs, outputs, function.name_in(), function.name_out())
