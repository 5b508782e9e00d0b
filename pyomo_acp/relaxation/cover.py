"""Covers (Berthold and Gleixner, 2014): columns that, once fixed, leave a problem whose relaxation is exact."""

import functools

import numpy as np

from pyomo_acp.relaxation.columns import Relation
from pyomo_acp.relaxation.envelopes import Box, Terms

_ON_A_BOUND = 1e-7  # an interior-point method ends this near to a bound that is active
_CHANCE_OF_NARROW, _CHANCE_OF_THE_OTHER = 0.5, 0.35
_LEAST_WIDTH = 1.0  # of a column without bounds, whose width is otherwise taken from its value


class Covers:
    """The graph whose edges are the nonconvex products. A column with a nonconvex curve is in every cover."""

    def __init__(self, terms: Terms, is_binary: np.ndarray, widths: np.ndarray) -> None:
        """``terms`` are those that tangents cannot make exact."""
        is_quotient, is_product = terms.relation == Relation.QUOTIENT, terms.relation == Relation.PRODUCT
        first = np.where(is_quotient, terms.column, terms.a)
        edges = np.array([first, terms.b])[:, is_product | is_quotient]
        others = terms.only(~(is_product | is_quotient))
        self._always = np.zeros(len(is_binary), dtype=bool)
        self._always[np.concatenate([others.a, others.b])] = True
        self._always &= ~is_binary
        self._neighbours: dict[int, list[int]] = {}
        for a, b in edges[:, ~self._always[edges].any(axis=0)].T.tolist():
            self._neighbours.setdefault(a, []).append(b)
            self._neighbours.setdefault(b, []).append(a)
        self._vertices = np.array(list(self._neighbours), dtype=int)
        self._degrees = np.array([len(each) for each in self._neighbours.values()])
        self._decades = np.round(np.log10(np.clip(widths[self._vertices], 1e-9, 1e9)))

    @property
    def has_alternatives(self) -> bool:
        return len(self._vertices) > 0

    def _with_free_first(self, keys: np.ndarray) -> np.ndarray:
        is_fixed = self._always.tolist()
        for column in self._vertices[np.argsort(keys, kind="stable")].tolist():
            if not is_fixed[column]:
                for neighbour in self._neighbours[column]:
                    is_fixed[neighbour] = True
        return np.array(is_fixed)

    def small(self, random: np.random.Generator) -> np.ndarray:
        """A cover with few columns: those that are in many products."""
        return self._with_free_first(self._degrees + random.random(len(self._degrees)))

    @functools.cached_property
    def narrow(self) -> np.ndarray:
        """A cover of the columns with narrow ranges, such as fractions and concentrations."""
        return self._with_free_first(self._degrees / (1 + self._degrees) - self._decades)

    def drawn(self, random: np.random.Generator) -> np.ndarray:
        cover = self.narrow if random.random() < _CHANCE_OF_NARROW else self.small(random)
        return self.other(cover, random) if random.random() < _CHANCE_OF_THE_OTHER else cover

    def other(self, cover: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A cover that frees as much of this one as it can."""
        return self._with_free_first(random.random(len(self._degrees)) - cover[self._vertices])


def confined(box: Box, cover: np.ndarray, values: np.ndarray, radius: np.ndarray | float) -> Box:
    """The box with the cover kept near these values, within a share of each column's range."""
    cover = cover & np.isfinite(values)
    values = np.clip(np.where(cover, values, 0.0), box.lower, box.upper)
    for end in (box.lower, box.upper):
        values = np.where(np.abs(values - end) <= _ON_A_BOUND * (1 + np.abs(values)), end, values)
    widths = box.upper - box.lower
    reach = radius * np.where(np.isfinite(widths), widths, np.abs(values) + _LEAST_WIDTH)
    lower, upper = np.maximum(values - reach, box.lower), np.minimum(values + reach, box.upper)
    lower, upper = np.where(box.is_whole, np.round(lower), lower), np.where(box.is_whole, np.round(upper), upper)
    return box._replace(lower=np.where(cover, lower, box.lower), upper=np.where(cover, upper, box.upper))
