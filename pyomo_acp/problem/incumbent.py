"""The incumbent: the best point so far, how it improved, and the pool of other optima."""

import bisect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_acp.problem.gap import USUAL_GAP, closing_bound, wanted_gap
from pyomo_acp.problem.options import Options
from pyomo_acp.problem.outcome import Improvement
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.runtime.budget import Budget, Stop
from pyomo_acp.runtime.interleaving import Task, current_task
from pyomo_acp.runtime.resumable import Resumable

_SAME_OBJECTIVE, _LEAST_OBJECTIVE = 1e-6, 1e-3  # a margin is that share of the objective plus this
_SAME_VIOLATION = 0.99
_SAME_POINT = 1e-3  # of a variable's size
_NEAR_POINT = 30 * _SAME_POINT  # where the ground between two points cannot be looked at
_DISTINCT_OPTIMA = 100  # margins
_FLOOR_TOLERANCES = 100  # by which the middle of two points on one curved floor may miss the rows
_GAP_USED = 0.98  # the share of the gap that the search may use, since the last polish moves the objective a little
_ENDLESS = 1e14
_MOST_FALLBACKS = 24

Listener = Callable[[Improvement, np.ndarray], None]  # is given the point too


def differ(first: tuple[float, float], second: tuple[float, float], margins: float) -> bool:
    """Whether either of two ranks is clearly better than the other."""
    return is_clear_gain(first, second, margins) or is_clear_gain(second, first, margins)


def margin(objective: float) -> float:
    """The accuracy of a local solve: objectives nearer than this count as the same."""
    return _SAME_OBJECTIVE * (min(abs(objective), 1e300) + _LEAST_OBJECTIVE)


def is_clear_gain(new: tuple[float, float], old: tuple[float, float], margins: float = 1.0) -> bool:
    """Whether the new rank is better than the old by more than so many margins."""
    if new[0] or old[0]:
        return new[0] < _SAME_VIOLATION * old[0]
    return new[1] < old[1] - margins * margin(old[1])


class Incumbent(Resumable):
    """Keeps the best candidates of a scaled problem. The history, and the target in the options, are not scaled."""

    SAVED = (
        "best",
        "rank",
        "history",
        "pool",
        "fallbacks",
        "gains",
        "agreements",
        "work_at_gain",
        "_rank_at_gain",
        "bound",
    )

    def __init__(self, problem: Problem, options: Options, budget: Budget, notable: float, listener: Listener) -> None:
        """A gain is ``notable`` from so many margins on."""
        assert problem.tolerances is not None
        self._problem, self._budget, self._listener = problem, budget, listener
        self._factors, self._pool_size = problem.tolerances.applied, options.pool_size
        self._widths = np.minimum(problem.upper - problem.lower, 1.0)
        self.notable, self.tolerance = notable, options.feas_tol
        self.target = -math.inf if options.target is None else options.target * self._factors.objective
        self.evaluate: Callable[[np.ndarray], Candidate] | None = None  # where that is worth it to tell optima apart
        self.stops_at_a_proof = True
        self.on_bound: Callable[[float], None] = lambda bound: None  # hears each new one, not scaled
        self.best: Candidate | None = None
        self.rank = (math.inf, math.inf)
        self.bound = -math.inf  # proved: no feasible point is better
        self._gap = _GAP_USED * wanted_gap(options.gap)
        self.history: list[Improvement] = []
        self.pool: list[Candidate] = []
        self.fallbacks: list[Candidate] = []  # some of the feasible points that were once the best, oldest first
        self.stop: Stop | None = None  # set when the best point ends the search
        self.gains = 0  # notable ones
        self.agreements = 0  # independent restarts that have ended at the best point since the last of those
        self.work_at_gain = 0.0
        self.gainer: Task | None = None  # the chain that made that gain
        self._rank_at_gain = self.rank

    @property
    def is_feasible(self) -> bool:
        return self.rank[0] == 0

    @property
    def cutoff(self) -> float:
        """The objective under which a feasible point is a clear gain."""
        return self.rank[1] - margin(self.rank[1]) if self.is_feasible else math.inf

    @property
    def closing_bound(self) -> float:
        """The bound that would end the search: it closes the gap, and shows that the target is out of reach."""
        if not self.is_feasible:
            return math.inf
        return max(closing_bound(self.rank[1], self._gap), min(self.target, self.rank[1]))

    @property
    def is_proved(self) -> bool:
        return self.bound >= self.closing_bound

    @property
    def roomy_cutoff(self) -> float:
        """An objective a little above the best point's. A relaxation under it is known to have a solution."""
        return closing_bound(self.rank[1], -USUAL_GAP) if self.is_feasible else math.inf

    def forget(self, candidate: Candidate) -> None:
        """Drop every point that was taken for feasible, in favour of this one."""
        self.best, self.rank, self.stop = candidate, candidate.rank(self.tolerance), None
        self.pool, self.fallbacks = [], []
        self.history = [step for step in self.history if step.violation > self.tolerance]

    def prove(self, bound: float) -> None:
        """Take a bound under which there is no feasible point, unless the best point shows it to be false."""
        if bound > self.bound and bound <= self.roomy_cutoff:
            self.bound = bound
            self.on_bound(bound / self._factors.objective)
            self._decide()

    def _decide(self) -> None:
        if self.best is not None and self.is_feasible:
            self.stop = self._reason_to_stop(self.best)
        elif self.bound == math.inf:
            self.stop = Stop.PROVED

    def is_matched_by(self, candidate: Candidate) -> bool:
        return not is_clear_gain(self.rank, candidate.rank(self.tolerance), self.notable)

    def note_restart(self, result: Candidate) -> None:
        """Count an independent restart, if it has ended at the best point."""
        self.agreements += self.is_matched_by(result)

    def offer(self, candidate: Candidate, found_by: str, is_optimum: bool = False, evaluations_ago: int = 0) -> None:
        """Take the candidate if it is better than the best point, and pool it if it is a feasible optimum."""
        rank = candidate.rank(self.tolerance)
        if self.best is None or rank < self.rank:
            self.take(candidate, found_by, evaluations_ago)
        if rank[0] == 0 and (is_optimum or candidate.converged):
            self._admit(candidate)

    def take(self, candidate: Candidate, found_by: str, evaluations_ago: int = 0) -> None:
        """Make ``candidate`` the best point."""
        rank, budget = candidate.rank(self.tolerance), self._budget
        if rank < self.rank:
            evaluations = budget.evaluations - evaluations_ago
            objective = candidate.objective / self._factors.objective
            self.history.append(Improvement(evaluations, budget.elapsed(), objective, candidate.violation, found_by))
            self._listener(self.history[-1], candidate.point / self._factors.variables)
        if self.best is not None and self.is_feasible:
            self.fallbacks.append(self.best)
            if len(self.fallbacks) > _MOST_FALLBACKS:  # the first stays, and the older ones thin out
                del self.fallbacks[1 : _MOST_FALLBACKS // 2 : 2]
        self.best, self.rank = candidate, rank
        if is_clear_gain(rank, self._rank_at_gain, self.notable):
            self.gains += 1
            self.agreements = 0
            self.work_at_gain, self._rank_at_gain, self.gainer = budget.work, rank, current_task()
        if rank[0] == 0 and rank[1] < closing_bound(self.bound, USUAL_GAP):
            self.bound = -math.inf  # the point refutes it, by leaning on the tolerance
        self._decide()

    def adopt(self, points: list[Candidate], history: list[Improvement]) -> None:
        """Go on from the points of an earlier run, best first, and from its history."""
        self.rank, self.history = points[0].rank(self.tolerance), history
        self.take(points[0], "")
        self.pool = sorted(points[not points[0].converged :], key=lambda member: member.objective)

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.stop = None
        self._decide()  # the target may be new

    def _reason_to_stop(self, feasible: Candidate) -> Stop | None:
        problem, point = self._problem, feasible.point
        if feasible.objective <= self.target:
            return Stop.TARGET
        if not problem.has_objective:
            return Stop.FINISHED
        if self.is_proved and self.stops_at_a_proof:
            return Stop.PROVED
        if feasible.objective < -_ENDLESS:
            is_open = np.isinf(np.where(point > 0, problem.upper, problem.lower))
            if (is_open & (np.abs(point) > _ENDLESS)).any():
                return Stop.DIVERGED
        return None

    def optima(self) -> list[Candidate]:
        """The best point, then the other optima."""
        best = self.best
        if best is None:
            return []
        if self.is_feasible and not best.converged:
            # A point that beats a converged one only by that solve's accuracy does not take its standing.
            ceiling = best.objective + self.notable * margin(best.objective)
            ceiling = min(ceiling, self.target) if self.stop is Stop.TARGET else ceiling
            best = next((each for each in self.pool if each.converged and each.objective <= ceiling), best)
        others = [
            other for other in self.pool if other.objective >= best.objective and not self._is_same_optimum(best, other)
        ]
        return [best, *others][: self._pool_size]

    def _admit(self, candidate: Candidate) -> None:
        pool = self.pool
        if len(pool) == self._pool_size and not self._outranks(candidate, pool[-1], margin(candidate.objective)):
            return
        twins = [other for other in pool if self._is_same_optimum(candidate, other)]
        if all(self._outranks(candidate, twin) for twin in twins):
            pool[:] = [other for other in pool if other not in twins]
            bisect.insort(pool, candidate, key=lambda member: member.objective)
            del pool[self._pool_size :]

    def _outranks(self, new: Candidate, old: Candidate, lead: float = 0.0) -> bool:
        """Whether the new point is the better. Of two with nearly the same objective, a converged one is."""
        if new.converged != old.converged:
            lead = (-1 if new.converged else 1) * self.notable * margin(old.objective)
        return new.objective < old.objective - lead

    def _is_same_optimum(self, first: Candidate, second: Candidate) -> bool:
        """Whether the two are near each other, or lie on one flat floor."""
        gap = abs(first.objective - second.objective)
        if first.converged and second.converged and gap > _DISTINCT_OPTIMA * margin(first.objective):
            return False
        distances = np.abs(first.point - second.point)
        if distances[self._problem.integer].any():
            return False
        if (distances <= _SAME_POINT * (np.abs(first.point) + self._widths)).all():
            return True
        if self.evaluate is None or self._budget.evaluations_left() < 2:
            return bool((distances <= _NEAR_POINT * (np.abs(first.point) + self._widths)).all())
        middle = self.evaluate(0.5 * (first.point + second.point))
        highest = max(first.objective, second.objective)
        return middle.violation <= _FLOOR_TOLERANCES * self.tolerance and middle.objective <= highest + margin(highest)
