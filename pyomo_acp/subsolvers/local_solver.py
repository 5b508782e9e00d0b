"""What the engine asks of a local solver, whichever kind of model it is for."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from pyomo_acp.problem.problem import Candidate, Region
from pyomo_acp.runtime.resumable import Resumable


class Tuning(NamedTuple):
    """How a local solve starts, relative to the sizes in the model."""

    barrier: float  # large pulls the point to the middle of the region, small keeps it near its start
    penalty: float  # on violations; when low, the objective leads and the rows follow
    margin: float  # to the bounds


CAUTIOUS = Tuning(barrier=1e-2, penalty=1e3, margin=1e-2)
FROM_A_RELAXATION = Tuning(barrier=1e-2, penalty=3e1, margin=1e-2)
AFTER_BRANCHING = Tuning(barrier=1e-3, penalty=1e3, margin=1e-3)
NEARBY = Tuning(barrier=1e-5, penalty=1e3, margin=1e-5)
STAY = Tuning(barrier=1e-8, penalty=1e4, margin=1e-9)


class LocalSolver(Resumable, ABC):
    SAVED: ClassVar[tuple[str, ...]] = ("solves", "work")
    solves = 0
    work = 0.0  # spent on them

    @abstractmethod
    def evaluate(self, point: np.ndarray) -> Candidate: ...

    @abstractmethod
    def screen(self, start: np.ndarray, region: Region, tuning: Tuning) -> Candidate:
        """A quick solve, one of many."""

    @abstractmethod
    def settle(self, start: np.ndarray, region: Region, tuning: Tuning | None, most_iterations: int) -> Candidate:
        """A solve as exact as can be. Without ``tuning``, the start is not expected to be near an optimum."""
