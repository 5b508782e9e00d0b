"""A linear or mixed-integer linear program as plain arrays."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_NOISE, _ROUNDING = 1e-9, 1e-14  # of the terms of a reduced cost, and of any sum

Form = Mapping[int, float]  # a linear expression: the coefficient of each column


class Rows(NamedTuple):
    """Linear rows by their entries, in the order of the rows."""

    lengths: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of_forms(cls, forms: Sequence[Form], lower: ArrayLike, upper: ArrayLike) -> "Rows":
        return cls(
            np.array([len(form) for form in forms], dtype=np.int64),
            np.array([column for form in forms for column in form], dtype=np.int64),
            np.array([value for form in forms for value in form.values()], dtype=float),
            *(np.full(len(forms), bound, dtype=float) for bound in (lower, upper)),
        )

    @classmethod
    def alike(
        cls, terms: Sequence[tuple[ArrayLike, np.ndarray]], lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf
    ) -> "Rows":
        """Rows of one pattern. Each term holds a coefficient and a column for every row."""
        count = len(terms[0][1])
        columns, values = np.empty((count, len(terms)), dtype=np.int64), np.empty((count, len(terms)))
        for place, (value, column) in enumerate(terms):
            columns[:, place], values[:, place] = column, value
        bounds = (np.full(count, bound, dtype=float) for bound in (lower, upper))
        return cls(np.full(count, len(terms)), columns.ravel(), values.ravel(), *bounds)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*map(np.concatenate, zip(*parts, strict=True))) if parts else cls.of_forms([], 0.0, 0.0)

    @classmethod
    def no_good(cls, binaries: np.ndarray, values: np.ndarray, most_changes: float = math.inf) -> "Rows":
        """The row that makes at least one of the binaries differ from its value, and at most so many."""
        is_on = values > 0.5
        lower, upper = (np.array([changes - is_on.sum()], dtype=float) for changes in (1, most_changes))
        return cls(np.array([len(binaries)]), binaries, np.where(is_on, -1.0, 1.0), lower, upper)

    @property
    def size(self) -> int:
        return len(self.lengths)

    @property
    def owners(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(self.size), self.lengths)

    def sums(self, by_entry: np.ndarray) -> np.ndarray:
        """Add up a number of each entry, row by row."""
        return np.bincount(self.owners, by_entry, self.size)

    def excess(self, point: np.ndarray) -> np.ndarray:
        """By how much each row is outside its bounds."""
        levels = self.sums(self.values * point[self.columns])
        return np.maximum(self.lower - levels, levels - self.upper)

    def only(self, is_kept: np.ndarray) -> "Rows":
        entries = np.repeat(is_kept, self.lengths)
        bounds = self.lower[is_kept], self.upper[is_kept]
        return Rows(self.lengths[is_kept], self.columns[entries], self.values[entries], *bounds)


class LinearProgram(NamedTuple):
    """Minimise ``cost @ x``. A constant is the cost of a fixed column."""

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    rows: Rows

    @property
    def has_integers(self) -> bool:
        """Whether any is free."""
        return bool((self.integer & (self.lower < self.upper)).any())

    def with_rows(self, *more: Rows) -> "LinearProgram":
        return self._replace(rows=Rows.joined([self.rows, *more]))

    def continuous(self) -> "LinearProgram":
        return self._replace(integer=np.zeros_like(self.integer))

    def fixed_at(self, values: np.ndarray) -> "LinearProgram":
        """The LP that is left when the integers have these values, rounded."""
        lower, upper = (np.where(self.integer, values.round(), bound) for bound in (self.lower, self.upper))
        return self._replace(lower=lower, upper=upper).continuous()

    def widened(self, share: float) -> "LinearProgram":
        """With every row and every real's bounds eased by this share of their size, or of 1."""

        def eased(bounds: np.ndarray, sign: float) -> np.ndarray:
            return bounds + sign * share * np.clip(np.abs(bounds), 1.0, 1e300)

        rows = self.rows._replace(lower=eased(self.rows.lower, -1), upper=eased(self.rows.upper, 1))
        is_kept = self.integer | (self.lower == self.upper)
        lower, upper = (
            np.where(is_kept, self.lower, eased(self.lower, -1)),
            np.where(is_kept, self.upper, eased(self.upper, 1)),
        )
        return self._replace(lower=lower, upper=upper, rows=rows)

    def elastic(self) -> "LinearProgram":
        """The LP of the least total violation. Two new columns for each row take up its excess and its shortfall."""
        rows, extra = self.rows, 2 * self.rows.size
        ends = np.repeat(np.cumsum(rows.lengths), 2)
        columns = np.insert(rows.columns, ends, len(self.cost) + np.arange(extra))
        values = np.insert(rows.values, ends, np.tile([-1.0, 1.0], rows.size))
        return LinearProgram(
            np.append(np.zeros(len(self.cost)), np.ones(extra)),
            np.append(self.lower, np.zeros(extra)),
            np.append(self.upper, np.full(extra, math.inf)),
            np.zeros(len(self.cost) + extra, dtype=bool),
            rows._replace(lengths=rows.lengths + 2, columns=columns, values=values),
        )

    def bound_from(self, duals: np.ndarray) -> float:
        """The bound that any multipliers of the rows prove, however inexact (Neumaier and Shcherbina, 2004).

        Only a reduced cost that is rounding error, in a column that is open on that side, is taken to be 0.
        """
        rows = self.rows
        sides = np.where(duals > 0, rows.lower, rows.upper)
        duals = np.where(np.isfinite(sides), duals, 0.0)
        products = rows.values * duals[rows.owners]
        reduced = self.cost - np.bincount(rows.columns, products, len(self.cost))
        sizes = np.abs(self.cost) + np.bincount(rows.columns, np.abs(products), len(self.cost))
        ends = np.where(reduced > 0, self.lower, self.upper)
        is_noise = np.abs(reduced) <= _NOISE * sizes + _ROUNDING * sizes.max(initial=0.0)
        ends = np.where(np.isinf(ends) & is_noise, 0.0, ends)
        terms = np.concatenate([duals * np.where(duals != 0, sides, 0.0), reduced * ends])
        return float(terms.sum() - _ROUNDING * np.abs(terms).sum())
