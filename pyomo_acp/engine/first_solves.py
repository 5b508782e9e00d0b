"""What comes before any heuristic: the user's start, the solve that IPOPT would make from it, and warm starts."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.decomposition import Decomposition
from pyomo_acp.heuristics.undercover import Undercover
from pyomo_acp.problem.problem import Problem, Region
from pyomo_acp.runtime.budget import OutOfBudget
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.local_solver import CAUTIOUS, NEARBY, STAY, Tuning
from pyomo_acp.subsolvers.subnlp import LAST_SOLVE

_FOUND_BY = "local solve"
_LARGE_TAPE = 10_000
# The shares of the limits that Ipopt may use, in case it gets lost. On a large model only simulation could do better.
_SHARE, _SHARE_WHEN_LARGE, _SHARE_BEFORE_SIMULATION = 0.5, 0.9, 0.35
_WARM_START_ACCURACY = 0.02  # a discretisation may move the objective of a simulated optimum by this share
_MANY_INEQUALITIES = 0.1  # for each variable
_MOST_ITERATIONS = 300
_BRIEFLY = {"max_iter": 60}  # a square system that takes Ipopt longer is solved sooner block by block


def _is_blending(problem: Problem) -> bool:
    """Whether it has only products, and many inequalities. LPs then find a good point long before Ipopt does."""
    has_inequalities = (
        np.count_nonzero(problem.row_lower < problem.row_upper) > _MANY_INEQUALITIES * problem.n_variables
    )
    return bool(has_inequalities and (problem.tape.op[problem.structure.nonlinear_nodes] == Op.MUL).all())


class FirstSolves(Resumable):
    SAVED = ("has_run_ipopt",)

    def __init__(self, context: Context) -> None:
        self._context, problem = context, context.problem
        self.has_run_ipopt = self._has_tried_a_proof = False
        self.ceiling = math.inf  # the objective of a feasible start, which the answer must not exceed
        # On a small model our own solve ends before Ipopt would have begun. But without an objective the first
        # feasible point is the answer, and that must be Ipopt's.
        is_small = problem.has_objective and (
            problem.is_small if problem.is_square else len(problem.tape) <= _LARGE_TAPE
        )
        self._is_ours_first = is_small and context.kind.has_second_solver

    def offer_the_start(self) -> None:
        """Make the start the first incumbent. Without the polish, only a start that the user gave counts."""
        context = self._context
        if context.options.polish or not np.isnan(context.problem.start).all() or not context.problem.n_variables:
            start = context.kind.evaluate_start()
            context.incumbent.offer(start, "start")
            self.ceiling = start.objective if start.violation <= context.incumbent.tolerance else math.inf

    def solve_as_ipopt_would(self, before_simulation: bool) -> None:
        """Make that solve, on a problem that IPOPT could take, so that the answer is never worse than IPOPT's."""
        context, problem, budget = self._context, self._context.problem, self._context.budget
        is_free = (problem.lower < problem.upper) & ~problem.is_result
        if context.incumbent.stop is not None or not context.options.polish:
            return
        if not is_free.any() or problem.integer[is_free].any() or (ipopt := context.kind.ipopt) is None:
            return
        self.has_run_ipopt = True
        is_blending = context.kind.has_bounds and len(problem.tape) > _LARGE_TAPE and _is_blending(problem)
        share = _SHARE_WHEN_LARGE if len(problem.tape) > _LARGE_TAPE and not is_blending else _SHARE
        share = _SHARE_BEFORE_SIMULATION if before_simulation else share
        with contextlib.suppress(OutOfBudget):
            with budget.holding_back(0.0, budget.share_of_evaluations(_SHARE)):
                if self._is_ours_first:
                    context.subnlp.solve(context.kind.start, _FOUND_BY, tuning=CAUTIOUS)
                    self.prove_if_convex()
                elif is_blending:
                    Undercover(context).alternate()
            if context.incumbent.stop is not None:
                return
            ipopt.prepare()  # the search needs the derivatives too, so they are not part of the share
            seconds = max(budget.share_of_seconds(1.0) - share * min(budget.time_limit, 1e9), 0.0)
            with budget.holding_back(seconds, budget.share_of_evaluations(1 - share)):
                region = Region(problem.lower, problem.upper, problem.row_lower, problem.row_upper)
                if Decomposition.is_promising(context) and not context.incumbent.is_feasible:
                    found = ipopt.solve_as_ipopt(context.kind.start, region, _BRIEFLY)[0]
                    context.incumbent.offer(found, _FOUND_BY)
                    if not context.incumbent.is_feasible:
                        Decomposition(context).step()
                    if found.converged or context.incumbent.stop is not None:
                        return
                context.incumbent.offer(ipopt.solve_as_ipopt(context.kind.start, region, {})[0], _FOUND_BY)

    def prove_if_convex(self) -> None:
        """At the optimum of a convex problem, one LP of its tangents shows that nothing could do better."""
        context, problem, best = self._context, self._context.problem, self._context.incumbent.best
        is_open = context.incumbent.stop is None and context.kind.has_bounds and not problem.is_square
        if self._has_tried_a_proof or not (is_open and self.has_run_ipopt and best and best.converged):
            return
        self._has_tried_a_proof = True
        curved_equalities = ~problem.structure.is_linear[1:] & (problem.row_lower == problem.row_upper)
        if np.count_nonzero(curved_equalities) <= 1 and context.linear.is_convex:  # one may define the cost
            context.linear.touch(best.point)
            context.incumbent.prove(
                context.highs.solved(context.linear.program(context.linear.root, is_bare=True)).bound
            )

    def solve_from_earlier(self, points: Sequence[np.ndarray]) -> None:
        """Solve from each optimum of the model's last solve, which a change of its numbers has moved a little."""
        context, budget = self._context, self._context.budget
        with (
            contextlib.suppress(OutOfBudget),
            budget.holding_back(budget.share_of_seconds(_SHARE), budget.share_of_evaluations(_SHARE)),
        ):
            for point in map(context.problem.nearest, points):
                if context.incumbent.stop is None and not budget.exhausted():
                    context.incumbent.offer(context.kind.local.evaluate(point), LAST_SOLVE)
                    if context.options.polish:
                        context.subnlp.solve(point, LAST_SOLVE, tuning=NEARBY)

    def solve_from_the_starts(self, warm_starts: Sequence[np.ndarray]) -> Callable[[], None] | None:
        """Solve from each warm start, and then from the user's. With black boxes, that solve is returned."""
        context = self._context
        for point in warm_starts:
            if context.incumbent.stop is None:
                self._finish(point)
        has_start = context.kind.has_a_start(context.subnlp.integers) and not context.problem.integer.all()
        if not (context.options.polish and has_start and context.incumbent.stop is None):
            return None
        if context.kind.has_costly_points:
            return self._solve_from_the_start
        with context.budget.holding_back(context.budget.share_of_seconds(_SHARE)), contextlib.suppress(OutOfBudget):
            self._solve_from_the_start()
        return None

    def _solve_from_the_start(self) -> None:
        if not self.has_run_ipopt:
            self._solve(self._context.kind.start, _FOUND_BY, CAUTIOUS)
        elif not self._is_ours_first:  # our method starts more cautiously, and may end elsewhere
            self._context.subnlp.solve(self._context.kind.start, _FOUND_BY, tuning=CAUTIOUS)

    def _finish(self, point: np.ndarray) -> None:
        """Solve from a point that is nearly optimal and nearly feasible."""
        ceiling = math.inf
        if self._context.kind.has_second_solver:
            here = self._context.kind.local.evaluate(point)
            self._context.incumbent.offer(here, "simulation")
            ceiling = here.objective + _WARM_START_ACCURACY * abs(here.objective)
        self._solve(point, "simulation", NEARBY, ceiling)

    def _solve(self, point: np.ndarray, found_by: str, tuning: Tuning, ceiling: float = math.inf) -> None:
        """Make a local solve that must not fail: Ipopt takes over unless our method converges below the ceiling."""
        context, kind = self._context, self._context.kind
        found = context.subnlp.solve(point, found_by, tuning=tuning)
        is_good = found.converged and found.objective <= ceiling
        if is_good or not kind.has_second_solver or context.incumbent.stop is not None:
            return
        if len(context.subnlp.integers) and not context.problem.is_small and tuning is not NEARBY:
            return  # the start's integers are more likely at fault than our method, and Ipopt is slow to say so
        region = kind.region_at(found.point)
        if (region.lower < region.upper).any() and context.propagator.narrow(region.lower, region.upper) is not None:
            start = np.where(context.problem.integer, found.point, point)
            settled = kind.local.settle(start, region, STAY if tuning is NEARBY else None, _MOST_ITERATIONS)
            context.incumbent.offer(settled, found_by)
