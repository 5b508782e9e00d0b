"""What the engine asks of a local solver, whichever kind of model it is for."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from pyomo_acp.problem.problem import Candidate, Region
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.nlp.interior import Tuning

CAUTIOUS = Tuning(barrier=1e-2, price=1e3, margin=1e-2)
AFTER_BRANCHING = Tuning(barrier=1e-3, price=1e3, margin=1e-3)
NEARBY = Tuning(barrier=1e-5, price=1e3, margin=1e-5)
STAY = Tuning(barrier=1e-8, price=1e4, margin=1e-9)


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
