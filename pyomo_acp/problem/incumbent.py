"""What a run has found: the best point, how it improved, and the other optima."""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.presolve.scaling import Scaled
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.budget import Budget, Stop
from pyomo_acp.runtime.interleaving import Task, current_task
from pyomo_acp.runtime.resumable import Resumable

_SAME_OBJECTIVE = 1e-6
# In margins. A smaller gain is no reason to search for longer.
_NOTABLE = 10.0
_NOTABLE_WITH_CALLS = 30.0  # their local solves are less exact
_SAME_POINT = 1e-3
_ENDLESS = 1e14
_MOST_FALLBACKS = 24


class Improvement(NamedTuple):
    """A new best point."""

    evaluations: int
    seconds: float
    objective: float
    violation: float
    found_by: str


Listener = Callable[[Improvement, np.ndarray], None]  # is given the point too


class Outcome(NamedTuple):
    optima: list[Candidate]  # best first
    stop: Stop
    history: list[Improvement]
    local_solves: int
    counts: dict[tuple[str, ...], int]
    local_status: str = ""  # Ipopt's word, where the run was a single local solve
    fallbacks: Sequence[Candidate] = ()  # earlier feasible points, best first, in case no optimum passes the check


def differ(first: tuple[float, float], second: tuple[float, float], margins: float) -> bool:
    """For two ranks."""
    return is_clear_gain(first, second, margins) or is_clear_gain(second, first, margins)


def margin(objective: float) -> float:
    """Objectives nearer than this differ only by the accuracy of a local solve."""
    return _SAME_OBJECTIVE * (min(abs(objective), 1e300) + 1e-3)


def is_clear_gain(new: tuple[float, float], old: tuple[float, float], margins: float = 1.0) -> bool:
    """For two ranks."""
    if new[0] or old[0]:
        return new[0] < 0.99 * old[0]
    return new[1] < old[1] - margins * margin(old[1])


class Incumbent(Resumable):
    """Its candidates are those of the scaled problem. Its history, and the target that it is given, are not scaled."""

    SAVED = ("best", "rank", "history", "pool", "fallbacks", "gains", "work_at_gain", "_rank_at_gain")

    def __init__(
        self,
        scaled: Scaled,
        budget: Budget,
        tolerance: float,
        pool_size: int,
        target: float,
        evaluate: Callable[[np.ndarray], Candidate] | None,
        listener: Listener,
    ) -> None:
        problem, self._scaled = scaled.problem, scaled
        self._problem, self._budget, self._pool_size = problem, budget, pool_size
        self._evaluate, self._listener = evaluate, listener
        self._widths = np.minimum(problem.upper - problem.lower, 1.0)
        self.notable = _NOTABLE_WITH_CALLS if problem.calls else _NOTABLE
        self.tolerance, self.target = tolerance, target * scaled.factors.objective
        self.best: Candidate | None = None
        self.rank = (math.inf, math.inf)
        self.history: list[Improvement] = []
        self.pool: list[Candidate] = []
        self.fallbacks: list[Candidate] = []  # some of the feasible points that were once the best, oldest first
        self.verdict: Stop | None = None
        self.gains = 0  # notable ones
        self.work_at_gain = 0.0
        self.gainer: Task | None = None  # the chain that made the last of those
        self._rank_at_gain = self.rank

    @property
    def is_feasible(self) -> bool:
        return self.rank[0] == 0

    @property
    def cutoff(self) -> float:
        """The objective under which a feasible point is a clear gain."""
        return self.rank[1] - margin(self.rank[1]) if self.is_feasible else math.inf

    def is_matched_by(self, candidate: Candidate) -> bool:
        return not is_clear_gain(self.rank, candidate.rank(self.tolerance), self.notable)

    def offer(self, candidate: Candidate, source: str, is_optimum: bool = False, evaluations_ago: int = 0) -> None:
        rank = candidate.rank(self.tolerance)
        if self.best is None or rank < self.rank:
            self.take(candidate, source, evaluations_ago)
        if rank[0] == 0 and (is_optimum or candidate.converged):
            self._admit(candidate)

    def take(self, candidate: Candidate, source: str, evaluations_ago: int = 0) -> None:
        """Make ``candidate`` the best point."""
        rank, budget = candidate.rank(self.tolerance), self._budget
        if rank < self.rank:
            evaluations, (objective_factor, factors, _) = budget.evaluations - evaluations_ago, self._scaled.factors
            objective = candidate.objective / objective_factor
            self.history.append(Improvement(evaluations, budget.elapsed(), objective, candidate.violation, source))
            self._listener(self.history[-1], candidate.point / factors)
        if self.best is not None and self.is_feasible:
            self.fallbacks.append(self.best)
            if len(self.fallbacks) > _MOST_FALLBACKS:  # the first stays, and the older ones thin out
                del self.fallbacks[1 : _MOST_FALLBACKS // 2 : 2]
        self.best, self.rank = candidate, rank
        if is_clear_gain(rank, self._rank_at_gain, self.notable):
            self.gains, self.work_at_gain, self._rank_at_gain = self.gains + 1, budget.work, rank
            self.gainer = current_task()
        if rank[0] == 0:
            self.verdict = self._verdict(candidate)

    def adopt(self, points: list[Candidate], history: list[Improvement]) -> None:
        """Those of an earlier run, best first."""
        self.rank, self.history = points[0].rank(self.tolerance), history
        self.take(points[0], "")
        self.pool = sorted(points[not points[0].converged :], key=lambda member: member.objective)

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.verdict = self._verdict(self.best) if self.best and self.is_feasible else None  # the target may be new

    def _verdict(self, feasible: Candidate) -> Stop | None:
        problem, point = self._problem, feasible.point
        if feasible.objective <= self.target:
            return Stop.TARGET
        if not problem.has_objective:
            return Stop.FINISHED
        if feasible.objective < -_ENDLESS:
            is_open = np.isinf(np.where(point > 0, problem.upper, problem.lower))
            if (is_open & (np.abs(point) > _ENDLESS)).any():
                return Stop.DIVERGED
        return None

    def result(self, stop: Stop, solves: int, counts: dict[tuple[str, ...], int], status: str = "") -> Outcome:
        """What was found, in the original units."""
        optima, fallbacks = (list(map(self._scaled.original, part)) for part in (self._optima(), self.fallbacks[::-1]))
        return Outcome(optima, stop, self.history, solves, counts, status, fallbacks)

    def _optima(self) -> list[Candidate]:
        """The best point, then the other optima."""
        best = self.best
        if best is None:
            return []
        if self.is_feasible and not best.converged:
            # A point that beats a converged one only by that solve's accuracy does not take its standing.
            ceiling = best.objective + self.notable * margin(best.objective)
            ceiling = min(ceiling, self.target) if self.verdict is Stop.TARGET else ceiling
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
        """Of two points with nearly the same objective, a converged one is the better."""
        if new.converged != old.converged:
            lead = (-1 if new.converged else 1) * self.notable * margin(old.objective)
        return new.objective < old.objective - lead

    def _is_same_optimum(self, first: Candidate, second: Candidate) -> bool:
        """Whether the two are near each other, or lie on one flat floor."""
        gap = abs(first.objective - second.objective)
        if first.converged and second.converged and gap > 100 * margin(first.objective):
            return False
        distances = np.abs(first.point - second.point)
        if distances[self._problem.integer].any():
            return False
        if (distances <= _SAME_POINT * (np.abs(first.point) + self._widths)).all():
            return True
        if self._evaluate is None or self._budget.evaluations_left() < 2:
            return bool((distances <= 30 * _SAME_POINT * (np.abs(first.point) + self._widths)).all())
        middle = self._evaluate(0.5 * (first.point + second.point))
        highest = max(first.objective, second.objective)
        return middle.violation <= 100 * self.tolerance and middle.objective <= highest + margin(highest)
