"""What every search method looks like from outside.

``ask(state, trial)`` writes the next point into ``trial.coordinates``. ``tell(state, trial, objective,
violation, moved)`` reports on it: ``violation`` is 0 for a feasible point and infinite for an undefined
one, and ``moved`` says that the caller has put a better point in its place.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyomo_acp.runtime.jit import helper

# What ``ask`` returns.
EVALUATE, POLISH, FINISHED = range(3)


@dataclass(frozen=True, eq=False)
class Space:
    """The axes to search. A coordinate is a whole number below ``levels``, or in [0, 1] where that is 0."""

    levels: np.ndarray
    series: np.ndarray  # neighbours with the same number form a series; negative marks an unordered choice
    widths: np.ndarray  # in the model's own units

    def __len__(self) -> int:
        return len(self.levels)

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        points = generator.random((count, len(self)))
        return np.where(self.levels > 0, np.floor(points * self.levels), points)

    def to_unit(self, coordinates: np.ndarray) -> np.ndarray:
        return np.where(self.levels > 0, (coordinates + 0.5) / np.maximum(self.levels, 1), coordinates)


class Trial(NamedTuple):
    """The point that a method and its caller pass between them, with the method's random state."""

    levels: np.ndarray
    coordinates: np.ndarray
    violations: np.ndarray  # of each row
    random: np.ndarray


class Method(ABC):
    """A method's settings. Subclasses are frozen dataclasses, whose fields are the options."""

    name: ClassVar[str]
    ask: ClassVar[Callable[..., int]]
    tell: ClassVar[Callable[..., None]]
    has_generations: ClassVar[bool] = False  # if so, its module has ``waiting`` and ``peek`` for compiled callers
    # When every trial costs a local solve, fine steps and large populations are wasted.
    for_polished_trials: ClassVar[Mapping[str, Any]] = {}

    @abstractmethod
    def start(self, space: Space, trial: Trial, generator: np.random.Generator) -> Any:
        """A new state, whose first point is ``trial.coordinates``."""

    @abstractmethod
    def stall(self, space: Space) -> int:
        """The number of trials without a gain after which a restart is the better bet."""

    @abstractmethod
    def work_per_trial(self, space: Space, n_rows: int) -> float:
        """About how many nanoseconds ``ask`` and ``tell`` take."""

    def upcoming(self, state: Any, trial: Trial, most: int) -> np.ndarray:
        """Up to ``most`` points that the next calls of ``ask`` will want evaluated, whatever they are told.

        That holds as long as no point is moved. Looking changes neither the state nor the trial.
        """
        return np.empty((0, len(trial.levels)))

    @property
    def polishes(self) -> bool:
        """Whether local search is part of the published method."""
        return False

    def counts(self, state: Any) -> dict[tuple[str, ...], int]:
        """Figures for the report, which add up over restarts."""
        return {}


@helper
def precedes(violation: float, objective: float, other_violation: float, other_objective: float) -> bool:
    """Whether the first point is better: feasible ones first, then by violation, then by objective (Deb, 2000)."""
    return violation < other_violation or (violation == other_violation and objective < other_objective)


@helper
def sort(order: np.ndarray, count: int, first_key: np.ndarray, second_key: np.ndarray) -> None:
    """Shell's sort of the first ``count`` indices. Unlike NumPy's sorts, it needs no memory."""
    gap = count
    while gap > 1:
        gap = (gap + 1) // 3
        for k in range(gap, count):
            item, place = order[k], k
            while place >= gap:
                other = order[place - gap]
                if not precedes(first_key[item], second_key[item], first_key[other], second_key[other]):
                    break
                order[place] = other
                place -= gap
            order[place] = item


@helper
def write_unit_point(trial: Trial, points: np.ndarray, row: int) -> None:
    """Make a point of the unit cube the trial. A whole-number axis is cut into equal cells."""
    for j in range(len(trial.levels)):
        levels, value = trial.levels[j], points[row, j]
        trial.coordinates[j] = min(np.floor(value * levels), levels - 1.0) if levels else value


def unit_points(trial: Trial, points: np.ndarray) -> np.ndarray:
    """What ``write_unit_point`` makes of each row."""
    return np.where(trial.levels > 0, np.minimum(np.floor(points * trial.levels), trial.levels - 1.0), points)


@helper
def read_unit_point(trial: Trial, points: np.ndarray, row: int) -> None:
    for j in range(len(trial.levels)):
        levels, value = trial.levels[j], trial.coordinates[j]
        if levels == 0:
            points[row, j] = value
        elif np.floor(points[row, j] * levels) != value:
            points[row, j] = (value + 0.5) / levels
