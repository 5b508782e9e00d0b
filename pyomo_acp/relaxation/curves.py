"""Linear bounds on functions of one variable.

A line of any slope is shifted until it touches the curve, which happens at an end of the range or where the slopes
agree. So tangents and secants are valid whatever the curvature.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.relaxation.columns import Relation

_FAR, _NEAR_ZERO = 1e100, 1e-300  # stand for infinite ends, and for a pole or the end of a logarithm's domain
_ROUNDING = 1e-13  # of the terms of an intercept


class Curves(NamedTuple):
    """Functions with the ranges of their arguments."""

    relation: np.ndarray
    p: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def only(self, chosen: np.ndarray) -> "Curves":
        return Curves(*(field[chosen] for field in self))

    def _by_relation(self, *choices: np.ndarray) -> np.ndarray:
        """Choose among the values for a power, a signed power, exp, log and entropy."""
        return np.choose(self.relation - Relation.POWER, choices)

    def values(self, x: np.ndarray) -> np.ndarray:
        logarithm = np.log(x)
        return self._by_relation(
            x**self.p, np.sign(x) * np.abs(x) ** self.p, np.exp(self.p * x), logarithm, x * logarithm
        )

    def slopes(self, x: np.ndarray) -> np.ndarray:
        p = self.p
        return self._by_relation(p * x ** (p - 1), p * np.abs(x) ** (p - 1), p * np.exp(p * x), 1 / x, np.log(x) + 1)

    @property
    def _needs_positive(self) -> np.ndarray:
        return (self.relation >= Relation.LOG) | ((self.relation == Relation.POWER) & (self.p % 1 != 0))

    @property
    def _has_pole(self) -> np.ndarray:
        return (self.relation >= Relation.LOG) | ((self.relation == Relation.POWER) & (self.p < 0))

    @property
    def is_defined(self) -> np.ndarray:
        """Whether each is defined all over its range."""
        has_zero = (self.lower <= 0) & (self.upper >= 0)
        return ~((self._needs_positive & (self.lower < 0)) | (self._has_pole & has_zero))

    @property
    def curvature(self) -> np.ndarray:
        """1 where the function is convex all over its range, -1 where it is concave, and otherwise 0."""
        p, ones = self.p, np.ones(len(self.p))
        on_the_right, on_the_left = np.sign(p * (p - 1)), np.where(p % 2 == 0, 1.0, -1.0)
        across = np.where((p > 0) & (p % 2 == 0), 1.0, 0.0)
        power = np.where((self.lower >= 0) | (p % 1 != 0), on_the_right, np.where(self.upper <= 0, on_the_left, across))
        return self._by_relation(power, 1.0 * (self.lower >= 0) - (self.upper <= 0), ones, -ones, ones)

    def within_domain(self) -> "Curves":
        """With finite ranges, cut to the domains. One with a pole inside is NaN."""
        lower = np.clip(self.lower, np.where(self._needs_positive, 0.0, -_FAR), _FAR)
        upper = np.clip(self.upper, lower, _FAR)
        lower = np.where(self._has_pole & (lower == 0), _NEAR_ZERO, lower)
        upper = np.where(self._has_pole & (upper == 0), -_NEAR_ZERO, upper)
        is_broken = (self._has_pole & (lower < 0) & (upper > 0)) | (lower > upper)
        return self._replace(lower=np.where(is_broken, math.nan, lower), upper=upper)

    @property
    def secant_slopes(self) -> np.ndarray:
        return (self.values(self.upper) - self.values(self.lower)) / (self.upper - self.lower)

    def intercepts(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most of f(x) - slope * x over each range. The ranges must be ``within_domain``."""
        p = self.p
        root = np.abs(slopes / p) ** (1 / (p - 1))
        touching = self._by_relation(root, root, np.log(np.abs(slopes / p)) / p, 1 / slopes, np.exp(slopes - 1))
        places = np.clip([self.lower, self.upper, touching, -touching], self.lower, self.upper)
        values, lines = np.clip(self.values(places), -_FAR / _NEAR_ZERO**0.5, _FAR / _NEAR_ZERO**0.5), slopes * places
        slack = _ROUNDING * (np.abs(values) + np.abs(lines))
        least, most = (values - lines - slack).min(axis=0), (values - lines + slack).max(axis=0)
        # Towards 0 a logarithm goes on for ever, but too slowly to show.
        is_endless = (self.relation == Relation.LOG) & (self.lower <= _NEAR_ZERO)
        return np.where(is_endless, -math.inf, least), most
