"""What the large neighbourhoods that HiGHS searches share. Their size adapts, as in ALNS (Hendel, 2022).

The envelopes are made anew for each neighbourhood. On a nonconvex problem, a cover may also be held at the centre or
near it, which makes the MILP nearly exact.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.milp_heuristic import MilpHeuristic
from pyomo_acp.heuristics.neighbourhoods import draw_centre
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.gap import closing_bound
from pyomo_acp.problem.linear import Rows
from pyomo_acp.relaxation.cover import confined
from pyomo_acp.relaxation.envelopes import Box
from pyomo_acp.subsolvers.highs import LinearSolve, Status

_ALLOWANCE = 0.15e9  # the work without a solution after which a neighbourhood is given up
_FIRST_SIZE, _LEAST_SIZE, _GROWTH, _SHRINKAGE = 0.35, 0.02, 1.3, 0.7
_LEAST_GAIN = 1e-5
_WHEN_NONCONVEX = 0.5  # multiplies its promise: most solutions of the MILP are then no better once they are completed
_FREE, _NEAR, _FIXED = range(3)  # what becomes of the cover
_CHANCES = (0.4, 0.35, 0.25)
_DECADES_OF_THE_RADIUS = (-2.0, -0.7)


class Neighbourhood(NamedTuple):
    ranges: Ranges
    rows: tuple[Rows, ...] = ()


class SubMilp(MilpHeuristic):
    SAVED: ClassVar[tuple[str, ...]] = (*MilpHeuristic.SAVED, "_sizes", "_mode")
    found_by = "neighbourhood"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._sizes = [_FIRST_SIZE] * len(_CHANCES)
        self._mode = _FREE

    @property
    def is_idle(self) -> bool:
        return not self.context.incumbent.is_feasible

    @property
    def promise(self) -> float:
        return super().promise * (1.0 if self.context.linear.is_convex else _WHEN_NONCONVEX)

    @abstractmethod
    def _neighbourhood(self, centre: np.ndarray, size: float) -> Neighbourhood | None:
        """``size`` is between 0 and 1, where it would hold every assignment."""

    def _with_the_cover_held(self, box: Box, centre: np.ndarray) -> Box:
        linear, random = self.context.linear, self.context.random
        radius = 10 ** random.uniform(*_DECADES_OF_THE_RADIUS) if self._mode == _NEAR else 0.0
        return confined(box, linear.covers.drawn(random), linear.lifted(centre), radius)

    def _begin(self) -> LinearSolve | None:
        context, linear = self.context, self.context.linear
        centre = context.incumbent.best if linear.is_convex else draw_centre(context)
        assert centre is not None
        self._mode = _FREE if linear.is_convex else int(context.random.choice(len(_CHANCES), p=_CHANCES))
        cutoff = closing_bound(centre.objective, _LEAST_GAIN)
        neighbourhood = self._neighbourhood(centre.point, self._sizes[self._mode])
        box = neighbourhood and linear.box(neighbourhood.ranges, cutoff)
        if neighbourhood is None or box is None:
            self._resize(_GROWTH)
            return None
        linear.touch(centre.point)
        box = box if self._mode == _FREE else self._with_the_cover_held(box, centre.point)
        rows = [] if linear.is_convex else [context.no_good(centre.point), *self._no_goods]
        return self._launch(linear.program(box).with_rows(*neighbourhood.rows, *rows), cutoff)

    def _complete(self, values: np.ndarray) -> None:
        super()._complete(values)
        self._exclude(values)

    def _is_spent(self, solve: LinearSolve) -> bool:
        return solve.work - solve.work_at_solution > _ALLOWANCE

    def _end(self, solve: LinearSolve) -> None:
        self._resize(_SHRINKAGE if solve.status is Status.PAUSED else _GROWTH)

    def _resize(self, factor: float) -> None:
        self._sizes[self._mode] = min(max(self._sizes[self._mode] * factor, _LEAST_SIZE), 1.0)
