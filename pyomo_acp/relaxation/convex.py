"""Recognise terms that are convex or concave although their parts are not: norms, and products of powers.

The rules for products are those of Maranas and Floudas (1995).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.problem.linear import Rows
from pyomo_acp.relaxation.columns import Columns, Relation, Term

_LEAST_BASE = 1e-6  # a root has no tangent at 0


class ConvexTerm(NamedTuple):
    """``column`` is the root of ``constant`` plus weighted squares of the bases, or ``constant`` times their powers."""

    column: int
    sign: float  # 1 if it is convex, and -1 if it is concave
    is_norm: bool
    constant: float
    bases: np.ndarray
    numbers: np.ndarray  # the weights, or the exponents

    def tangent(self, values: np.ndarray) -> Rows:
        """The plane that touches it at these values of the columns."""
        x = values[self.bases]
        if self.is_norm:
            value = np.sqrt(self.constant + self.numbers @ x**2)
            slopes = self.numbers * x / value
        else:
            x = np.where((self.numbers == 2) & (x < -_LEAST_BASE), x, np.maximum(x, _LEAST_BASE))
            value = self.constant * np.prod(x**self.numbers)
            slopes = value * self.numbers / x
        columns, coefficients = np.append(self.bases, self.column), self.sign * np.append(-slopes, 1.0)
        lower = np.array([self.sign * (value - slopes @ x)])
        return Rows(np.array([len(columns)]), columns, coefficients, lower, np.array([math.inf]))


class _Monomial(NamedTuple):
    constant: float
    exponents: dict[int, float]

    def times(self, other: "_Monomial", power: float = 1.0) -> "_Monomial":
        """This times a power of the other."""
        exponents = dict(self.exponents)
        for base, exponent in other.exponents.items():
            exponents[base] = exponents.get(base, 0.0) + power * exponent
        return _Monomial(self.constant * np.float64(other.constant) ** power, exponents)

    def curvature(self, lower: np.ndarray) -> float:
        """1 if it is convex where the bases are above these bounds, -1 if it is concave, and otherwise 0."""
        if any(lower[base] <= 0 and (p <= 0 or (lower[base] < 0 and p != 2)) for base, p in self.exponents.items()):
            return 0.0
        positives, total = sum(p > 0 for p in self.exponents.values()), sum(self.exponents.values())
        if positives == 0 or (positives == 1 and total >= 1):
            return 1.0
        return -1.0 if positives == len(self.exponents) and total <= 1 else 0.0


def _norm(term: Term, columns: Columns) -> ConvexTerm | None:
    form = columns.form_of(term.a)
    squares = [columns.terms.get(column) for column in columns.variables_of(form)]
    bases = [each.a for each in squares if each and (each.relation, each.p, each.b) == (Relation.POWER, 2, columns.one)]
    if len(bases) < len(squares) or not bases or min(form.values()) < 0:
        return None
    weights = [form[column] for column in columns.variables_of(form)]
    return ConvexTerm(term.column, 1.0, True, form.get(columns.one, 0.0), np.array(bases), np.array(weights))


def convex_terms(columns: Columns, terms: Sequence[Term], lower: np.ndarray) -> dict[int, ConvexTerm]:
    """By column. ``lower`` holds the columns' bounds."""
    monomials: dict[int, _Monomial] = {}
    found = {}

    def monomial(column: int) -> _Monomial:
        return monomials.get(column) or _Monomial(1.0, {column: 1.0})

    for term in terms:
        column, relation = term.column, term.relation
        is_power = relation is Relation.POWER and term.b == columns.one
        if is_power and term.p == 0.5 and (norm := _norm(term, columns)):
            found[column] = norm
        elif relation in (Relation.PRODUCT, Relation.QUOTIENT):
            monomials[column] = monomial(term.a).times(monomial(term.b), 1.0 if relation is Relation.PRODUCT else -1.0)
        elif is_power and (term.p == 2 or all(lower[base] >= 0 for base in monomial(term.a).exponents)):
            monomials[column] = _Monomial(1.0, {}).times(monomial(term.a), term.p)
        elif relation is Relation.SUM and len(columns.sums[column]) == 1:
            ((inner, weight),) = columns.sums[column].items()
            if weight > 0 and inner != columns.one:
                monomials[column] = _Monomial(weight, {}).times(monomial(inner))
        product = monomials.get(column)
        if product and len(product.exponents) > 1 and (sign := product.curvature(lower)):
            bases, exponents = np.array(list(product.exponents)), np.array(list(product.exponents.values()))
            found[column] = ConvexTerm(column, sign, False, product.constant, bases, exponents)
    return found
