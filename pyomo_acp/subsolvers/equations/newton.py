"""Solve a square block within its bounds: by Newton's method, by Levenberg and Marquardt's, or by continuation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from pyomo_acp.subsolvers.equations.system import Block, Values

# Residuals, as a share of their rows' terms and absolutely: those that end a solve, and those that do if it stalls.
_EXACT, _EXACT_FLOOR = 1e-13, 1e-24
_ACCEPTABLE, _ACCEPTABLE_FLOOR = 1e-9, 1e-11
_ON_THE_PATH = 1e-4  # likewise, during continuation
_HAIR = 1e-8  # by which a solution may be outside its bounds, as Ipopt's may
_LARGEST_DENSE = 40
_SHORTEST_STEP = 1e-4
_SLOW, _MOST_SLOW_STEPS = 0.99, 8  # a step is slow if it leaves this share of the residuals
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-18, 1e4
_FIRST_ADVANCE, _LEAST_ADVANCE, _MOST_ADVANCES, _CORRECTIONS = 0.1, 1e-4, 60, 6
# Nanoseconds for a factorisation.
_WORK_PER_CALL, _WORK_PER_SPARSE_CALL, _WORK_PER_ENTRY = 40_000.0, 300_000.0, 300.0

Solve = Callable[[np.ndarray], np.ndarray]


class Manner(NamedTuple):
    """How a solve proceeds. No one manner suits every block, so restarts draw theirs."""

    least_size: float = 1e-2  # a smaller variable is measured as if it were this large
    to_the_bound: float = 0.9  # the share of its way that a variable goes, where the step would cross a bound
    most_iterations: int = 60
    sizes: np.ndarray | float = 0.0  # what is expected of the variables

    def units(self, block: Block, point: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(point), np.maximum(self.sizes, self.least_size * block.ones))


def _factorise(block: Block, size: int, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> Solve | None:
    """What solves linear systems with this matrix, or None if it is singular."""
    if size == 1:
        return (lambda right: right / entries[0]) if entries[0] else None
    is_dense = size <= _LARGEST_DENSE
    block.equations.budget.spend((_WORK_PER_CALL if is_dense else _WORK_PER_SPARSE_CALL) + _WORK_PER_ENTRY * len(rows))
    if is_dense:
        matrix = np.zeros((size, size))
        matrix[rows, columns] = entries
        factors, pivots, zero_pivot = lapack.dgetrf(matrix)
        return None if zero_pivot else lambda right: lapack.dgetrs(factors, pivots, right)[0]
    try:
        return splu(sparse.csc_array((entries, (rows, columns)), shape=(size, size))).solve
    except RuntimeError:
        return None


class _Linear:
    """A block's Jacobian at a point, with its variables in their units and its rows of unit length."""

    def __init__(self, block: Block, values: Values, units: np.ndarray) -> None:
        self._block, self.units = block, units
        entries = values.slopes * units[block.columns]
        lengths = np.bincount(block.rows, np.abs(entries), block.size)
        self.weights = 1 / np.where(lengths > 0, lengths, 1.0)
        self.entries = entries * self.weights[block.rows]

    def inverse(self) -> Solve | None:
        block = self._block
        return _factorise(block, block.size, block.rows, block.columns, self.entries)

    def damped_inverse(self, damping: np.ndarray) -> Solve | None:
        """For least squares. The augmented system is as sparse as the Jacobian, and the normal equations are not."""
        block, n = self._block, self._block.size
        diagonal = np.arange(2 * n, dtype=np.int32)
        rows = np.concatenate([block.rows + n, block.columns, diagonal])
        columns = np.concatenate([block.columns, block.rows + n, diagonal])
        entries = np.concatenate([self.entries, self.entries, damping, -np.ones(n)])
        solve = _factorise(block, 2 * n, rows, columns, entries)
        return solve and (lambda right: solve(np.append(np.zeros(n), right))[:n])


def _holds(values: Values, share: float, floor: float) -> bool:
    return bool((np.abs(values.residuals) <= share * values.sizes + floor).all())


def _length(vector: np.ndarray) -> float:
    return float(vector @ vector) ** 0.5


def _moved(block: Block, point: np.ndarray, step: np.ndarray, share: float, hair: float = 0.0) -> np.ndarray:
    """Take the step. A variable that would cross a bound stops short of it, and does not hold up the others."""
    moved = point + step
    inside = np.minimum(np.maximum(moved, block.lower), block.upper)
    if (is_outside := inside != moved).any():
        is_outside &= np.maximum(np.abs(inside - moved), np.abs(inside - point)) > hair * block.ones
        moved = np.where(is_outside, inside + (1 - share) * (point - inside), moved)
    return moved


def _evaluate(block: Block, point: np.ndarray, shift: np.ndarray | None) -> Values:
    values = block.evaluate(point)
    return values if shift is None else values._replace(residuals=values.residuals - shift)


def _newton_step(block: Block, values: Values, manner: Manner, shift: np.ndarray | None) -> tuple[Values, float] | None:
    """The next iterate, and the share of the error that is left at it.

    A step must lower the residuals or the next Newton step, which no scaling of the rows changes (Deuflhard, 2004).
    """
    linear = _Linear(block, values, manner.units(block, values.point))
    solve = linear.inverse() or linear.damped_inverse(np.full(block.size, _ACCEPTABLE))
    if solve is None:
        return None
    residuals = linear.weights * values.residuals
    step, length, hair = -solve(residuals), 1.0, _HAIR
    if not 0 < _length(step) < np.inf:
        return None
    while length >= _SHORTEST_STEP:
        point = _moved(block, values.point, length * step * linear.units, manner.to_the_bound, hair)
        trial = _evaluate(block, point, shift)
        if trial.is_defined:
            left = linear.weights * trial.residuals
            share = _length(left) / _length(residuals)
            if share > 1 - length / 2:
                share = min(share, _length(solve(left)) / _length(step))
            if share < 1 - length / 100:
                return trial, share
        length, hair = length / 3, 0.0
    return None


def newton(block: Block, manner: Manner, shift: np.ndarray | None = None) -> bool:
    """Solve from the block's point, and leave it at the last iterate. With ``shift``, roughly for those residuals."""
    values, slow_steps = _evaluate(block, block.point, shift), 0
    wanted = (_EXACT, _EXACT_FLOOR) if shift is None else (_ON_THE_PATH, _ACCEPTABLE_FLOOR)
    if not values.is_defined:
        return False
    for _ in range(manner.most_iterations):
        if _holds(values, *wanted):
            return True
        if (found := _newton_step(block, values, manner, shift)) is None:
            break
        values, share = found
        slow_steps += share > _SLOW
        if slow_steps > _MOST_SLOW_STEPS:
            break
    block.move_to(values.point)
    return _holds(values, max(wanted[0], _ACCEPTABLE), _ACCEPTABLE_FLOOR)


def least_squares(block: Block, manner: Manner) -> bool:
    """Solve by Levenberg and Marquardt's method, which a singular Jacobian does not throw off its way."""
    values, damping, slow_steps = block.evaluate(block.point), _FIRST_DAMPING, 0
    if not values.is_defined:
        return False
    for _ in range(2 * manner.most_iterations):
        if _holds(values, _ACCEPTABLE, _ACCEPTABLE_FLOOR) or damping > _MOST_DAMPING or slow_steps > _MOST_SLOW_STEPS:
            break
        linear = _Linear(block, values, manner.units(block, values.point))
        residuals = linear.weights * values.residuals
        # A variable that is pushed against a bound is held back (Coleman and Li, 1996).
        gradient = np.bincount(block.columns, linear.entries * residuals[block.rows], block.size)
        room = np.where(gradient > 0, values.point - block.lower, block.upper - values.point) / linear.units
        solve = linear.damped_inverse(damping + np.abs(gradient) / np.maximum(room, _EXACT))
        if solve is None:
            break
        trial = block.evaluate(_moved(block, values.point, -solve(residuals) * linear.units, manner.to_the_bound))
        share = _length(linear.weights * trial.residuals) / _length(residuals)
        if share < 1:
            slow_steps = slow_steps + 1 if share > _SLOW else 0
            values, damping = trial, max(damping / 5, _LEAST_DAMPING)
        else:
            damping *= 8
    block.move_to(values.point)
    return newton(block, manner)


def continuation(block: Block, manner: Manner) -> bool:
    """Shrink the residuals of the block's point to 0 in steps, and follow the solution: Newton's homotopy."""
    start = block.evaluate(block.point)
    if not start.is_defined:
        return False
    point, left, advance = start.point, 1.0, _FIRST_ADVANCE
    for _ in range(_MOST_ADVANCES):
        advance = min(advance, left)
        if newton(block, manner._replace(most_iterations=_CORRECTIONS), (left - advance) * start.residuals):
            point, left, advance = block.point, left - advance, 2 * advance
        else:
            block.move_to(point)
            advance /= 4
        if left <= 0 or advance < _LEAST_ADVANCE * left:
            break
    return newton(block, manner)
