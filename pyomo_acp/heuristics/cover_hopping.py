"""Basin hopping in the few hard choices: a search method proposes the integers and the values of a cover.

HiGHS completes each trial. It keeps what the method has just changed, stays near the cover's values, and chooses some
of the other integers anew. A local solve then finishes the point.
"""

import numpy as np

from pyomo_acp.heuristics.basin_hopping import BasinHopping
from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.diving import kept_integers
from pyomo_acp.heuristics.milp_heuristic import FIRST_WORK, completed, promise_of
from pyomo_acp.heuristics.restart import Completion, Restart, Style
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.relaxation.cover import confined
from pyomo_acp.subsolvers.highs import LEANEST

_CHANCE_FROM_BEST = 0.7
_RADII = (0.0, 0.05, 0.3)  # around the cover's values, as shares of their ranges
_ALLOWANCE = 50e6  # the work for one MILP


class CoverHopping(BasinHopping):
    name = "cover hopping"

    @classmethod
    def applies(cls, context: Context) -> bool:
        """Not to an adaptive profile, whose breakpoints must all be searched."""
        has_rows_in_reals = context.problem.n_rows > 0 and context.has_reals
        return context.needs_completion and has_rows_in_reals and context.kind.can_relax

    @property
    def first_work(self) -> float:
        return FIRST_WORK

    @property
    def promise(self) -> float:
        return promise_of(self.context)

    @property
    def is_idle(self) -> bool:
        return self.starts > 0 and self.context.linear.is_convex and not len(self.context.subnlp.integers)

    def _new_restart(self) -> Restart:
        context, encoding = self.context, self.context.full_space
        is_hard = context.problem.integer | context.linear.covers.narrow[: context.problem.n_variables]
        searched = is_hard[encoding.reduction.kept]
        self.starts += not self.starts  # basin hopping has tried the user's start
        return self._begin(
            encoding, context.random.random() < _CHANCE_FROM_BEST, Style(searched=searched if searched.any() else None)
        )

    def _completion(self) -> Completion:
        return self._complete

    def _complete(self, point: np.ndarray, found_by: str, changed: np.ndarray | None) -> Candidate:
        context, linear, random = self.context, self.context.linear, self.context.random
        _, ranges = context.propagator.fix(point.copy(), kept_integers(context, changed))
        box = linear.box(ranges)
        if box is not None:
            box = confined(box, linear.covers.narrow, linear.lifted(point), random.choice(_RADII))
            solve = context.highs.begin(linear.program(box), LEANEST)
            values = solve.advance(_ALLOWANCE)
            solve.close()
            if values is not None:
                return completed(context, values, found_by)
        return context.subnlp.solve(point, found_by, changed)
