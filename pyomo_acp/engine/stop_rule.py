"""When more search is unlikely to pay. The rule counts work and not seconds, so a seed repeats its run."""

import math

from pyomo_acp.heuristics.context import Run
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.dispatch import WORK_PER_CALL
from pyomo_acp.runtime.resumable import Resumable

# Nanoseconds of work without a gain.
_SHORTEST = 0.2e9
_USUAL = 5e9
_LONGEST = 120e9
_LOCAL_SOLVES = 200
_CALLS_PER_AXIS = 200
_WITH_TARGET = 10.0


class StopRule(Resumable):
    """The more restarts that end at the best point on their own, the shorter the wait for a better one."""

    SAVED = ("_gains", "agreements")

    def __init__(self, run: Run) -> None:
        self._run = run
        options = run.options
        self._patience = options.patience
        if options.target is not None:
            has_limit = min(options.time_limit, options.max_evals) < math.inf
            self._patience *= math.inf if has_limit else _WITH_TARGET
        self._gains = -1
        self.agreements = 0

    def note_restart(self, result: Candidate) -> None:
        self._forget_old_best()
        self.agreements += self._run.record.is_matched_by(result)

    def _forget_old_best(self) -> None:
        if self._gains != self._run.record.gains:
            self._gains, self.agreements = self._run.record.gains, 0

    def _waits(self) -> tuple[float, float]:
        """With every sign that the best point is known, and with none."""
        run = self._run
        if run.problem.has_black_boxes:
            return _SHORTEST, min(_CALLS_PER_AXIS * (2 + len(run.reduced)) * WORK_PER_CALL, _LONGEST)
        # An optimum that one start in thirty finds must not be missed because the others agree.
        solves = _LOCAL_SOLVES * run.local.work / max(run.local.solves, 1)
        return min(max(solves, _SHORTEST), _USUAL), min(max(solves, _USUAL), _LONGEST)

    def is_met(self) -> bool:
        run, record = self._run, self._run.record
        self._forget_old_best()
        shortest, wait = self._waits()
        agreements = self.agreements if record.is_feasible else self.agreements / 4
        wait /= 1 + agreements**2 / 10
        if run.options.polish and record.is_feasible:
            wait /= 1 + (run.polisher.unanimous_starts / 12) ** 4
        wait = max(wait, shortest, min(2 * record.work_at_gain, 4 * wait))
        return run.budget.work - record.work_at_gain > self._patience * wait
