"""Share the work among the heuristics, by their weights and by what has paid on this problem."""

import collections
import math
from collections.abc import Mapping
from dataclasses import dataclass

from pyomo_acp.engine.presets import Weights
from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.problem.outcome import Contribution
from pyomo_acp.runtime.interleaving import current_task
from pyomo_acp.runtime.resumable import Resumable

_MEMORY = 0.7  # of the credit, what is left after each gain
_REWARD = 3.0  # full credit adds this many times the weight
_PAYING_GAIN = 1e-4  # of the objective; a smaller gain earns no credit
_WORK_PER_STEP = 10_000.0
# A plain evaluation is far quicker than one inside a local solve, but it counts the same. So at first,
# and wherever evaluations are limited, it is priced like one: in nanoseconds, and for this many.
_EVALUATION_PRICE = 6000.0
_PRICED_EVALUATIONS = 10_000


@dataclass
class Share(Resumable):
    """A heuristic's account."""

    SAVED = ("heuristic", "clock", "credit", "evaluations", "work", "finds")

    heuristic: Heuristic
    weight: float
    clock: float = 0.0  # its work over its weight
    credit: float = 0.0  # for recent gains, between 0 and 1
    evaluations: int = 0
    work: float = 0.0
    finds: int = 0
    is_busy: bool = False


class Schedule(Resumable):
    """The heuristic that is furthest behind its share goes next."""

    SAVED = ("shares",)

    def __init__(self, context: Context) -> None:
        self._context = context
        self.shares: list[Share] = []

    def add(self, heuristics: Mapping[type[Heuristic], Weights]) -> None:
        """Give a share to each of the heuristics that applies to the problem."""
        weighted = []
        for heuristic, weights in heuristics.items():
            weight = getattr(weights, self._context.kind.name)
            instances = heuristic.instances(self._context) if weight and heuristic.applies(self._context) else []
            weighted += [(each, weight * each.effort / len(instances)) for each in instances]
        # Only now, since what a first step costs can depend on which other heuristics take part.
        self.shares += [Share(each, weight, clock=each.first_work / weight) for each, weight in weighted]

    def step(self) -> None:
        budget, incumbent = self._context.budget, self._context.incumbent
        free = (share for share in self.shares if not (share.is_busy or share.heuristic.is_idle))
        share = min(free, key=lambda share: share.clock)
        evaluations, work, clock = budget.own_evaluations, budget.own_work, share.clock
        gains, was_feasible, objective = incumbent.gains, incumbent.is_feasible, incumbent.rank[1]
        share.is_busy = not share.heuristic.can_overlap
        try:
            share.heuristic.step()
        finally:
            share.is_busy = False
            has_found = incumbent.gains > gains and incumbent.gainer is current_task()
            share.finds += has_found
            share.work += budget.own_work - work
        price = self._charge(share, budget.own_evaluations - evaluations, budget.own_work - work + _WORK_PER_STEP)
        for other in self.shares:
            other.clock = max(other.clock, clock)  # an idle heuristic saves nothing up
        has_paid = not was_feasible or incumbent.rank[1] < objective - _PAYING_GAIN * abs(objective)
        if has_found and incumbent.is_feasible and has_paid:
            for other in self.shares:
                other.credit *= _MEMORY
            share.credit += 1.0 - _MEMORY
        share.clock += price / (share.weight * share.heuristic.promise * (1.0 + _REWARD * share.credit))

    def _charge(self, share: Share, evaluations: int, work: float) -> float:
        """Count a step. Returns its price, in work."""
        budget = self._context.budget
        budget.spend(_WORK_PER_STEP)
        share.evaluations += evaluations
        if not share.heuristic.is_priced:
            return work
        discount = 1.0 if budget.max_evals < math.inf else 1.0 + (share.evaluations / _PRICED_EVALUATIONS) ** 2
        return max(work, evaluations * _EVALUATION_PRICE / discount)

    def contributions(self) -> list[Contribution]:
        return [Contribution(share.heuristic.name, share.work, share.finds) for share in self.shares]

    def counts(self) -> dict[tuple[str, ...], int]:
        """The heuristics' figures, added up by the name under which they find points."""
        counts: collections.Counter[tuple[str, ...]] = collections.Counter()
        for share in self.shares:
            own = {("evaluations",): share.evaluations, **share.heuristic.counts()}
            counts.update({(share.heuristic.found_by, *key): count for key, count in own.items()})
        return dict(counts)
