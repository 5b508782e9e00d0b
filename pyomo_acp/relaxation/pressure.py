"""Which way the objective and the rows push each column, as a MILP solver's locks say.

A term that is only pushed down needs only its underestimators. Leaving rows out never makes a relaxation wrong.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.linear import Rows
from pyomo_acp.relaxation.columns import Columns, Relation, Term
from pyomo_acp.relaxation.convex import ConvexTerm

DOWN, UP, BOTH = 1, 2, 3
_FLIPPED = (0, UP, DOWN, BOTH)


class _Signs(NamedTuple):
    is_positive: list[bool]  # or zero
    is_negative: list[bool]

    def of(self, column: int) -> int:
        return 1 if self.is_positive[column] else -1 if self.is_negative[column] else 0


def _through(pressure: int, slope: float) -> int:
    """The pressure on an operand, given the sign of the result's slope in it. 0 stands for either sign."""
    return pressure if slope > 0 else _FLIPPED[pressure] if slope < 0 else BOTH * bool(pressure)


def _slopes(term: Term, signs: _Signs) -> tuple[float, float]:
    """The signs of a term's slopes in its two operands."""
    if term.relation is Relation.PRODUCT:
        return signs.of(term.b), signs.of(term.a)
    if term.relation in (Relation.LARGER, Relation.EITHER):
        return 1, 1
    if term.relation in (Relation.SWITCH, Relation.LOG):
        return 1, 0
    is_monotone = term.relation is Relation.EXP or (term.relation is Relation.POWER and signs.is_positive[term.a])
    return term.p * is_monotone, 0


def _on_entries(rows: Rows, by_row: np.ndarray) -> np.ndarray:
    pressures = by_row[rows.owners]
    return np.where(rows.values > 0, pressures, np.take(_FLIPPED, pressures))


def _of_rows(cost: np.ndarray, rows: Rows, is_slack: np.ndarray) -> np.ndarray:
    """The pressure on each row's body. An equality that only defines a cost is pushed as that cost is."""
    by_row = DOWN * (rows.upper < math.inf) + UP * (rows.lower > -math.inf)
    is_only_here = is_slack & (np.bincount(rows.columns, minlength=len(cost)) == 1) & (cost != 0)
    entries = np.flatnonzero(is_only_here[rows.columns] & (by_row[rows.owners] == BOTH))
    by_row[rows.owners[entries]] = np.where(cost[rows.columns[entries]] * rows.values[entries] > 0, UP, DOWN)
    return by_row


def _operands(term: Term, columns: Columns, signs: _Signs) -> Iterable[tuple[int, float]]:
    """Each operand, with the sign of the term's slope in it."""
    if term.relation is Relation.SUM:
        return columns.sums[term.column].items()
    helpers = [(term.helper, 0.0)] if term.relation is Relation.LARGER else []
    return [*zip((term.a, term.b), _slopes(term, signs), strict=True), *helpers]


def _bases(term: ConvexTerm, signs: _Signs) -> Iterable[tuple[int, float]]:
    pairs = zip(term.bases.tolist(), term.numbers.tolist(), strict=True)
    return [(base, number * signs.of(base)) for base, number in pairs]


def pressures(
    columns: Columns,
    terms: Sequence[Term],
    convex: Mapping[int, ConvexTerm],
    cost: np.ndarray,
    rows: Rows,
    ranges: Ranges,
) -> tuple[np.ndarray, list[int]]:
    """By column: 0, DOWN, UP or BOTH. Also the ``convex`` terms whose tangents are all that they need."""
    is_slack = (np.arange(len(cost)) < columns.one) & ~np.array(columns.is_whole)
    is_slack[[column for term in terms for column in columns.sums.get(term.column, (term.a, term.b))]] = False
    found = DOWN * (cost > 0) + UP * (cost < 0)
    np.bitwise_or.at(found, rows.columns, _on_entries(rows, _of_rows(cost, rows, is_slack)))
    by_column, signs = found.tolist(), _Signs((ranges.lower >= 0).tolist(), (ranges.upper <= 0).tolist())
    by_tangents = []
    for term in reversed(terms):
        pressure, whole = by_column[term.column], convex.get(term.column)
        if whole is not None and pressure == (DOWN if whole.sign > 0 else UP):
            by_tangents.append(term.column)
            operands = _bases(whole, signs)
        else:
            operands = _operands(term, columns, signs)
        for operand, slope in operands:
            by_column[operand] |= _through(pressure, slope)
    return np.array(by_column), by_tangents
