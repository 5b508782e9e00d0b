"""Choose the whole numbers of a problem with black boxes by branching on their models, which costs no call."""

import heapq
import math

import numpy as np

from pyomo_acp.heuristics.context import Run
from pyomo_acp.heuristics.multistart import Search
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.subsolvers.local_solver import STAY
from pyomo_acp.subsolvers.trust_region.solver import TrustRegionSolver

_NODES = 60
_REACHES = (1.0, 1.0, 0.3, 0.3, 0.1, 0.0)  # of an argument's range, by how many choices in a row have not paid
_LEAST_GAIN = 1e-4
_WHOLE = 1e-4


class GuidedMoves(Search):
    """Works from each new best point until the models promise no more, and then makes that point exact."""

    SAVED = ("_tried", "_settled", "_gains", "_misses", "_calls", "_is_surveyed")
    source = "branching"

    def __init__(self, run: Run) -> None:
        assert isinstance(run.local, TrustRegionSolver)
        self._run, self._land, self._integers = run, run.local.land, run.polisher.integers
        self._tried: set[bytes] = set()
        self._settled: Candidate | None = None
        self._gains, self._misses, self._calls, self._is_surveyed = -1, 0, 0, False

    @property
    def is_idle(self) -> bool:
        record = self._run.record
        if record.best is None or record.best.objective == math.inf:
            return True
        return not self._has_news and self._misses > len(_REACHES)

    @property
    def _has_news(self) -> bool:
        """A better point, or so many more calls that the models are better."""
        run = self._run
        return self._gains != run.record.gains or run.budget.evaluations > 1.5 * self._calls + 20

    def step(self) -> None:
        """No other search is as sparing with calls, so none gets a turn meanwhile."""
        while not (self.is_idle or self._run.record.verdict or self._run.budget.exhausted()):
            self._move()

    def _move(self) -> None:
        run, centre = self._run, self._run.record.best
        assert centre is not None
        if self._has_news:
            self._gains, self._misses = run.record.gains, 0
        self._tried.add(self._key(centre.point))
        if self._misses == len(_REACHES):
            if run.record.is_feasible and not centre.converged and centre is not self._settled:
                settled = run.local.settle(centre.point, run.region_at(centre.point), STAY, 100)
                if settled.converged and run.record.is_matched_by(settled):
                    run.record.take(settled, "polish")
                self._gains, self._settled = run.record.gains, run.record.best
        elif not self._is_surveyed:
            self._survey(centre)
            self._calls = run.budget.evaluations
            return
        elif (point := self._branch(centre, _REACHES[self._misses])) is not None:
            self._tried.add(self._key(point))
            run.polisher.polish(point, self.source)
        self._misses, self._calls = self._misses + 1, run.budget.evaluations

    def _key(self, point: np.ndarray) -> bytes:
        return (np.round(point[self._integers]) + 0.0).tobytes()

    def _survey(self, centre: Candidate) -> None:
        """One call for each whole number that a black box sees."""
        run, self._is_surveyed = self._run, True
        for variable in self._integers[self._land.is_held[self._integers]].tolist():
            point = centre.point.copy()
            point[variable] += 1 if point[variable] < run.propagator.variables.upper[variable] else -1
            order = np.array([variable, *self._integers[self._integers != variable]])
            count, ranges = run.propagator.fix(point, order)
            if count == len(order) and run.record.verdict is None:
                self._land.visit(np.clip(point, *ranges), run.propagator.region(*ranges))

    def _root(self, centre: Candidate, reach: float) -> tuple[Ranges, np.ndarray]:
        """The box to branch in, and a start. The surrogate is modelled there."""
        run, land = self._run, self._land
        lower, upper = (bounds.copy() for bounds in run.propagator.variables)
        seen = self._integers[land.is_held[self._integers]]
        room = np.maximum(np.floor(reach * np.minimum(upper - lower, 10 + 2 * np.abs(centre.point))[seen]), 1.0)
        lower[seen] = np.maximum(lower[seen], centre.point[seen] - room)
        upper[seen] = np.minimum(upper[seen], centre.point[seen] + room)
        land.model_at(centre)
        start = centre.point.copy()
        if self._misses % 2:  # the models at the centre know nothing of a unit that is switched off there
            is_drawn = (upper - lower < 1e8) & ~run.problem.is_result
            start[is_drawn] = run.generator.uniform(lower[is_drawn], upper[is_drawn])
            land.model_near(land.surrogate.evaluate(start))
        return Ranges(lower, upper), start

    def _refined(self, leaf: Candidate) -> Candidate:
        """A leaf by the models of its own surroundings."""
        run, land, point = self._run, self._land, self._run.problem.nearest(leaf.point)
        for _ in range(2):
            land.model_near(leaf)
            leaf = land.surrogate.minimise(run.region_at(point), leaf.point)
        return leaf

    def _branch(self, centre: Candidate, reach: float) -> np.ndarray | None:
        """The best untried choice by the models, if they expect it to beat the centre."""
        run, land, integers = self._run, self._land, self._integers
        cutoff = centre.objective - _LEAST_GAIN * abs(centre.objective) if run.record.is_feasible else math.inf

        def is_promising(found: Candidate) -> bool:
            return found.violation <= 100 * land.tolerance and found.objective < cutoff

        best, waiting = None, [(-math.inf, 0, *self._root(centre, reach))]
        for number in range(1, _NODES + 2 * len(integers)):
            if not waiting or run.budget.exhausted():
                break
            bound, _, box, start = heapq.heappop(waiting)
            ranges = run.propagator.narrow(*box, math.inf) if bound < cutoff else None
            if ranges is None:
                continue
            found = land.surrogate.minimise(run.propagator.region(*ranges), start)
            if number > 1 and not is_promising(found):  # a failure at the root may be only the start's
                continue
            free = integers[ranges.lower[integers] < ranges.upper[integers]]
            doubts = np.abs(found.point - np.round(found.point))[free]
            is_new_leaf = doubts.max(initial=0.0) < _WHOLE and self._key(found.point) not in self._tried
            if is_new_leaf and is_promising(found) and is_promising(leaf := self._refined(found)):
                best, cutoff = leaf.point, leaf.objective
            elif len(free):
                variable = int(free[np.argmax(doubts * (1 + run.generator.random(len(free))))])
                split = min(math.floor(found.point[variable] + _WHOLE), ranges.upper[variable] - 1)
                below, above = Ranges(box.lower, box.upper.copy()), Ranges(box.lower.copy(), box.upper)
                below.upper[variable], above.lower[variable] = split, split + 1
                near, far = (above, below) if found.point[variable] - split > 0.5 else (below, above)
                heapq.heappush(waiting, (-math.inf, -number, near, found.point))  # dive to a leaf first
                heapq.heappush(waiting, (found.objective, number, far, found.point))
        return best
