"""A search from beginning to end: the first solves, the heuristics until the stop rule is met, and the last polish."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.engine.chains import Chains
from pyomo_acp.engine.finish import finish
from pyomo_acp.engine.first_solves import FirstSolves
from pyomo_acp.engine.linear import FOUND_BY, LinearSearch, program_of
from pyomo_acp.engine.presets import Preset
from pyomo_acp.engine.proof import needs_scip, prove_with_scip, rule_out_divergence
from pyomo_acp.engine.schedule import Schedule
from pyomo_acp.engine.stage import Stage
from pyomo_acp.engine.stop_rule import StopRule, is_large_and_square
from pyomo_acp.heuristics.context import Context
from pyomo_acp.presolve.step import Presolved
from pyomo_acp.problem.outcome import Contribution
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.budget import OutOfBudget, Stop
from pyomo_acp.runtime.jit import stop_interpreting

_PATIENCE_FOR_A_PROOF = 100.0  # where a gap is wanted and only outer approximation can close it
_SHARE_FOR_SCIP = 0.75  # of a time limit, where a gap is wanted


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
        self.contributions: list[Contribution] = []  # beside the schedule's

    def run(self, warm_starts: WarmStarts, earlier: Sequence[Candidate] = ()) -> Stop:
        kind, incumbent, budget = self._context.kind, self._context.incumbent, self._context.budget
        stop = Stop.FINISHED
        try:
            self.first_solves.offer_the_start()
            if ended := self._solve_if_linear():
                return ended
            if not self._stage.has_progress:
                self.first_solves.solve_as_ipopt_would(before_simulation=warm_starts.find is not None)
                self.first_solves.prove_if_convex()
            self.first_solves.solve_from_earlier([self._scaled.presolved_point(each.point) for each in earlier])
            if warm_starts.find is not None:
                is_solved = self._context.problem.is_square and bool(incumbent.pool)
                warm_starts = warm_starts.find(is_solved or incumbent.stop is not None)
            if self._context.problem.n_variables:
                stop = self._search_within_reserves(warm_starts)
                stop = self._finish(stop)
            if incumbent.best is None:
                incumbent.offer(kind.local.evaluate(kind.start), "start")
        except OutOfBudget:
            stop = stop if incumbent.best else budget.limit_met()
        with contextlib.suppress(OutOfBudget):
            kind.final_check()
        if not (incumbent.is_feasible or kind.is_repeatable):  # the check on fresh seeds may have been cut short
            stop = budget.exhausted() or stop
        return stop

    def _solve_if_linear(self) -> Stop | None:
        """Returns why HiGHS has ended the run, if it has."""
        context = self._context
        is_open = context.incumbent.stop is not Stop.FINISHED and not self._stage.has_progress
        is_plain = context.options.polish and context.options.stages is None and context.options.profile is None
        if not (context.kind.has_bounds and is_plain and context.problem.n_variables and is_open):
            return None
        program = program_of(context.problem)
        if program is None or (program.has_integers and self._preset.wants_alternatives):
            return None
        linear, stage = (
            LinearSearch(context, program),
            dataclasses.replace(self._stage, name=f"{self._stage.name}/HiGHS"),
        )
        parts = linear, context, context.budget
        if stage.has_progress:
            stage.resume(*parts)
        work, gains = context.budget.work, context.incumbent.gains
        try:
            return linear.run(lambda: stage.rest(*parts))
        except OutOfBudget:
            return context.budget.exhausted() or Stop.EVALUATIONS
        finally:
            self.contributions.append(
                Contribution(FOUND_BY, context.budget.work - work, context.incumbent.gains - gains)
            )

    def _finish(self, stop: Stop) -> Stop:
        """Make the last polish. Returns why the run has ended, which that may change."""
        context, incumbent = self._context, self._context.incumbent
        if context.options.polish and not context.budget.exhausted() and context.kind.may_polish_after(stop):
            ceiling = min(self.first_solves.ceiling, incumbent.target if stop is Stop.TARGET else math.inf)
            finish(context, ceiling, self._preset.wants_multipliers)
        if incumbent.stop is Stop.DIVERGED and context.kind.has_bounds:
            rule_out_divergence(context)
        has_ended_by_itself = incumbent.stop is Stop.PROVED or stop in (Stop.STALLED, Stop.FINISHED)
        return Stop.PROVED if incumbent.is_proved and has_ended_by_itself else stop

    def _search_within_reserves(self, warm_starts: WarmStarts) -> Stop:
        context, incumbent, budget = self._context, self._context.incumbent, self._context.budget
        if incumbent.stop is not None and self.first_solves.has_run_ipopt:
            return incumbent.stop
        if is_large_and_square(context) and not (warm_starts.points or self._preset.wants_alternatives):
            return Stop.STALLED
        with budget.holding_back(*context.kind.reserves()):
            for_scip = budget.share_of_seconds(_SHARE_FOR_SCIP) if needs_scip(context) else 0.0
            try:
                with budget.holding_back(for_scip):
                    stop = self._search(warm_starts)
            except OutOfBudget:
                stop = incumbent.stop or budget.limit_met()
            if not for_scip or incumbent.stop or incumbent.is_proved or budget.exhausted():
                return stop
            try:
                return prove_with_scip(context)
            except OutOfBudget:
                return incumbent.stop or budget.limit_met()

    def _search(self, warm_starts: WarmStarts) -> Stop:
        stop_interpreting()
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
        patience = warm_starts.patience * context.options.patience
        if context.options.gap is not None and context.kind.has_bounds and not needs_scip(context):
            patience *= _PATIENCE_FOR_A_PROOF if context.options.polish and context.linear.is_convex else 1.0
        stop_rule = StopRule(context, patience, self._preset.waits_for_target)
        chains = Chains(context, self.schedule, stop_rule, first_step)
        return chains.search(lambda is_last: stage.rest(*parts, at_once=is_last))
