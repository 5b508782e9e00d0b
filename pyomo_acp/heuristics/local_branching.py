"""Local branching (Fischetti and Lodi, 2003): let any few of a good point's binaries change."""

import numpy as np

from pyomo_acp.heuristics.sub_milp import Neighbourhood, SubMilp

_LEAST_CHANGES, _MOST_CHANGES = 2, 20


class LocalBranching(SubMilp):
    name = "local branching"

    def _neighbourhood(self, centre: np.ndarray, size: float) -> Neighbourhood:
        row = self.context.no_good(centre, max(round(size * _MOST_CHANGES), _LEAST_CHANGES))
        return Neighbourhood(self.context.propagator.variables, (row,))
