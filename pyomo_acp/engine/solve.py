"""From a problem to its best points."""

import collections
import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.engine.chains import Chains
from pyomo_acp.engine.finish import check_calls, finish
from pyomo_acp.engine.first_solves import (
    follow_lead,
    goes_ahead_of_ipopt,
    offer_the_start,
    solve_as_ipopt_would,
    solve_from,
)
from pyomo_acp.engine.schedule import Schedule, Share
from pyomo_acp.engine.stage import Stage
from pyomo_acp.engine.stop_rule import StopRule
from pyomo_acp.heuristics.context import Run
from pyomo_acp.heuristics.lns import SingleMoves, Subtrees, WholeTree
from pyomo_acp.heuristics.multistart import MethodSearch, PlainSearch, PolishedSearch
from pyomo_acp.heuristics.surrogate_branching import GuidedMoves
from pyomo_acp.heuristics.tree import Pseudocosts
from pyomo_acp.methods.method import Method
from pyomo_acp.problem.incumbent import Outcome
from pyomo_acp.runtime.budget import OutOfBudget, Stop
from pyomo_acp.subsolvers.local_solver import CAUTIOUS

_FINAL_EVALUATIONS = 200
_LIMITS = (Stop.TIME, Stop.EVALUATIONS)
UNSAVED = Stage()


class Modes(NamedTuple):
    """A method's settings for plain trials and for polished ones."""

    plain: Method
    polished: Method


def _shares(run: Run, methods: Sequence[Modes], stall: StopRule) -> list[Share]:
    problem, count = run.problem, len(methods)
    has_reals, has_rows = run.polisher.has_reals(run.propagator.variables), problem.n_rows > 0
    needs_polish = run.options.polish and has_reals and has_rows and not run.is_simulated
    shares = [
        Share(PlainSearch(run, modes.plain, stall), (0.2 if needs_polish else 1.0) / count, is_priced=needs_polish)
        for modes in (methods if len(run.reduced) else ())
    ]
    if not run.options.polish and shares:
        return shares
    if has_reals or has_rows:
        weight = 1.0 if has_reals else 0.4
        shares += [Share(PolishedSearch(run, modes.polished, stall), weight / count) for modes in methods]
    if len(run.polisher.integers) and (has_reals or has_rows):
        shares.append(Share(SingleMoves(run), 1.5 if problem.has_black_boxes else 0.4))
        if run.can_relax:
            costs = Pseudocosts(problem.n_variables)
            shares.append(Share(Subtrees(run, costs), 0.6))
            shares += [Share(WholeTree(run, costs), 0.5)] if count > 1 else []
    if problem.has_black_boxes and len(run.polisher.integers) and run.options.polish:
        shares.insert(0, Share(GuidedMoves(run), 1000.0))  # it spends few calls, and is idle when it has no lead
    return shares


def _first_solves(run: Run, leads: Sequence[np.ndarray], can_overlap: bool) -> Callable[[], None] | None:
    """With ``can_overlap``, the solve from the start is returned and not run."""
    problem, record = run.problem, run.record
    for lead in leads:
        if record.verdict is None:
            follow_lead(run, lead)
    has_start = problem.has_black_boxes or not np.isnan(problem.start[run.polisher.integers]).any()
    if not (run.options.polish and has_start and record.verdict is None and not problem.integer.all()):
        return None

    def solve_from_the_start() -> None:
        """What a local solver would do, so that the answer is never worse than that."""
        if not run.has_solved_the_start:
            solve_from(run, run.start, "local solve", CAUTIOUS)
        elif not goes_ahead_of_ipopt(run):  # our method starts more cautiously, and may end elsewhere
            run.polisher.polish(run.start, "local solve", tuning=CAUTIOUS)

    if can_overlap:
        return solve_from_the_start
    with run.budget.holding_back(0.5 * min(run.budget.seconds_left(), 1e9)), contextlib.suppress(OutOfBudget):
        solve_from_the_start()
    return None


def _search(
    run: Run, methods: Sequence[Modes], shares: list[Share], leads: Sequence[np.ndarray], bookmark: Stage
) -> Stop:
    """``shares`` is filled in, so that the caller has it however this ends."""
    problem, record, ranges, count = run.problem, run.record, run.propagator.variables, run.options.chains
    if (ranges.lower == ranges.upper)[~problem.is_result].all() or not (len(run.reduced) or run.options.polish):
        record.offer(run.reduced.evaluate(run.reduced.reduction.inputs(run.start)), "reduction")
        return record.verdict or Stop.FINISHED
    can_overlap = problem.has_black_boxes and (count or 1) > 1
    first_step = None if bookmark.has_progress else _first_solves(run, leads, can_overlap)
    stall = StopRule(run)
    shares += _shares(run, methods, stall)
    schedule = Schedule(run, shares)
    if bookmark.has_progress:
        bookmark.resume(schedule, stall, run)
    chains = Chains(run, schedule, stall, count, first_step)
    return chains.search(lambda is_last: bookmark.rest(schedule, stall, run, at_once=is_last))


def _reserves(run: Run) -> tuple[float, int]:
    """The seconds and evaluations to keep for the last polish and checks."""
    budget = run.budget
    if run.is_noisy:
        return 0.3 * min(budget.time_limit, 1e9), int(min(0.4 * budget.evaluations_left(), 5 * _FINAL_EVALUATIONS))
    if not run.options.polish:
        return 0.0, 0
    evaluations = 0 if run.problem.has_black_boxes else min(budget.evaluations_left() // 5, _FINAL_EVALUATIONS)
    return min(0.1 * budget.time_limit, (0.3 if run.is_simulated else 0.05) + 10 * budget.elapsed()), evaluations


def _counts(run: Run, shares: list[Share]) -> dict[tuple[str, ...], int]:
    counts: collections.Counter[tuple[str, ...]] = collections.Counter()
    for share in shares:
        counts[share.search.source, "evaluations"] += share.evaluations
        if isinstance(share.search, MethodSearch):
            counts.update({(share.search.source, *key): count for key, count in share.search.counts().items()})
    return dict(counts)


def solve_globally(
    run: Run,
    methods: Sequence[Modes],
    wants_multipliers: bool,
    leads: Sequence[np.ndarray] = (),
    bookmark: Stage = UNSAVED,
) -> Outcome:
    """``leads`` are promising points, which are polished first."""
    budget, record, options, problem = run.budget, run.record, run.options, run.problem
    ceiling, stop = math.inf, Stop.FINISHED
    shares: list[Share] = []
    bookmark.follow(run)
    try:
        start = offer_the_start(run)
        if start is not None and start.violation <= record.tolerance:
            ceiling = start.objective
        if not bookmark.has_progress:
            solve_as_ipopt_would(run)
        with budget.holding_back(*_reserves(run)):
            try:
                if problem.n_variables:
                    is_settled = record.verdict is not None and run.has_solved_the_start
                    stop = (is_settled and record.verdict) or _search(run, methods, shares, leads, bookmark)
            except OutOfBudget:
                stop = record.verdict or budget.exhausted() or Stop.TIME
        if options.polish and problem.n_variables and not (budget.exhausted() or (run.is_noisy and stop in _LIMITS)):
            finish(run, min(ceiling, record.target) if stop is Stop.TARGET else ceiling, wants_multipliers)
        if record.best is None:
            record.offer(run.local.evaluate(run.start), "start")
    except OutOfBudget:
        stop = stop if record.best else budget.exhausted() or Stop.TIME
    check_calls(run)
    if not record.is_feasible and run.is_noisy:  # the check on fresh seeds may have been cut short
        stop = budget.exhausted() or stop
    bookmark.conclude(run)
    if budget.interrupted or record.verdict is Stop.DIVERGED:
        stop = Stop.INTERRUPTED if budget.interrupted else Stop.DIVERGED
    return record.result(stop, run.local.solves + run.has_solved_the_start, _counts(run, shares))
