"""The tangents that a run has learnt. They are made at points of the problem, and at solutions of the relaxation."""

from collections.abc import Sequence

import numpy as np

from pyomo_acp.problem.linear import Rows
from pyomo_acp.relaxation.convex import ConvexTerm
from pyomo_acp.relaxation.envelopes import Box, Terms, tangents
from pyomo_acp.runtime.resumable import Resumable

_VIOLATED = 1e-7  # the least share of a term's value by which a new tangent must move its estimate
_SAME_PLACE = 1e-5
_PER_TERM, _LEAST_KEPT = 12, 2000


class CutPool(Resumable):
    """A curve's tangent is kept as its place, and is made anew for each box."""

    SAVED = ("_owners", "_places", "_planes", "_last_point", "count")

    def __init__(self, curves: Terms, convex: Sequence[ConvexTerm], root: Box) -> None:
        self._curves, self._convex, self._root = curves, convex, root
        self._owners, self._places = np.zeros(0, dtype=int), np.zeros(0)
        self._planes = Rows.joined([])
        self._last_point = np.zeros(0)
        self.count = 0  # of all that were ever added

    @property
    def has_terms(self) -> bool:
        return len(self._curves.column) + len(self._convex) > 0

    def rows(self, box: Box) -> list[Rows]:
        planes = [self._planes] if self._planes.size else []
        return [tangents(self._curves.only(self._owners), box, self._places), *planes] if len(self._owners) else planes

    @np.errstate(all="ignore")
    def separate(self, values: np.ndarray) -> None:
        """Add the tangents that cut off these values of the columns."""
        if not self.has_terms:
            return
        curves, root = self._curves, self._root
        places = np.clip(values[curves.a] / values[curves.b], root.lower[curves.helper], root.upper[curves.helper])
        least = _VIOLATED * (1 + np.abs(values))
        planes = Rows.joined([term.tangent(values) for term in self._convex])
        is_cutting = planes.excess(values) > least[[term.column for term in self._convex]]
        self._add(tangents(curves, root, places).excess(values) > least[curves.column], places, planes.only(is_cutting))

    @np.errstate(all="ignore")
    def touch(self, values: np.ndarray) -> None:
        """Add the tangents at a point of the problem, given as the values of the columns."""
        places, known = values[self._curves.helper], self._owners
        is_new = np.isfinite(places)
        is_new[known[np.abs(self._places - places[known]) <= _SAME_PLACE * (np.abs(places[known]) + _SAME_PLACE)]] = (
            False
        )
        terms = () if np.array_equal(values, self._last_point) else self._convex
        self._last_point = values
        self._add(is_new, places, Rows.joined([term.tangent(values) for term in terms]))

    def _add(self, is_new: np.ndarray, places: np.ndarray, planes: Rows) -> None:
        self.count += int(is_new.sum()) + planes.size
        most = _LEAST_KEPT + _PER_TERM * (len(places) + len(self._convex))
        self._owners = np.append(self._owners, np.flatnonzero(is_new))[-most:]
        self._places = np.append(self._places, places[is_new])[-most:]
        planes = Rows.joined([self._planes, planes])
        self._planes = planes.only(np.arange(planes.size) >= planes.size - most)
