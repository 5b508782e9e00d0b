"""What is uncertain in a problem, and what is asked of the outcomes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_acp.problem.feasibility import unit_of_a_limit

Z95 = 1.959964


class Law(NamedTuple):
    """The joint distribution of some inputs. For noise around a decision, it depends on that decision."""

    columns: np.ndarray
    dimension: int  # uniform numbers per draw
    # From uniform numbers (by draw) and the columns' nominal values to their actual values (by draw).
    draw: Callable[[np.ndarray, np.ndarray], np.ndarray]
    # From actual values of one input and its nominal value. None where it has no density.
    log_density: Callable[[np.ndarray, float], np.ndarray] | None = None
    is_noise: bool = False


class Statistic(NamedTuple):
    name: str
    level: float = 0.95


class Interval(NamedTuple):
    """An estimate, ``value``, with the ends of its 95% confidence interval, ``lower`` and ``upper``."""

    value: float
    lower: float
    upper: float

    @property
    def error(self) -> float:
        """The standard error that the interval implies."""
        return (self.upper - self.lower) / (2 * Z95)


class Requirement(NamedTuple):
    """A statistic of a row, or of a state, must lie between bounds. For a chance, its value must, that often."""

    name: str
    node: int  # of the problem's tape
    lower: float
    upper: float
    statistic: Statistic

    @property
    def unit(self) -> float:
        """Of its violation: 1, unless its bounds show that it limits a trace."""
        size = max((abs(bound) for bound in (self.lower, self.upper) if math.isfinite(bound)), default=0.0)
        return unit_of_a_limit(size)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The problem's variables are uncertain parameters, states that follow from each draw, or decisions."""

    laws: list[Law]
    is_parameter: np.ndarray
    is_state: np.ndarray
    defining_rows: np.ndarray  # the equalities that give the states
    certain_rows: np.ndarray  # those that are met by the decisions, at the nominal values
    requirements: list[Requirement]
    objective: Statistic
    sign: float  # -1 where the user maximises, since a statistic is taken in the user's own sense

    @property
    def is_decision(self) -> np.ndarray:
        return ~(self.is_parameter | self.is_state)

    @property
    def is_noisy(self) -> np.ndarray:
        """Which decisions have noise around them."""
        is_noisy = np.zeros(len(self.is_state), dtype=bool)
        for law in self.laws:
            is_noisy[law.columns] = law.is_noise
        return is_noisy

    @property
    def dimension(self) -> int:
        return sum(law.dimension for law in self.laws)

    def draw(self, units: np.ndarray, points: np.ndarray, laws: list[Law] | None = None) -> np.ndarray:
        """``points`` (one, or one per draw) with their uncertain inputs drawn, by all the laws or by these."""
        drawn, first = np.array(np.broadcast_to(points, (len(units), len(self.is_state)))), 0
        for law in self.laws:
            if laws is None or any(law is each for each in laws):
                nominal = np.atleast_2d(points)[0, law.columns]
                drawn[:, law.columns] = law.draw(units[:, first : first + law.dimension], nominal)
            first += law.dimension
        return drawn
