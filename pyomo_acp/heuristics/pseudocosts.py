"""Pseudocosts (Benichou et al., 1971): what moving each integer down and up has cost in objective so far."""

import numpy as np

from pyomo_acp.runtime.resumable import Resumable

_LEAST_SHIFT = 0.01
_PRIOR = 0.3  # the weight, in branchings, of the mean over all variables


class Pseudocosts(Resumable):
    SAVED = ("_totals", "_counts")

    def __init__(self, n_variables: int) -> None:
        self._totals, self._counts = np.zeros((2, 2, n_variables))

    def note(self, variable: int, shift: float, rise: float) -> None:
        self._totals[int(shift > 0), variable] += max(rise, 0.0) / max(abs(shift), _LEAST_SHIFT)
        self._counts[int(shift > 0), variable] += 1

    def scores(self, variables: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """The product of the expected costs of rounding each variable down and up."""
        usual = (self._totals.sum() + 1e-9) / (self._counts.sum() + 1)
        down, up = (self._totals[:, variables] + _PRIOR * usual) / (self._counts[:, variables] + _PRIOR)
        return down * fractions * up * (1 - fractions)
