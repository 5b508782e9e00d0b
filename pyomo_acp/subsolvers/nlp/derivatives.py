"""Exact sparse derivatives of a problem: as a tape for our interior-point method, and as CasADi graphs for Ipopt."""

import functools

import casadi as ca
import numpy as np

from pyomo_acp.expression.derivatives import SparseDerivatives, TooDeep, differentiate
from pyomo_acp.expression.symbolic import from_casadi, to_casadi
from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.budget import Budget

_LONG_ROW = 100  # entries
# Building a Hessian takes about one pass over the graph per entry of its fullest columns.
_MOST_HESSIAN_EFFORT = 3e6
_SAMPLED_COLUMNS = 60
_DENSE_COLUMN = 30  # entries
_MOST_ENTRIES_PER_NODE = 20  # that are worked on, beyond which the way through CasADi is quicker


class Derivatives:
    """A problem's derivatives. ``outputs`` are the objective and rows, with ``weights`` in the Lagrangian.

    The ``parameters`` end with the tape's varying constants, so what is built here serves the model's later solves.
    """

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.tape, self.n_variables, self._budget = problem.tape, problem.n_variables, budget

    @functools.cached_property
    def inputs(self) -> ca.SX:
        return ca.SX.sym("x", self.n_variables)

    @functools.cached_property
    def parameters(self) -> ca.SX:
        return ca.SX.sym("p", self.tape.n_inputs - self.n_variables + self.tape.n_varying)

    @functools.cached_property
    def weights(self) -> ca.SX:
        return ca.SX.sym("y", len(self.tape.outputs))

    def sparse(self, most_entries: int) -> SparseDerivatives | None:
        """The derivatives as a tape, or None if the Jacobian and the Hessian have too many entries."""

        def build() -> SparseDerivatives | None:
            found = self._sparse(most_entries)
            return found and found._replace(tape=found.tape.bound(self.tape.varying))

        found = self.tape.cache.get("sparse derivatives", build, (self.n_variables, most_entries))
        return found and found._replace(tape=found.tape.with_varying(self.tape.varying))

    def _sparse(self, most_entries: int) -> SparseDerivatives | None:
        try:
            effort = _MOST_ENTRIES_PER_NODE * len(self.tape)
            found = differentiate(self.tape.lifted(), self.n_variables, self._budget, effort)
        except TooDeep:
            return self._sparse_by_casadi(most_entries)
        return found if len(found.rows) <= most_entries else None

    def _sparse_by_casadi(self, most_entries: int) -> SparseDerivatives | None:
        jacobian, hessian = self.jacobian[1:, :], self.hessian
        if hessian is None or hessian.nnz() + jacobian.nnz() > most_entries:
            return None
        rows, columns = (
            np.array(first + second, dtype=np.int64)
            for first, second in zip(jacobian.sparsity().get_triplet(), hessian.sparsity().get_triplet(), strict=True)
        )
        parts = (ca.densify(self.jacobian[0, :]), jacobian, hessian)
        outputs = ca.vcat([ca.sparsity_cast(part, ca.Sparsity.dense(part.nnz())) for part in parts])
        tape = from_casadi(ca.vertcat(self.inputs, self.weights, self.parameters), outputs, self._budget)
        return SparseDerivatives(tape, rows, columns, jacobian.nnz())

    @functools.cached_property
    def outputs(self) -> ca.SX:
        return to_casadi(self.tape.lifted(), ca.vertcat(self.inputs, self.parameters), self._budget)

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
        """The upper triangle of the Lagrangian's Hessian, or None where it is too dense to be worth having."""
        gradient = ca.gradient(ca.dot(self.weights, self.outputs), self.inputs)
        if self.inputs.numel() * len(self.tape) > _MOST_HESSIAN_EFFORT and self._too_dense(gradient):
            return None
        return ca.triu(ca.jacobian(gradient, self.inputs, {"symmetric": True}))

    def _too_dense(self, gradient: ca.SX) -> bool:
        """Whether a sample of the Hessian's columns is dense. Its whole pattern may not fit in memory."""
        sample = np.unique(np.linspace(0, self.inputs.numel() - 1, _SAMPLED_COLUMNS).astype(int)).tolist()
        lengths = np.diff(ca.jacobian_sparsity(gradient, self.inputs[sample]).colind())
        typical = np.quantile(lengths, 0.9)
        return bool(typical > _DENSE_COLUMN and typical * len(self.tape) > _MOST_HESSIAN_EFFORT)
