"""Undercover (Berthold and Gleixner, 2014): fix a cover of the nonconvex terms, so that the rest is a MILP or an LP.

The values come from the relaxation, or from a good point. While that gains, the cover alternates with the one that it
left free, as in Haverly's (1978) recursion for pooling problems.
"""

import math

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.milp_heuristic import MilpHeuristic, completed
from pyomo_acp.heuristics.neighbourhoods import draw_centre
from pyomo_acp.problem.gap import closing_bound
from pyomo_acp.relaxation.cover import confined
from pyomo_acp.subsolvers.highs import LinearSolve

_ALLOWANCE = 0.3e9  # the work without a solution after which a MILP is given up
_LEAST_GAIN = 1e-4
_CHANCE_OF_THE_RELAXATION, _COST_NOISE = 0.4, 0.1  # with a new start, and how far its costs are shaken
_HALVING_FAILURES = 4  # covers in a row that leave no solution, as where equalities tie them to the rest


class Undercover(MilpHeuristic):
    SAVED = ("_values", "_cover", "_objective", "_starts", "_failures", "is_idle")
    name = found_by = "Undercover"
    is_idle = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._values: np.ndarray | None = None  # at which the next cover is fixed, while the alternation gains
        self._cover = np.zeros(0, dtype=bool)
        self._objective = math.inf
        self._starts = self._failures = 0

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.options.polish and context.has_reals and context.problem.n_rows > 0

    @property
    def promise(self) -> float:
        return 1 / (1 + self._failures / _HALVING_FAILURES)

    def alternate(self) -> None:
        """Take steps until an alternation has ended."""
        self.step()
        while (self._solve or self._values is not None) and not (
            self.context.budget.exhausted() or self.context.incumbent.stop
        ):
            self.step()

    def _new_start(self) -> np.ndarray | None:
        context, linear, random = self.context, self.context.linear, self.context.random
        is_first, self._starts, self._objective = self._starts == 0, self._starts + 1, math.inf
        self._cover = linear.covers.narrow if is_first else linear.covers.drawn(random)
        if not is_first and context.incumbent.best and random.random() >= _CHANCE_OF_THE_RELAXATION:
            return linear.lifted(draw_centre(context).point)
        program = linear.program(linear.root)
        noise = 1.0 if is_first else 1 + _COST_NOISE * random.standard_normal(len(program.cost))
        return context.highs.solved(program._replace(cost=program.cost * noise)).values

    def _begin(self) -> LinearSolve | None:
        linear = self.context.linear
        self.is_idle = not linear.covers.has_alternatives
        if self.is_idle:
            return None
        values, self._values = self._values, None
        if values is None:
            values = self._new_start()
        else:
            self._cover = linear.covers.other(self._cover, self.context.random)
        self._failures += 1
        if values is None:
            return None
        program = linear.program(confined(linear.root, self._cover, values, 0.0))
        return self._launch(program, closing_bound(self._objective, _LEAST_GAIN))

    def _complete(self, values: np.ndarray) -> None:
        """Without integers the LP's solution is feasible as it is, and only the last one gets a local solve."""
        context, has_integers = self.context, len(self.context.subnlp.integers) > 0
        if has_integers:
            found = completed(context, values, self.found_by)
        else:
            found = context.kind.local.evaluate(context.problem.nearest(values[: context.problem.n_variables]))
            context.incumbent.offer(found, self.found_by)
        if found.rank(context.incumbent.tolerance) < (0.0, closing_bound(self._objective, _LEAST_GAIN)):
            self._values, self._objective, self._failures = context.linear.lifted(found.point), found.objective, 0
        elif not has_integers:
            completed(context, values, self.found_by)

    def _is_spent(self, solve: LinearSolve) -> bool:
        return solve.work - solve.work_at_solution > _ALLOWANCE
