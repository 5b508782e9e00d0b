"""What every presolve step gives: a new problem, and the ways between its points and those of the old one."""

from typing import Protocol

import numpy as np

from pyomo_acp.problem.problem import Problem


class Presolved(Protocol):
    @property
    def problem(self) -> Problem: ...

    def presolved_point(self, point: np.ndarray) -> np.ndarray:
        """The point of the new problem that stands for one of the old."""

    def original_point(self, point: np.ndarray) -> np.ndarray:
        """The point of the old problem that one of the new stands for."""
