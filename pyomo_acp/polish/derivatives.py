"""Exact sparse derivatives of a problem, by CasADi."""

import functools

import casadi as ca
import numpy as np

from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.problem import Problem
from pyomo_acp.problem.symbolic import to_casadi

_LONG_ROW = 100
# Building a Hessian takes about one pass over the graph per entry of its fullest columns.
_MOST_HESSIAN_EFFORT = 3e6


class Derivatives:
    """``outputs`` are the objective and the rows. ``weights`` multiply them in the Lagrangian."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._tape = problem.tape
        self.inputs = ca.SX.sym("x", problem.n_variables)
        self.parameters = ca.SX.sym("p", len(problem.parameters))
        self.outputs = to_casadi(problem.tape, ca.vertcat(self.inputs, self.parameters), budget)
        self.weights = ca.SX.sym("y", 1 + problem.n_rows)

    @functools.cached_property
    def jacobian(self) -> ca.SX:
        # Together, a long row and a long column would cost one pass over the graph per variable.
        lengths = np.bincount(ca.jacobian_sparsity(self.outputs, self.inputs).row(), minlength=self.outputs.numel())
        long, short = (np.flatnonzero(lengths > _LONG_ROW).tolist(), np.flatnonzero(lengths <= _LONG_ROW).tolist())
        if not (long and short):
            return ca.jacobian(self.outputs, self.inputs)
        parts = ca.vertcat(*(ca.jacobian(self.outputs[rows], self.inputs) for rows in (long, short)))
        return parts[np.argsort(long + short).tolist(), :]

    @functools.cached_property
    def hessian(self) -> ca.SX | None:
        """The upper triangle for the Lagrangian, or None where it is too dense to be worth having."""
        gradient = ca.gradient(ca.dot(self.weights, self.outputs), self.inputs)
        if self.inputs.numel() * len(self._tape) > _MOST_HESSIAN_EFFORT and self._too_dense(gradient):
            return None
        return ca.triu(ca.jacobian(gradient, self.inputs, {"symmetric": True}))

    def _too_dense(self, gradient: ca.SX) -> bool:
        """Judged on a sample of columns, since even the pattern of a dense Hessian may not fit in memory."""
        sample = np.unique(np.linspace(0, self.inputs.numel() - 1, 60).astype(int)).tolist()
        lengths = np.diff(ca.jacobian_sparsity(gradient, self.inputs[sample]).colind())
        typical = np.quantile(lengths, 0.9)
        return bool(typical > 30 and typical * len(self._tape) > _MOST_HESSIAN_EFFORT)
