"""The moving partition of LARES-PR: each breakpoint is searched in a window around the incumbent's."""

import numpy as np

from pyomo_acp.methods.box import Axes
from pyomo_acp.problem.problem import Problem


class Windows:
    """Narrows the breakpoints' axes, in place. With ``width`` below 1 they are disjoint, so trials are in order."""

    def __init__(self, problem: Problem, kept: np.ndarray, axes: Axes, width: float) -> None:
        self._problem, self._kept, self._axes, self._width = problem, kept, axes, width

    def centre_on(self, point: np.ndarray, coordinates: np.ndarray) -> None:
        """Move the windows, and make ``coordinates`` stand for the point's breakpoints in the new ones."""
        problem, axes = self._problem, self._axes
        for partition in problem.partitions:
            if not np.isin(partition, self._kept).all():
                continue
            places, times = np.searchsorted(self._kept, partition), np.sort(point[partition])
            gaps = np.diff(times, prepend=problem.lower[partition[0]], append=problem.upper[partition[0]])
            lower, upper = times - 0.5 * self._width * gaps[:-1], times + 0.5 * self._width * gaps[1:]
            axes.lower[places], axes.upper[places], axes.knee[places] = lower, upper, 0.0
            axes.offset[places], axes.slope[places] = lower, np.maximum(upper - lower, 1e-300)
            coordinates[places] = np.clip((times - lower) / axes.slope[places], 0.0, 1.0)
