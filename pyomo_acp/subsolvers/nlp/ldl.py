"""Sparse LDL' factors without pivoting, for the regularised systems of the interior-point method."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_acp.runtime.jit import helper


class System(NamedTuple):
    """A symmetric matrix, reordered so that its factors stay sparse. Index arrays are unsigned for speed."""

    order: np.ndarray  # the unknown at each place
    starts: np.ndarray  # the matrix above its diagonal, by columns
    rows: np.ndarray
    values: np.ndarray
    diagonal: np.ndarray  # by unknown, not by place
    pattern_starts: np.ndarray  # the possible entries of each row of L
    pattern: np.ndarray
    factor_starts: np.ndarray  # L by columns, which hold only the entries that are not zero
    factor_ends: np.ndarray
    factor_rows: np.ndarray
    factor: np.ndarray
    inverse_pivots: np.ndarray
    scratch: np.ndarray
    residual: np.ndarray


def analyse(size: int, rows: np.ndarray, columns: np.ndarray) -> tuple[System, np.ndarray]:
    """Order and analyse a matrix with these distinct off-diagonal entries. Also gives their places in ``values``."""
    every = np.arange(size)
    both = (np.concatenate(parts).tolist() for parts in ((rows, columns, every), (columns, rows, every)))
    transposed_factor, order = ca.Sparsity.triplet(size, size, *both).ldl(True)
    place = np.argsort(order)
    above, column = np.minimum(place[rows], place[columns]), np.maximum(place[rows], place[columns])
    by_column = np.argsort(column, kind="stable")
    pattern = np.array(transposed_factor.row(), dtype=np.uint32)

    def starts(indices: np.ndarray) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(np.bincount(indices, minlength=size))]).astype(np.uint32)

    system = System(
        order=np.array(order, dtype=np.uint32),
        starts=starts(column),
        rows=above[by_column].astype(np.uint32),
        values=np.zeros(len(rows)),
        diagonal=np.zeros(size),
        pattern_starts=np.array(transposed_factor.colind(), dtype=np.uint32),
        pattern=pattern,
        factor_starts=starts(pattern),
        factor_ends=np.zeros(size, dtype=np.uint32),
        factor_rows=np.zeros(len(pattern), dtype=np.uint32),
        factor=np.zeros(len(pattern)),
        inverse_pivots=np.zeros(size),
        scratch=np.zeros(size),
        residual=np.zeros(size),
    )
    return system, np.argsort(by_column).astype(np.uint32)


def multiplications(system: System) -> float:
    """The most multiplications that one factorisation takes."""
    return float(np.square(np.diff(system.factor_starts).astype(float)).sum() / 2)


@helper
def factorise(system: System, negatives: int) -> tuple[bool, float]:
    """Factorise. Returns whether exactly ``negatives`` pivots are negative, and the multiplications it took."""
    line, rows, factor = system.scratch, system.factor_rows, system.factor
    effort = 0.0
    for k in range(len(line)):
        line[k] = 0.0
    for k in range(len(line)):
        system.factor_ends[k] = system.factor_starts[k]
        for entry in range(system.starts[k], system.starts[k + 1]):
            line[system.rows[entry]] = system.values[entry]
        pivot = system.diagonal[system.order[k]]
        for entry in range(system.pattern_starts[k], system.pattern_starts[k + 1]):
            column = system.pattern[entry]
            value = line[column]
            if value == 0.0:  # so that fixed variables and dropped rows cost nothing
                continue
            line[column] = 0.0
            start, end = system.factor_starts[column], system.factor_ends[column]
            for below in range(start, end):
                line[rows[below]] -= factor[below] * value
            rows[end], factor[end] = k, value * system.inverse_pivots[column]
            pivot -= factor[end] * value
            system.factor_ends[column] += 1
            effort += end - start + 4.0
        system.inverse_pivots[k] = 1.0 / pivot
        negatives -= pivot < 0.0
        if negatives < 0 or not 0.0 < abs(pivot) < 1e300:
            return False, effort
    return negatives == 0, effort


@helper
def solve(system: System, right_side: np.ndarray, solution: np.ndarray) -> None:
    """Solve with one step of iterative refinement, which makes up for the lack of pivoting."""
    size, line, residual = len(solution), system.scratch, system.residual
    for k in range(size):
        line[k] = 0.0
    for _ in range(2):
        for k in range(size):
            unknown = system.order[k]
            total = right_side[unknown] - system.diagonal[unknown] * line[k]
            for entry in range(system.starts[k], system.starts[k + 1]):
                total -= system.values[entry] * line[system.rows[entry]]
                residual[system.rows[entry]] -= system.values[entry] * line[k]
            residual[k] = total
        for k in range(size):
            value = residual[k]
            for entry in range(system.factor_starts[k], system.factor_ends[k]):
                residual[system.factor_rows[entry]] -= system.factor[entry] * value
        for k in range(size - 1, -1, -1):
            value = residual[k] * system.inverse_pivots[k]
            for entry in range(system.factor_starts[k], system.factor_ends[k]):
                value -= system.factor[entry] * residual[system.factor_rows[entry]]
            residual[k] = value
            line[k] += value
    for k in range(size):
        solution[system.order[k]] = line[k]
