"""Complete any point to a local optimum: fix its integers as the rows allow, then solve the NLP that is left."""

import bisect
import dataclasses
import math

import numpy as np

from pyomo_acp.presolve.fbbt import Propagator, Ranges
from pyomo_acp.problem.incumbent import Incumbent, differ, margin
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.local_solver import LocalSolver, Tuning

LAST_SOLVE = "last solve"  # the finder of starts that are no evidence, since they were optima already
_REORDERINGS = 4
_MOST_REMEMBERED = 10_000_000  # numbers
_WORK_PER_CALL = 80_000.0
# The decades from which each solve draws its tuning: the first, and how many more.
_BARRIER, _PRICE, _MARGIN = (-1.5, -3.5), (0.5, 3), (-2, -2)
_REPEATS_PER_SURPRISE = 4
_DISTINCT, _MOST_VALUES = 30, 1000  # margins between two optimal values, and how many are told apart


class SubNlp(Resumable):
    """Remembers the best result for each assignment of the integers."""

    SAVED = ("_known", "_repeats", "_surprises", "optimal_values", "converged_solves")

    def __init__(
        self,
        problem: Problem,
        propagator: Propagator,
        local: LocalSolver,
        incumbent: Incumbent,
        budget: Budget,
        generator: np.random.Generator,
    ) -> None:
        self._problem, self._propagator, self._local = problem, propagator, local
        self._incumbent, self._budget, self._generator = incumbent, budget, generator
        ranges = propagator.variables
        self.integers = np.flatnonzero(problem.integer & (ranges.lower < ranges.upper))
        self._is_real = ~(problem.integer | problem.is_result)
        self._known: dict[bytes, Candidate] = {}
        self._repeats = self._surprises = 0
        self.optimal_values: list[float] = []  # the distinct ones at which solves have converged, in order
        self.converged_solves = 0

    @property
    def unanimous_starts(self) -> int:
        """How many starts there have been, if all have led to the same optimum."""
        return 0 if len(self.integers) or self._surprises else self._repeats

    def has_reals(self, ranges: Ranges) -> bool:
        """Whether there is anything for a local solver to move."""
        return bool((self._is_real & (ranges.lower < ranges.upper)).any())

    def tuning(self) -> Tuning:
        """Draw the settings for a solve, since different ones lead to different optima."""
        caution, strictness = self._generator.random(2).tolist()
        draws = (_BARRIER, caution), (_PRICE, strictness), (_MARGIN, caution)
        return Tuning(*(10 ** (first + span * share) for (first, span), share in draws))

    def solve(
        self,
        point: np.ndarray,
        found_by: str,
        priority: np.ndarray | None = None,
        tuning: Tuning | None = None,
        is_new: bool = False,
    ) -> Candidate:
        """Complete the point, and offer the result. Of integers that conflict, those of higher ``priority`` stay.

        ``is_new`` says that the point promises more than its assignment has given, so that is solved again for sure.
        """
        point, ranges = self._fix_integers(point, priority)
        if ranges is None:
            candidate = self._local.evaluate(self._problem.nearest(point))
            self._incumbent.offer(candidate, found_by)
            return candidate
        key = ranges.lower[self.integers].tobytes()
        known = self._known.get(key)
        if known is not None and not (is_new or self._is_worth_repeating(ranges)):
            return known
        self._budget.spend(_WORK_PER_CALL)
        candidate = self._local.screen(point, self._propagator.region(*ranges), tuning or self.tuning())
        candidate = dataclasses.replace(candidate, multipliers=None)  # they refer to tightened bounds
        self._remember(key, known, candidate)
        if candidate.converged and found_by != LAST_SOLVE:
            self._count(candidate.objective)
        self._incumbent.offer(candidate, found_by, is_optimum=not self.has_reals(ranges))
        return candidate

    def _count(self, objective: float) -> None:
        values, room = self.optimal_values, _DISTINCT * margin(objective)
        place = bisect.bisect_left(values, objective - room)
        if (place == len(values) or values[place] > objective + room) and len(values) < _MOST_VALUES:
            values.insert(place, objective)
        self.converged_solves += 1

    def _fix_integers(self, point: np.ndarray, priority: np.ndarray | None) -> tuple[np.ndarray, Ranges | None]:
        if not len(self.integers):
            return point, self._propagator.variables
        keys = self._generator.random(len(self.integers))
        order = self.integers[np.argsort(keys if priority is None else keys - priority[self.integers])]
        for _ in range(_REORDERINGS):
            fixed_point = point.copy()
            count, ranges = self._propagator.fix(fixed_point, order)
            if count == len(order):
                return fixed_point, ranges
            if count == 0:
                break
            order = np.concatenate([order[:1], order[count : count + 1], order[1:count], order[count + 1 :]])
        return fixed_point, None

    def _is_worth_repeating(self, ranges: Ranges) -> bool:
        """Whether to solve a known assignment again, which is done about as often as it has given something new."""
        if not len(self.integers):
            return True
        chance = _REPEATS_PER_SURPRISE * (self._surprises + 0.5) / (self._repeats + 2)
        return self._generator.random() < chance and self.has_reals(ranges)

    def _remember(self, key: bytes, known: Candidate | None, candidate: Candidate) -> None:
        if known is None:
            if len(self._known) * (100 + 2 * (len(candidate.point) + len(candidate.excess))) > _MOST_REMEMBERED:
                self._known.clear()
            self._known[key] = candidate
            return
        new, old = (point.rank(self._incumbent.tolerance) for point in (candidate, known))
        self._repeats += 1
        if min(new[0], old[0]) == 0 and new[0] < math.inf:
            self._surprises += differ(new, old, self._incumbent.notable)
        if new < old:
            self._known[key] = candidate
