"""From the values and the ranges of the tape's nodes to those of the relaxation's columns."""

import math

import numpy as np

from pyomo_acp.expression.slopes import Linearisation, linearise
from pyomo_acp.expression.tape import Tape
from pyomo_acp.presolve.fbbt import Enclosure, Ranges
from pyomo_acp.problem.linear import Rows
from pyomo_acp.relaxation.columns import Columns, Relation
from pyomo_acp.relaxation.curves import Curves
from pyomo_acp.relaxation.envelopes import Terms

_ROUNDING = 1e-14  # of the numbers from which a range is worked out
_WHOLE = 1e-6  # a bound may miss a whole number by this much
_PASSES = 3  # over the terms that no node stands for, which may rest on each other


class Lifting:
    """Most columns stand for a node. The others were made by multiplying out, and follow from their operands."""

    def __init__(self, tape: Tape, columns: Columns, terms: Terms) -> None:
        self._one, self._is_whole, self._at = columns.one, np.array(columns.is_whole), Linearisation.of(tape)
        table = np.array(columns.aliases, dtype=float).reshape(-1, 4).T
        self._aliases = table[0].astype(int), table[1].astype(int), table[2], table[3]
        self._comparisons = terms.having(Relation.AT_MOST)
        others = terms.only(~np.isin(terms.column, self._aliases[0]))
        self._products, self._curves = others.having(Relation.PRODUCT), others.curves
        self._summed = others.having(Relation.SUM).column
        self._summands = Rows.of_forms([columns.sums[column] for column in self._summed.tolist()], 0.0, 0.0)
        every_sum = terms.having(Relation.SUM).column.tolist()
        self.sums = Rows.of_forms([{**columns.sums[column], column: -1.0} for column in every_sum], 0.0, 0.0)
        self._passes = _PASSES * bool(len(others.column))

    @np.errstate(all="ignore")
    def values(self, point: np.ndarray) -> np.ndarray:
        linearise(self._at, point)
        column, node, scale, shift = self._aliases
        values = np.zeros(len(self._is_whole))
        values[column], values[self._one] = (self._at.values[node] - shift) / scale, 1.0
        products, comparisons, curves, summands = self._products, self._comparisons, self._curves, self._summands
        shapes = Curves(curves.relation, curves.p, curves.p, curves.p)
        for _ in range(self._passes):
            values[self._summed] = summands.sums(summands.values * values[summands.columns])
            values[products.column] = values[products.a] * values[products.b]
            values[comparisons.column] = values[comparisons.a] <= values[comparisons.b]
            values[curves.column] = values[curves.b] * shapes.values(values[curves.helper])
        return values

    @np.errstate(all="ignore")
    def ranges(self, nodes: Ranges | Enclosure) -> Ranges:
        column, node, scale, shift = self._aliases
        lower, upper = np.full(len(self._is_whole), -math.inf), np.full(len(self._is_whole), math.inf)
        lower[self._comparisons.column], upper[self._comparisons.column] = 0.0, 1.0
        ends = (np.array([nodes.lower[node], nodes.upper[node]]) - shift) / scale
        is_rounded = (ends[0] != ends[1]) & (column > self._one)
        slack = np.where(is_rounded, _ROUNDING * (np.abs(ends) + np.abs(shift / scale)), 0.0)
        np.fmax.at(lower, column, np.fmin(ends - slack, ends).min(axis=0))
        np.fmin.at(upper, column, np.fmax(ends + slack, ends).max(axis=0))
        lower[self._one] = upper[self._one] = 1.0
        lower, upper = np.minimum(lower, upper), np.maximum(lower, upper)  # they cross only by rounding
        if self._passes:
            self._enclose_the_others(lower, upper)
        lower = np.where(self._is_whole, np.ceil(lower - _WHOLE), lower)
        return Ranges(lower, np.maximum(np.where(self._is_whole, np.floor(upper + _WHOLE), upper), lower))

    def _enclose_the_others(self, lower: np.ndarray, upper: np.ndarray) -> None:
        def outwards(columns: np.ndarray, least: np.ndarray, most: np.ndarray) -> None:
            lower[columns] = np.fmax(least - _ROUNDING * np.abs(least), -math.inf)
            upper[columns] = np.fmin(most + _ROUNDING * np.abs(most), math.inf)

        summands, products = self._summands, self._products
        ends = summands.values * np.array([lower[summands.columns], upper[summands.columns]])
        outwards(self._summed, summands.sums(ends.min(axis=0)), summands.sums(ends.max(axis=0)))
        corners = np.array([a[products.a] * b[products.b] for a in (lower, upper) for b in (lower, upper)])
        corners = np.nan_to_num(corners, nan=0.0, posinf=math.inf, neginf=-math.inf)  # 0 times an open end is 0
        outwards(products.column, np.min(corners, axis=0), np.max(corners, axis=0))
