"""The linear rows that hold between a term and its operands, given their ranges.

Products have the envelopes of McCormick (1976), curves have tangents and secants, and the rest has big-M rows.
A row that needs an infinite bound comes out with a number that is not finite, and is dropped later.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_acp.problem.linear import Rows
from pyomo_acp.relaxation.columns import Relation, Term
from pyomo_acp.relaxation.curves import Curves
from pyomo_acp.relaxation.pressure import DOWN, UP

_FIRST_TANGENTS = (0.0, 0.1, 0.3, 0.6, 1.0)  # as shares of the range
_WIDEST = 1e4  # beyond this width, the first tangents lie around the end that is nearer to 0
_OPEN_WIDTH = 10.0  # and this far from it
_TOUCHING = 1e-7  # a tangent that has to be shifted by a larger share to be valid is not worth having


class Terms(NamedTuple):
    """The fields of several terms, as arrays."""

    column: np.ndarray
    relation: np.ndarray
    a: np.ndarray
    b: np.ndarray
    p: np.ndarray
    node: np.ndarray
    helper: np.ndarray

    @classmethod
    def of(cls, terms: list[Term]) -> "Terms":
        table = np.array(terms, dtype=float).reshape(-1, len(cls._fields)).T
        return cls(*(each if name == "p" else each.astype(int) for name, each in zip(cls._fields, table, strict=True)))

    def only(self, chosen: np.ndarray) -> "Terms":
        return Terms(*(field[chosen] for field in self))

    def having(self, *relations: Relation) -> "Terms":
        return self.only(np.isin(self.relation, relations))

    @property
    def are_curves(self) -> bool:
        return bool((self.relation >= Relation.POWER).all())

    @property
    def curves(self) -> "Terms":
        return self.only(self.relation >= Relation.POWER)


class Box(NamedTuple):
    """What is known of the columns."""

    lower: np.ndarray
    upper: np.ndarray
    is_whole: np.ndarray
    is_defined: np.ndarray  # by node of the tape
    pressure: np.ndarray

    def is_pushed(self, columns: np.ndarray, sign: np.ndarray | float) -> np.ndarray:
        """Whether the columns need estimators from below, or with ``sign`` -1 from above."""
        return self.pressure[columns] & np.where(np.greater(sign, 0), DOWN, UP) > 0


def _mccormick(product: np.ndarray, a: np.ndarray, b: np.ndarray, box: Box, is_term: bool) -> Iterator[Rows]:
    lower, upper = box.lower, box.upper
    is_fixed = lower == upper
    a, b = np.where(is_fixed[a], b, a), np.where(is_fixed[a], a, b)
    exact = is_fixed[b]
    yield Rows.alike([(1.0, product[exact]), (-lower[b[exact]], a[exact])], 0.0, 0.0)
    product, a, b = product[~exact], a[~exact], b[~exact]
    for at_a, at_b, sign in ((lower, lower, 1), (upper, upper, 1), (lower, upper, -1), (upper, lower, -1)):
        terms = [(sign, product), (-sign * at_b[b], a), (-sign * at_a[a], b)]
        yield Rows.alike(terms, lower=-sign * at_a[a] * at_b[b]).only(box.is_pushed(product, sign) | (not is_term))


def _products(terms: Terms, box: Box) -> Iterator[Rows]:
    return _mccormick(terms.column, terms.a, terms.b, box, is_term=True)


def _quotients(terms: Terms, box: Box) -> Iterator[Rows]:
    terms = terms.only(box.is_defined[terms.node] | (box.lower[terms.b] > 0) | (box.upper[terms.b] < 0))
    return _mccormick(terms.a, terms.column, terms.b, box, is_term=False)


def _switches(terms: Terms, box: Box) -> Iterator[Rows]:
    result, body, on = terms.column, terms.a, terms.b
    is_on = box.lower[on] == 1
    for ends, sign in ((box.upper, 1.0), (box.lower, -1.0)):
        big_m = np.where(is_on, 0.0, sign * ends[body])
        yield Rows.alike([(sign, body), (-sign, result), (big_m, on)], upper=big_m).only(box.is_pushed(result, sign))
        yield Rows.alike([(sign, result), (-sign * ends[result], on)], upper=0.0).only(box.is_pushed(result, -sign))


def _comparisons(terms: Terms, box: Box) -> Iterator[Rows]:
    holds, a, b = terms.column, terms.a, terms.b
    step = 1.0 * (box.is_whole[a] & box.is_whole[b])  # between reals, a tie may count either way
    most = np.where(box.lower[holds] == 1, 0.0, np.maximum(box.upper[a] - box.lower[b], 0.0))
    least = np.where(box.upper[holds] == 0, step, np.minimum(box.lower[a] - box.upper[b], step))
    yield Rows.alike([(1.0, a), (-1.0, b), (most, holds)], upper=most)
    yield Rows.alike([(1.0, a), (-1.0, b), (step - least, holds)], lower=step)


def _extremes(terms: Terms, box: Box) -> Iterator[Rows]:
    result, a, b, sign = terms.column, terms.a, terms.b, terms.p
    for operand in (a, b):
        yield Rows.alike([(sign, result), (-sign, operand)], lower=0.0)
    # The result is ``second`` where a <= b, and otherwise ``first``.
    first, second = np.where(sign > 0, a, b), np.where(sign > 0, b, a)
    above, below = np.maximum(box.upper[a] - box.lower[b], 0.0), np.maximum(box.upper[b] - box.lower[a], 0.0)
    yield Rows.alike([(sign, result), (-sign, first), (-below, terms.helper)], upper=0.0)
    yield Rows.alike([(sign, result), (-sign, second), (above, terms.helper)], upper=above)


def _logic(terms: Terms, box: Box) -> Iterator[Rows]:
    result, a, b, sign = terms.column, terms.a, terms.b, terms.p
    for operand in (a, b):
        yield Rows.alike([(sign, result), (-sign, operand)], lower=0.0)
    yield Rows.alike([(sign, result), (-sign, a), (-sign, b)], upper=1.0 * (sign < 0))


def _roundings(terms: Terms, box: Box) -> Iterator[Rows]:
    yield Rows.alike([(1.0, terms.column), (-1.0, terms.a)], terms.p - 1, terms.p)


def _curves_of(terms: Terms, box: Box) -> Curves:
    """A curve that may be undefined, behind a guard, must not restrict its argument: its range is made NaN."""
    curves = Curves(terms.relation, terms.p, box.lower[terms.helper], box.upper[terms.helper])
    holds = curves.is_defined | box.is_defined[terms.node]
    return curves._replace(lower=np.where(holds, curves.lower, math.nan)).within_domain()


def _line(terms: Terms, box: Box, slopes: np.ndarray, intercepts: np.ndarray, sign: np.ndarray | float) -> Rows:
    """With ``sign`` 1 the curves lie above the lines, and with -1 below."""
    lower = np.where(box.is_pushed(terms.column, sign), 0.0, -math.inf)
    return Rows.alike([(sign, terms.column), (-sign * slopes, terms.a), (-sign * intercepts, terms.b)], lower)


def tangents(terms: Terms, box: Box, places: np.ndarray) -> Rows:
    """The tangents to the curves at these places, on whichever side they are valid. Useless ones have no bound."""
    curves = _curves_of(terms, box)
    slopes, values = curves.slopes(places), curves.values(places)
    least, most = curves.intercepts(slopes)
    under, over = values - slopes * places - least, most - values + slopes * places
    is_useful = (np.minimum(under, over) <= _TOUCHING * (1 + np.abs(values))) & (curves.lower < curves.upper)
    rows = _line(terms, box, slopes, np.where(under <= over, least, most), np.where(under <= over, 1.0, -1.0))
    return rows._replace(lower=np.where(is_useful, rows.lower, -math.inf))


def _curves(terms: Terms, box: Box) -> Iterator[Rows]:
    curves = _curves_of(terms, box)
    slopes = np.where(curves.lower == curves.upper, 0.0, curves.secant_slopes)
    least, most = curves.intercepts(slopes)
    yield _line(terms, box, slopes, least, 1.0)
    yield _line(terms, box, slopes, most, -1.0)
    centre = np.clip(0.0, curves.lower, curves.upper)
    is_wide, reach = curves.upper - curves.lower > _WIDEST, _OPEN_WIDTH + np.abs(centre)
    lower = np.where(is_wide, np.maximum(curves.lower, centre - reach), curves.lower)
    upper = np.where(is_wide, np.minimum(curves.upper, centre + reach), curves.upper)
    places = lower + np.multiply.outer(_FIRST_TANGENTS, upper - lower)
    yield tangents(terms.only(np.tile(np.arange(len(lower)), len(places))), box, places.ravel())


ENVELOPES: dict[tuple[Relation, ...], Callable[[Terms, Box], Iterator[Rows]]] = {
    (Relation.PRODUCT,): _products,
    (Relation.QUOTIENT,): _quotients,
    (Relation.SWITCH,): _switches,
    (Relation.AT_MOST,): _comparisons,
    (Relation.LARGER,): _extremes,
    (Relation.EITHER,): _logic,
    (Relation.ROUNDED,): _roundings,
    (Relation.POWER, Relation.SIGNED_POWER, Relation.EXP, Relation.LOG, Relation.ENTROPY): _curves,
}
