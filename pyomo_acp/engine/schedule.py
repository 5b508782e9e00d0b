"""Share the work among the searches, by what has paid on this model."""

import math
from dataclasses import dataclass

from pyomo_acp.heuristics.context import Run
from pyomo_acp.heuristics.multistart import Search
from pyomo_acp.runtime.interleaving import current_task
from pyomo_acp.runtime.resumable import Resumable

_MEMORY = 0.7  # of the credit, what is left after each gain
_REWARD = 3.0
# A plain evaluation is far quicker than one inside a local solve, but it counts the same. So at first,
# and wherever evaluations are limited, it is priced like one: in nanoseconds, and for this many.
_EVALUATION_PRICE = 6000.0
_PRICED_EVALUATIONS = 10_000


@dataclass
class Share(Resumable):
    SAVED = ("search", "clock", "credit", "evaluations")

    search: Search
    weight: float
    is_priced: bool = False
    clock: float = 0.0
    credit: float = 0.0
    evaluations: int = 0
    is_busy: bool = False


class Schedule(Resumable):
    """The search that is furthest behind its share goes next."""

    SAVED = ("shares",)

    def __init__(self, run: Run, shares: list[Share]) -> None:
        self._run, self.shares = run, shares

    def step(self) -> None:
        budget, record = self._run.budget, self._run.record
        free = (share for share in self.shares if not (share.is_busy or share.search.is_idle))
        share = min(free, key=lambda share: share.clock)
        evaluations, work = budget.own_evaluations, budget.own_work
        gains, was_feasible, objective = record.gains, record.is_feasible, record.rank[1]
        clock, share.is_busy = share.clock, not share.search.can_overlap
        try:
            share.search.step()
        finally:
            share.is_busy = False
        evaluations, work = budget.own_evaluations - evaluations, budget.own_work - work + 10_000.0
        budget.spend(10_000.0)
        share.evaluations += evaluations
        if share.is_priced:
            discount = 1.0 if budget.max_evals < math.inf else 1.0 + (share.evaluations / _PRICED_EVALUATIONS) ** 2
            work = max(work, evaluations * _EVALUATION_PRICE / discount)
        for other in self.shares:
            other.clock = max(other.clock, clock)  # an idle search saves nothing up
        has_paid = not was_feasible or record.rank[1] < objective - 1e-4 * abs(objective)
        if record.gains > gains and record.gainer is current_task() and record.is_feasible and has_paid:
            for other in self.shares:
                other.credit *= _MEMORY
            share.credit += 1.0 - _MEMORY
        share.clock += work / (share.weight * (1.0 + _REWARD * share.credit))
