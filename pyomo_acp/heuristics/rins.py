"""RINS (Danna, Rothberg and Le Pape, 2005): keep the integers on which a good point and the relaxation agree."""

import numpy as np

from pyomo_acp.heuristics.neighbourhoods import fixing_all_but
from pyomo_acp.heuristics.sub_milp import Neighbourhood, SubMilp

_SAME = 1e-3


class Rins(SubMilp):
    name = "RINS"

    def _relaxed(self) -> np.ndarray | None:
        """A solution of the LP relaxation under the best objective."""
        context, linear = self.context, self.context.linear
        box = linear.best_box(context.incumbent.cutoff)
        values = box and context.highs.solved(linear.program(box)).values
        if values is not None:
            linear.cuts.separate(values)
        return values

    def _neighbourhood(self, centre: np.ndarray, size: float) -> Neighbourhood | None:
        context, integers, relaxed = self.context, self.context.subnlp.integers, self._relaxed()
        if relaxed is None:
            return None
        keys = context.random.random(len(integers)) - (np.abs(relaxed[integers] - centre[integers]) > _SAME)
        return Neighbourhood(fixing_all_but(context, centre, keys, size * len(keys)))
