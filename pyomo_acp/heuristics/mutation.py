"""Mutation and crossover (Rothberg, 2007): free some integers of a good point, and let HiGHS choose those."""

import numpy as np

from pyomo_acp.heuristics.neighbourhoods import draw_order, fixing_all_but
from pyomo_acp.heuristics.sub_milp import Neighbourhood, SubMilp


class Mutation(SubMilp):
    name = "MILP mutation"

    def _neighbourhood(self, centre: np.ndarray, size: float) -> Neighbourhood:
        keys = draw_order(self.context, centre)
        return Neighbourhood(fixing_all_but(self.context, centre, keys, size * len(keys)))
