"""Make rows safe for an LP solver, by weakening or dropping those whose numbers it would get wrong."""

import math

import numpy as np

from pyomo_acp.problem.linear import Rows

LARGEST_BOUND = 1e10  # a derived one beyond this counts as infinite
_LARGEST_RATIO = 1e8  # between the coefficients of a derived row
_LEAST_COEFFICIENT = 1e-9  # HiGHS ignores a smaller one
_ROUNDING = 1e-14  # of the terms that move into a row's bounds


def _merged(rows: Rows, width: int) -> Rows:
    """With one entry for each column of a row."""
    keys, places = np.unique(rows.owners * width + rows.columns, return_inverse=True)
    lengths = np.bincount(keys // width, minlength=rows.size)
    return rows._replace(lengths=lengths, columns=keys % width, values=np.bincount(places, rows.values, len(keys)))


def _largest(rows: Rows, by_entry: np.ndarray) -> np.ndarray:
    largest = np.zeros(rows.size)
    np.maximum.at(largest, rows.owners, by_entry)
    return largest


def _without(rows: Rows, is_moved: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Rows:
    """Move some entries into the rows' bounds, at whatever their columns' ranges allow."""
    owners, values, columns = rows.owners[is_moved], rows.values[is_moved], rows.columns[is_moved]
    ends = np.where(values != 0, values * np.array([lower[columns], upper[columns]]), 0.0)
    slack = _ROUNDING * np.abs(ends) * (rows.lower < rows.upper)[owners]
    least, most = (np.bincount(owners, each, rows.size) for each in ((ends - slack).min(0), (ends + slack).max(0)))
    lengths = rows.lengths - np.bincount(owners, minlength=rows.size)
    bounds = np.fmax(rows.lower - most, -math.inf), np.fmin(rows.upper - least, math.inf)
    return Rows(lengths, rows.columns[~is_moved], rows.values[~is_moved], *bounds)


def _scaled(rows: Rows, sizes: np.ndarray) -> Rows:
    factors = 2.0 ** -np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))
    values = rows.values * factors[rows.owners]
    return rows._replace(values=values, lower=rows.lower * factors, upper=rows.upper * factors)


def _usable(rows: Rows) -> Rows:
    has_bound = (rows.lower > -math.inf) | (rows.upper < math.inf)
    is_number = np.isfinite(rows.sums(np.abs(rows.values))) & (rows.lower < math.inf) & (rows.upper > -math.inf)
    return rows.only(has_bound & is_number)


def safe_model_rows(rows: Rows, lower: np.ndarray, upper: np.ndarray) -> Rows:
    """The model's own rows keep their size, which their tolerance goes by, unless a coefficient would be lost."""
    rows = _usable(rows)
    sizes = np.abs(rows.values)
    if not (sizes <= _LEAST_COEFFICIENT).any():
        return rows
    least = 1 / _largest(rows, 1 / sizes)
    wanted = np.clip(least / (4 * _LEAST_COEFFICIENT), _largest(rows, sizes) / _LARGEST_RATIO, math.inf)
    rows = _scaled(rows, np.minimum(wanted, 1.0))
    return _usable(_without(rows, np.abs(rows.values) <= _LEAST_COEFFICIENT, lower, upper))


def safe_cuts(rows: Rows, lower: np.ndarray, upper: np.ndarray) -> Rows:
    """Derived rows, without their fixed columns and with their largest coefficients near 1."""
    rows = _merged(_usable(rows), len(lower))
    rows = _without(rows, (lower == upper)[rows.columns], lower, upper)
    rows = _scaled(rows, _largest(rows, np.abs(rows.values)))
    rows = _without(rows, np.abs(rows.values) < 1 / _LARGEST_RATIO, lower, upper)
    bounds = (
        np.where(rows.lower > -LARGEST_BOUND, rows.lower, -math.inf),
        np.where(rows.upper < LARGEST_BOUND, rows.upper, math.inf),
    )
    rows = rows._replace(lower=np.minimum(bounds[0], LARGEST_BOUND), upper=np.maximum(bounds[1], -LARGEST_BOUND))
    return _usable(rows.only(rows.lengths > 0))
