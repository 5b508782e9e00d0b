"""Repair an infeasible point: change some of the binaries near its violated rows, and let HiGHS fit the others.

Like the feasibility pump (Fischetti, Glover and Lodi, 2005), it goes back and forth between the nearest assignment that
the linear rows allow and the least violation of the others. Once there is a feasible point, it makes a few
steps from each assignment that promised a better one and was infeasible.
"""

import math

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.milp_heuristic import MilpHeuristic, completed
from pyomo_acp.heuristics.neighbourhoods import fixing_all_but
from pyomo_acp.problem.linear import Rows
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.relaxation.relaxation import LinearRelaxation
from pyomo_acp.subsolvers.highs import LinearSolve, Status

_SPREADING_STEPS = 12
_FIRST_SIZE, _GROWTH, _SHRINKAGE = 0.3, 1.4, 0.7  # the share of the integers that are free
_ALLOWANCE = 0.15e9  # work
_STEPS, _WHILE_INFEASIBLE = 8, 3.0  # from one assignment, and its promise until there is a feasible point
_WORSE_ALLOWED = 3.0  # times the violation, for the point that the next step goes on from
_CHANCE_OF_THE_BEST = 0.3
_CHANCE_OF_SWITCHING_OFF = 0.5  # one of the nearest binaries that are on, and otherwise of changing any near one
_MEAN_ON, _MEAN_NEAR = 2.5, 6.0  # how many of those there are to choose from
_CHANCE_OF_THE_OBJECTIVE = 0.5  # in place of the distance


def _nearness(linear: LinearRelaxation, point: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """How much of the point's violations reaches each column, when they spread along the rows and the terms."""
    links, width = linear.links, len(linear.root.lower)
    heat = np.nan_to_num(np.clip(links.excess(linear.lifted(point)), 0.0, 1.0)) * random.random(links.size)
    shares = (linear.root.lower < linear.root.upper)[links.columns] / np.repeat(links.lengths, links.lengths)
    degrees = np.maximum(np.bincount(links.columns, minlength=width), 1)
    owners, nearness = links.owners, np.zeros(width)
    for _ in range(_SPREADING_STEPS):
        reached = np.bincount(links.columns, shares * heat[owners], width)
        heat = np.bincount(owners, (reached / degrees)[links.columns], links.size)
        nearness += reached
    return nearness


class Repair(MilpHeuristic):
    SAVED = (*MilpHeuristic.SAVED, "_size", "_centre", "_steps_left")
    name, found_by = "repair", "neighbourhood"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._size = _FIRST_SIZE
        self._centre: Candidate | None = None
        self._steps_left = 0

    @property
    def is_idle(self) -> bool:
        context = self.context
        return context.incumbent.is_feasible and not (self._solve or self._steps_left or context.near_miss)

    @property
    def promise(self) -> float:
        return super().promise * (1.0 if self.context.incumbent.is_feasible else _WHILE_INFEASIBLE)

    def _next_centre(self) -> Candidate | None:
        context = self.context
        if not self._steps_left and context.near_miss:
            self._centre, self._steps_left, context.near_miss = context.near_miss, _STEPS, None
        self._steps_left = max(self._steps_left - 1, 0)
        if not context.incumbent.is_feasible and context.random.random() < _CHANCE_OF_THE_BEST:
            return context.incumbent.best
        return self._centre or context.incumbent.best

    def _begin(self) -> LinearSolve | None:
        context, linear, random, centre = self.context, self.context.linear, self.context.random, self._next_centre()
        if centre is None:
            return None
        point, integers = centre.point, context.subnlp.integers
        keys = -(_nearness(linear, point, random)[integers] + math.ulp(1.0)) * random.exponential(size=len(integers))
        box = linear.box(fixing_all_but(context, point, keys, self._size * len(integers)), context.incumbent.cutoff)
        if box is None:
            self._resize(_GROWTH)
            return None
        program, order = linear.program(box), integers[np.argsort(keys)]
        if linear.is_binary[order].all():
            on = order[point[order] > 0.5][: random.geometric(1 / _MEAN_ON)]
            is_off = len(on) > 0 and random.random() < _CHANCE_OF_SWITCHING_OFF
            near = on if is_off else order[: random.geometric(1 / _MEAN_NEAR)]
            program = program.with_rows(Rows.no_good(near, point[near]), *self._no_goods)
        if context.incumbent.is_feasible:
            return self._launch(program, context.incumbent.cutoff)
        if random.random() >= _CHANCE_OF_THE_OBJECTIVE:
            distance = np.zeros(len(program.cost))
            distance[order] = np.where(point[order] > linear.root.lower[order], -1, 1) * random.random(len(order))
            program = program._replace(cost=distance)
        elif not context.problem.has_objective:
            program = self._with_drawn_costs(program)
        return self._launch(program)

    def _complete(self, values: np.ndarray) -> None:
        waiting = self.context.near_miss
        found = completed(self.context, values, self.found_by)
        self.context.near_miss = waiting
        self._exclude(values)
        if found.violation <= self.context.incumbent.tolerance:
            self._steps_left = 0
        elif self._centre is None or found.violation < _WORSE_ALLOWED * self._centre.violation:
            self._centre = found

    def _is_spent(self, solve: LinearSolve) -> bool:
        return solve.solutions > 0 or solve.work > _ALLOWANCE

    def _end(self, solve: LinearSolve) -> None:
        self._resize(_GROWTH if solve.status is Status.INFEASIBLE else 1.0 if solve.solutions else _SHRINKAGE)

    def _resize(self, factor: float) -> None:
        self._size = min(self._size * factor, 1.0)
