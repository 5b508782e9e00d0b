"""A search from beginning to end: the first solves, the heuristics until the stop rule is met, and the last polish."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.engine.chains import Chains
from pyomo_acp.engine.finish import finish
from pyomo_acp.engine.first_solves import FirstSolves
from pyomo_acp.engine.presets import Preset
from pyomo_acp.engine.schedule import Schedule
from pyomo_acp.engine.stage import Stage
from pyomo_acp.engine.stop_rule import StopRule
from pyomo_acp.heuristics.context import Context
from pyomo_acp.presolve.step import Presolved
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.budget import OutOfBudget, Stop


class WarmStarts(NamedTuple):
    """Points that are nearly optimal and nearly feasible, which are solved from before the heuristics begin."""

    points: Sequence[np.ndarray] = ()
    patience: float = 1.0  # multiplies the option, where these leave little to find
    # For warm starts that take a solve of their own. It is called after Ipopt's, and is told if that ended the search.
    find: Callable[[bool], "WarmStarts"] | None = None


class Search:
    def __init__(self, context: Context, preset: Preset, scaled: Presolved, stage: Stage) -> None:
        self._context, self._preset, self._scaled, self._stage = context, preset, scaled, stage
        self.first_solves, self.schedule = FirstSolves(context), Schedule(context)

    def run(self, warm_starts: WarmStarts, earlier: Sequence[Candidate] = ()) -> Stop:
        kind, incumbent, budget = self._context.kind, self._context.incumbent, self._context.budget
        stop = Stop.FINISHED
        try:
            self.first_solves.offer_the_start()
            if not self._stage.has_progress:
                self.first_solves.solve_as_ipopt_would(before_simulation=warm_starts.find is not None)
            self.first_solves.solve_from_earlier([self._scaled.presolved_point(each.point) for each in earlier])
            if warm_starts.find is not None:
                warm_starts = warm_starts.find(incumbent.stop is not None)
            if self._context.problem.n_variables:
                stop = self._search_within_reserves(warm_starts)
                if self._context.options.polish and not budget.exhausted() and kind.may_polish_after(stop):
                    ceiling = min(self.first_solves.ceiling, incumbent.target if stop is Stop.TARGET else math.inf)
                    finish(self._context, ceiling, self._preset.wants_multipliers)
            if incumbent.best is None:
                incumbent.offer(kind.local.evaluate(kind.start), "start")
        except OutOfBudget:
            stop = stop if incumbent.best else budget.exhausted() or Stop.TIME
        with contextlib.suppress(OutOfBudget):
            kind.final_check()
        if not (incumbent.is_feasible or kind.is_repeatable):  # the check on fresh seeds may have been cut short
            stop = budget.exhausted() or stop
        return stop

    def _search_within_reserves(self, warm_starts: WarmStarts) -> Stop:
        incumbent, budget = self._context.incumbent, self._context.budget
        if incumbent.stop is not None and self.first_solves.has_run_ipopt:
            return incumbent.stop
        with budget.holding_back(*self._context.kind.reserves()):
            try:
                return self._search(warm_starts)
            except OutOfBudget:
                return incumbent.stop or budget.exhausted() or Stop.TIME

    def _search(self, warm_starts: WarmStarts) -> Stop:
        context, stage, ranges = self._context, self._stage, self._context.propagator.variables
        is_fixed = (ranges.lower == ranges.upper)[~context.problem.is_result].all()
        if is_fixed or not (len(context.reduced_space) or context.options.polish):
            space, point = context.reduced_space, np.clip(context.kind.start, ranges.lower, ranges.upper)
            context.incumbent.offer(space.evaluate(space.inputs(point)), "reduction")
            return context.incumbent.stop or Stop.FINISHED
        points = [self._scaled.presolved_point(point) for point in warm_starts.points]
        first_step = None if stage.has_progress else self.first_solves.solve_from_the_starts(points)
        self.schedule.add(self._preset.heuristics)
        parts = self.schedule, self.first_solves, context, context.budget
        if stage.has_progress:
            stage.resume(*parts)
        stop_rule = StopRule(context, warm_starts.patience * context.options.patience, self._preset.waits_for_target)
        chains = Chains(context, self.schedule, stop_rule, first_step)
        return chains.search(lambda is_last: stage.rest(*parts, at_once=is_last))
