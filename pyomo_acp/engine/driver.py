"""From a problem to its best points."""

import collections
import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.engine.finish import finish
from pyomo_acp.engine.neighbourhoods import SingleMoves, Subtrees, WholeTree
from pyomo_acp.engine.record import Result
from pyomo_acp.engine.run import Run
from pyomo_acp.engine.schedule import Schedule, Share
from pyomo_acp.engine.searches import MethodSearch, PlainSearch, PolishedSearch
from pyomo_acp.engine.stall import StallRule
from pyomo_acp.engine.tree import BranchingCosts
from pyomo_acp.polish.local import CAUTIOUS
from pyomo_acp.problem.budget import OutOfBudget, Stop
from pyomo_acp.search.method import Method

_FINAL_EVALUATIONS = 200


class Modes(NamedTuple):
    """A method's settings for plain trials and for polished ones."""

    plain: Method
    polished: Method


def _shares(run: Run, methods: Sequence[Modes], stall: StallRule) -> list[Share]:
    problem, ranges, count = run.problem, run.propagator.variables, len(methods)
    has_reals = bool((~problem.integer & (ranges.lower < ranges.upper)).any())
    has_rows = problem.n_rows > 0
    needs_polish = run.options.polish and has_reals and has_rows
    shares = [
        Share(
            PlainSearch(run, modes.plain, stall),
            (0.2 if needs_polish else 1.0) / count,
            is_priced=needs_polish,
        )
        for modes in (methods if len(run.reduced) else ())
    ]
    if not run.options.polish and shares:
        return shares
    if has_reals or has_rows:
        weight = 1.0 if has_reals else 0.4
        shares += [Share(PolishedSearch(run, modes.polished, stall), weight / count) for modes in methods]
    if len(run.polisher.integers) and (has_reals or has_rows):
        costs = BranchingCosts(problem.n_variables)
        shares += [Share(Subtrees(run, costs), 0.6), Share(SingleMoves(run), 0.4)]
        shares += [Share(WholeTree(run, costs), 0.5)] if count > 1 else []
    return shares


def _search(run: Run, methods: Sequence[Modes], shares: list[Share]) -> Stop:
    """``shares`` is filled in, so that the caller has it however this ends."""
    record, ranges = run.record, run.propagator.variables
    if (ranges.lower == ranges.upper).all() or not (len(run.reduced) or run.options.polish):
        record.offer(run.reduced.evaluate(run.reduced.reduction.inputs(run.start)), "reduction")
        return record.verdict or Stop.FINISHED
    has_start = not np.isnan(run.problem.start[run.polisher.integers]).any()
    if run.options.polish and has_start and record.verdict is None and not run.problem.integer.all():
        # First what a local solver would do, so that the answer is never worse than that.
        with (
            run.budget.holding_back(0.5 * min(run.budget.seconds_left(), 1e9)),
            contextlib.suppress(OutOfBudget),
        ):
            run.polisher.polish(run.start, "local solve", tuning=CAUTIOUS)
    stall = StallRule(run)
    shares += _shares(run, methods, stall)
    schedule = Schedule(run, shares)
    while not (stop := record.verdict or run.budget.exhausted()):
        if stall.is_met():
            return Stop.STALLED
        schedule.step()
    return stop


def solve_globally(run: Run, methods: Sequence[Modes], wants_multipliers: bool) -> Result:
    budget, record, options = run.budget, run.record, run.options
    ceiling = record.target if record.target > -math.inf else math.inf
    shares: list[Share] = []
    # Without the polish, a start that the user did not give is no candidate: the method runs as published.
    if options.polish or not np.isnan(run.problem.start).all() or not run.problem.n_variables:
        start = run.local.evaluate(run.start)
        record.offer(start, "start")
        ceiling = start.objective if record.is_feasible else math.inf
    seconds = min(0.1 * budget.time_limit, 0.05 + 10 * budget.elapsed()) if options.polish else 0.0
    evaluations = min(budget.evaluations_left() // 5, _FINAL_EVALUATIONS) if options.polish else 0
    with budget.holding_back(seconds, evaluations):
        try:
            stop = _search(run, methods, shares) if run.problem.n_variables else Stop.FINISHED
        except OutOfBudget:
            stop = record.verdict or budget.exhausted() or Stop.TIME
    if stop is Stop.TARGET:
        ceiling = min(ceiling, record.target)
    if options.polish and run.problem.n_variables and not budget.exhausted():
        with contextlib.suppress(OutOfBudget):
            finish(run, ceiling, wants_multipliers)
    if record.best is None and budget.evaluations_left():
        record.offer(run.local.evaluate(run.start), "start")
    counts: collections.Counter[tuple[str, ...]] = collections.Counter()
    for share in shares:
        counts[share.search.source, "evaluations"] += share.evaluations
        if isinstance(share.search, MethodSearch):
            counts.update(
                {(share.search.source, *key): count for key, count in share.search.counts().items()}
            )
    stop = (
        Stop.INTERRUPTED
        if budget.interrupted
        else record.verdict
        if record.verdict is Stop.DIVERGED
        else stop
    )
    return Result(record.optima(), stop, record.history, run.local.solves, dict(counts))
