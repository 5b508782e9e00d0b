"""Guess a variable from its peers: those that were declared with the same start value and bounds.

A modelling library gives every temperature one default, and every flow another. So what one peer turns out to be says
more about the others than that default does.
"""

import numpy as np

from pyomo_acp.problem.problem import Problem

_WIDEST_DRAW = 2.0  # decades, by which a drawn start may differ from the given one
_MANY = 5  # peers, whose mean says something even after a failed solve
_MARGIN = 0.01  # of a range, between a guess and its bounds


def _groups(*keys: np.ndarray) -> np.ndarray:
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()


def _means(groups: np.ndarray, values: np.ndarray, members: np.ndarray) -> np.ndarray:
    """For each variable, the mean over those of its group that are ``members``. NaN where there are none."""
    counts = np.bincount(groups[members], minlength=len(groups))
    return (np.bincount(groups[members], values[members], len(groups)) / np.where(counts, counts, np.nan))[groups]


class Peers:
    """Points go in and out in the problem's units, but are compared in the user's."""

    def __init__(self, problem: Problem, factors: np.ndarray) -> None:
        self._lower, self._upper, self._factors = problem.lower, problem.upper, factors
        start, lower, upper = (each / self._factors for each in (problem.start, problem.lower, problem.upper))
        self.is_unset = np.isnan(start)
        self._by_start = _groups(np.nan_to_num(start), self.is_unset)
        self._groups = _groups(self._by_start, lower, upper)
        self._has_peers = ~self.is_unset | np.isfinite(upper - lower)
        self.is_sizeless = self.is_unset | (start == 0)
        self._is_telling = ~(self.is_sizeless | (start == 1))  # those are given to anything
        self.counts = np.bincount(self._groups)[self._groups]
        # 0 is where most logarithms and quotients are undefined.
        self.start = np.where(self.is_unset, self._inside(np.minimum(factors, 1.0)), problem.nearest(problem.start))

    def _inside(self, point: np.ndarray) -> np.ndarray:
        """The point, with what is not within its bounds moved to their middle, or past the only one."""
        lower, upper = self._lower, self._upper
        beside = np.where(np.isfinite(lower), lower + np.maximum(abs(lower), 1), upper - np.maximum(abs(upper), 1))
        middle = np.where(np.isfinite(upper - lower), (lower + upper) / 2, beside)
        return np.where((lower < point) & (point < upper), point, middle)

    def guess(self, point: np.ndarray, solved: np.ndarray, tried: np.ndarray) -> np.ndarray:
        """Each variable at the mean of its ``solved`` peers, or else of those that a failed solve has ``tried``."""
        values = point / self._factors
        guess = np.where(self._has_peers, _means(self._groups, values, solved), np.nan)
        guess = np.where(np.isnan(guess) & self._is_telling, _means(self._by_start, values, solved), guess)
        is_many = self._has_peers & (self.counts >= _MANY)
        guess = np.where(np.isnan(guess) & is_many, _means(self._groups, values, tried), guess) * self._factors
        return np.where((self._lower < guess) & (guess < self._upper), guess, self.start)

    def sizes(self, point: np.ndarray) -> np.ndarray:
        """The mean size of each variable's peers."""
        return np.nan_to_num(_means(self._groups, abs(point) / self._factors, self._has_peers)) * self._factors

    def drawn(self, point: np.ndarray, share: float, together: bool, random: np.random.Generator) -> np.ndarray:
        """The point with a ``share`` of its values drawn anew, at a random distance. Peers may move ``together``."""
        n = len(point)
        picks, places, reaches = random.random((3, n))[:, self._groups if together else np.arange(n)]
        size = np.where(point == 0, self._factors, point) * 10 ** (_WIDEST_DRAW * reaches**2 * (2 * places - 1))
        size *= np.where((point == 0) & (picks < share / 2), -1, 1)
        across = self._lower + (self._upper - self._lower) * np.clip(places, _MARGIN, 1 - _MARGIN)
        is_across = np.isfinite(across) & ((reaches < share) | (size <= self._lower) | (size >= self._upper))
        return np.where(picks < share, self._inside(np.where(is_across, across, size)), point)
