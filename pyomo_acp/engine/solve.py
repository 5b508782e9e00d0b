"""The engine's one entry: from a problem to its outcome. It keeps no state, so a solve can call a solve."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_acp.engine.compiling import compiling_ahead
from pyomo_acp.engine.presets import Preset
from pyomo_acp.engine.search import Search, WarmStarts
from pyomo_acp.engine.single import SingleSolve
from pyomo_acp.engine.stage import Stage
from pyomo_acp.heuristics.context import Context
from pyomo_acp.kinds.choice import kind_of
from pyomo_acp.kinds.kind import failures_of
from pyomo_acp.presolve.scaling import Scaled, scale
from pyomo_acp.problem.incumbent import Incumbent, Listener
from pyomo_acp.problem.outcome import Contribution, Outcome
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.runtime.budget import Budget, Stop
from pyomo_acp.runtime.dispatch import Dispatcher


@dataclasses.dataclass(frozen=True)
class Environment:
    """What surrounds a solve. By default it runs here, silently, and is not saved."""

    dispatcher: Dispatcher | None = None  # with its workers; it must draw on the solve's budget
    listener: Listener = lambda improvement, point: None
    warm_starts: WarmStarts = WarmStarts()  # noqa: RUF009
    stage: Stage = Stage()  # noqa: RUF009
    is_subproblem: bool = False
    earlier: Sequence[Candidate] = ()  # the optima of the model's last solve, to start from
    on_bound: Callable[[float], None] = lambda bound: None


def solve(problem: Problem, preset: Preset, budget: Budget, environment: Environment = Environment()) -> Outcome:
    """Search for the problem's best points with the preset's heuristics, until the budget or the stop rule ends it."""
    scaled, work = scale(problem, preset.options.feas_tol, may_keep=bool(environment.earlier)), budget.work
    context = context_for(scaled, preset, environment.dispatcher or Dispatcher(budget), environment)
    if not preset.heuristics:
        single = SingleSolve(context, scaled, environment.earlier)
        return _outcome(context, scaled, single.run())._replace(local_solves=single.solves, local_status=single.status)
    search = Search(context, preset, scaled, environment.stage)
    with environment.stage.following(context, scaled), contextlib.closing(context.highs), compiling_ahead(context):
        stop = search.run(environment.warm_starts, environment.earlier)
    if budget.interrupted or context.incumbent.stop is Stop.DIVERGED:
        stop = Stop.INTERRUPTED if budget.interrupted else Stop.DIVERGED
    shares = [*search.contributions, *search.schedule.contributions()]
    other_work = budget.work - work - sum(share.work for share in shares)
    other_finds = context.incumbent.gains - sum(share.finds for share in shares)
    return _outcome(context, scaled, stop)._replace(
        contributions=[*shares, Contribution("first and last solves", other_work, other_finds)],
        local_solves=context.kind.local.solves + search.first_solves.has_run_ipopt,
        counts=search.schedule.counts(),
    )


def context_for(
    scaled: Scaled, preset: Preset, dispatcher: Dispatcher, environment: Environment = Environment()
) -> Context:
    """Choose the problem's kind, and put together what its heuristics see."""
    problem, options, kind_class = scaled.problem, preset.options, kind_of(scaled.problem)
    random = np.random.default_rng(options.seed)
    incumbent = Incumbent(problem, options, dispatcher.budget, kind_class.notable_gain, environment.listener)
    kind = kind_class(problem, options, preset.ipopt_options, dispatcher, incumbent, random)
    incumbent.on_bound, incumbent.stops_at_a_proof = environment.on_bound, preset.stops_at_a_proof
    incumbent.evaluate = None if kind.has_costly_points else kind.local.evaluate
    subsolve = None if environment.is_subproblem else functools.partial(_solve_subproblem, preset, dispatcher, random)
    return Context(kind, incumbent, random, preset.methods, subsolve)


def _solve_subproblem(
    preset: Preset, dispatcher: Dispatcher, random: np.random.Generator, problem: Problem, budget: Budget
) -> Outcome:
    preset = dataclasses.replace(preset, wants_multipliers=False)
    preset = preset.with_options(seed=int(random.integers(2**31)), target=None, gap=None, chains=1)
    environment = Environment(Dispatcher(budget, dispatcher.workers, dispatcher.journal), is_subproblem=True)
    return solve(problem, preset, budget, environment)


def _outcome(context: Context, scaled: Scaled, stop: Stop) -> Outcome:
    incumbent = context.incumbent
    failures, first_traceback = failures_of(context.kind.callees)
    return Outcome(
        stop,
        optima=list(map(scaled.original, incumbent.optima())),
        fallbacks=list(map(scaled.original, reversed(incumbent.fallbacks))),
        history=incumbent.history,
        failures=failures,
        first_traceback=first_traceback,
        bound=incumbent.bound / scaled.factors.objective,
    )
