"""The l1 merit function, by which the trust region compares points that may be infeasible."""

import math

import numpy as np

from pyomo_acp.problem.problem import Candidate

PENALTY_MARGIN = 1.5  # times the least penalty that would do
_BINDING = 1e-3  # the slack, in a row's units, within which it binds


def is_at_a_row(point: Candidate) -> bool:
    """Whether a row binds at the point, or is violated."""
    return bool((point.excess > -_BINDING * point.units).any())


def repair_prices(centre: Candidate) -> np.ndarray:
    """The penalties with which every row counts by its relative violation."""
    return 1 / (np.abs(centre.levels) + np.maximum(centre.excess, 0.0) + 1e-3 * np.minimum(centre.units, 1.0))


class Merit:
    """The objective plus priced violations; or, where no feasible point is in reach, the violations alone."""

    def __init__(self, centre: Candidate, prices: np.ndarray, tolerance: float, is_repair: bool) -> None:
        self.is_repair = is_repair
        self._allowance = 0.1 * tolerance * centre.units
        least = repair_prices(centre)
        self._prices = least if is_repair else prices + 1e-3 * (abs(centre.objective) + 1e-6) * least

    def penalty(self, candidate: Candidate) -> float:
        return float(self._prices @ np.maximum(candidate.excess - self._allowance, 0.0))

    def favour(self, centre: Candidate, proposal: Candidate) -> None:
        """Raise the prices until a feasible proposal is better than an infeasible centre."""
        relief = self.penalty(centre) - self.penalty(proposal)
        rise = proposal.objective - centre.objective
        if not self.is_repair and 0 < relief < PENALTY_MARGIN * rise < math.inf:
            self._prices = self._prices * PENALTY_MARGIN * rise / relief

    def __call__(self, candidate: Candidate) -> float:
        if candidate.objective == math.inf:
            return math.inf
        return self.penalty(candidate) + (0.0 if self.is_repair else candidate.objective)
