"""Choose the integers of a problem with black boxes by branching on their fitted models, which costs no call.

This is the idea of surrogate-based mixed-integer search (Mueller, 2016), with the trust region's local models.
"""

import heapq
import math

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.subsolvers.local_solver import STAY
from pyomo_acp.subsolvers.trust_region.solver import TrustRegionSolver

_NODES = 60
_REACHES = (1.0, 1.0, 0.3, 0.3, 0.1, 0.0)  # of an argument's range, by how many choices in a row have not paid
_LEAST_GAIN = 1e-4
_WHOLE = 1e-4
_CALL_GROWTH, _MORE_CALLS = 1.5, 20  # after so many more calls, the models are worth another look
_LEAST_RANGE, _RANGE_PER_VALUE = 10, 2  # an integer's range counts as no wider than this
_WIDEST_DRAWN = 1e8
_ROUGH_TOLERANCES = 100
_MOST_ITERATIONS = 100


class SurrogateBranching(Heuristic):
    """Works from each new best point until the models promise no more, and then makes that point exact."""

    SAVED = ("_tried", "_settled", "_gains", "_misses", "_calls", "_is_surveyed")
    name, found_by = "surrogate branching", "branching"

    def __init__(self, context: Context) -> None:
        assert isinstance(context.kind.local, TrustRegionSolver)
        super().__init__(context)
        self._models, self._integers = context.kind.local.models, context.subnlp.integers
        self._tried: set[bytes] = set()
        self._settled: Candidate | None = None
        self._gains, self._misses, self._calls, self._is_surveyed = -1, 0, 0, False

    @classmethod
    def applies(cls, context: Context) -> bool:
        has_models = isinstance(context.kind.local, TrustRegionSolver)
        return has_models and context.options.polish and len(context.subnlp.integers) > 0

    @property
    def is_idle(self) -> bool:
        incumbent = self.context.incumbent
        if incumbent.best is None or incumbent.best.objective == math.inf:
            return True
        return not self._has_news and self._misses > len(_REACHES)

    @property
    def _has_news(self) -> bool:
        """Whether there is a better point, or so many more calls that the models are better."""
        context = self.context
        return (
            self._gains != context.incumbent.gains
            or context.budget.evaluations > _CALL_GROWTH * self._calls + _MORE_CALLS
        )

    def step(self) -> None:
        """Move until idle. No other heuristic is as sparing with calls, so none gets a turn meanwhile."""
        while not (self.is_idle or self.context.incumbent.stop or self.context.budget.exhausted()):
            self._move()

    def _move(self) -> None:
        context, centre = self.context, self.context.incumbent.best
        assert centre is not None
        if self._has_news:
            self._gains, self._misses = context.incumbent.gains, 0
        self._tried.add(self._key(centre.point))
        if self._misses == len(_REACHES):
            if context.incumbent.is_feasible and not centre.converged and centre is not self._settled:
                settled = context.kind.local.settle(
                    centre.point, context.kind.region_at(centre.point), STAY, _MOST_ITERATIONS
                )
                if settled.converged and context.incumbent.is_matched_by(settled):
                    context.incumbent.take(settled, "polish")
                self._gains, self._settled = context.incumbent.gains, context.incumbent.best
        elif not self._is_surveyed:
            self._survey(centre)
            self._calls = context.budget.evaluations
            return
        elif (point := self._branch(centre, _REACHES[self._misses])) is not None:
            self._tried.add(self._key(point))
            context.subnlp.solve(point, self.found_by)
        self._misses, self._calls = self._misses + 1, context.budget.evaluations

    def _key(self, point: np.ndarray) -> bytes:
        return (np.round(point[self._integers]) + 0.0).tobytes()

    def _survey(self, centre: Candidate) -> None:
        """Make one call for each whole number that a black box sees."""
        context, self._is_surveyed = self.context, True
        for variable in self._integers[self._models.is_held[self._integers]].tolist():
            point = centre.point.copy()
            point[variable] += 1 if point[variable] < context.propagator.variables.upper[variable] else -1
            order = np.array([variable, *self._integers[self._integers != variable]])
            count, ranges = context.propagator.fix(point, order)
            if count == len(order) and context.incumbent.stop is None:
                self._models.visit(np.clip(point, *ranges), context.propagator.region(*ranges))

    def _root(self, centre: Candidate, reach: float) -> tuple[Ranges, np.ndarray]:
        """The box to branch in, and a start. The surrogate is modelled there."""
        context, models = self.context, self._models
        lower, upper = (bounds.copy() for bounds in context.propagator.variables)
        seen = self._integers[models.is_held[self._integers]]
        ranges = np.minimum(upper - lower, _LEAST_RANGE + _RANGE_PER_VALUE * np.abs(centre.point))
        room = np.maximum(np.floor(reach * ranges[seen]), 1.0)
        lower[seen] = np.maximum(lower[seen], centre.point[seen] - room)
        upper[seen] = np.minimum(upper[seen], centre.point[seen] + room)
        models.model_at(centre)
        start = centre.point.copy()
        if self._misses % 2:  # the models at the centre know nothing of a unit that is switched off there
            is_drawn = (upper - lower < _WIDEST_DRAWN) & ~context.problem.is_result
            start[is_drawn] = context.random.uniform(lower[is_drawn], upper[is_drawn])
            models.model_near(models.surrogate.evaluate(start))
        return Ranges(lower, upper), start

    def _refined(self, leaf: Candidate) -> Candidate:
        """A leaf by the models of its own surroundings."""
        context, models, point = self.context, self._models, self.context.problem.nearest(leaf.point)
        for _ in range(2):
            models.model_near(leaf)
            leaf = models.surrogate.minimise(context.kind.region_at(point), leaf.point)
        return leaf

    def _branch(self, centre: Candidate, reach: float) -> np.ndarray | None:
        """The best untried choice by the models, if they expect it to beat the centre."""
        context, models, integers = self.context, self._models, self._integers
        cutoff = centre.objective - _LEAST_GAIN * abs(centre.objective) if context.incumbent.is_feasible else math.inf

        def is_promising(found: Candidate) -> bool:
            return found.violation <= _ROUGH_TOLERANCES * models.tolerance and found.objective < cutoff

        best, waiting = None, [(-math.inf, 0, *self._root(centre, reach))]
        for number in range(1, _NODES + 2 * len(integers)):
            if not waiting or context.budget.exhausted():
                break
            bound, _, box, start = heapq.heappop(waiting)
            ranges = context.propagator.narrow(*box, math.inf) if bound < cutoff else None
            if ranges is None:
                continue
            found = models.surrogate.minimise(context.propagator.region(*ranges), start)
            if number > 1 and not is_promising(found):  # a failure at the root may be only the start's
                continue
            free = integers[ranges.lower[integers] < ranges.upper[integers]]
            doubts = np.abs(found.point - np.round(found.point))[free]
            is_new_leaf = doubts.max(initial=0.0) < _WHOLE and self._key(found.point) not in self._tried
            if is_new_leaf and is_promising(found) and is_promising(leaf := self._refined(found)):
                best, cutoff = leaf.point, leaf.objective
            elif len(free):
                variable = int(free[np.argmax(doubts * (1 + context.random.random(len(free))))])
                split = min(math.floor(found.point[variable] + _WHOLE), ranges.upper[variable] - 1)
                below, above = Ranges(box.lower, box.upper.copy()), Ranges(box.lower.copy(), box.upper)
                below.upper[variable], above.lower[variable] = split, split + 1
                near, far = (above, below) if found.point[variable] - split > 0.5 else (below, above)
                heapq.heappush(waiting, (-math.inf, -number, near, found.point))  # dive to a leaf first
                heapq.heappush(waiting, (found.objective, number, far, found.point))
        return best
