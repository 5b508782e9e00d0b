"""RENS (Berthold, 2014): keep the integers that are whole in the relaxation."""

import numpy as np

from pyomo_acp.heuristics.neighbourhoods import fixing_all_but
from pyomo_acp.heuristics.sub_milp import Neighbourhood, SubMilp

_WHOLE = 1e-4


class Rens(SubMilp):
    name = "RENS"

    def _neighbourhood(self, centre: np.ndarray, size: float) -> Neighbourhood | None:
        context, integers, relaxed = self.context, self.context.subnlp.integers, self._relaxed()
        if relaxed is None:
            return None
        is_fractional = np.abs(relaxed[integers] - relaxed[integers].round()) > _WHOLE
        keys = context.random.random(len(integers)) - is_fractional
        return Neighbourhood(fixing_all_but(context, relaxed.round(), keys, max(size * len(keys), is_fractional.sum())))
