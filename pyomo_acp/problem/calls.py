"""The parts of a model that are not algebra: black boxes and simulations."""

from typing import NamedTuple

import numpy as np

from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.runtime.black_box import Opaque


class Call(NamedTuple):
    """The problem's ``results`` variables are what ``source`` gives for the levels of the ``arguments`` rows."""

    source: Opaque | Dynamics
    arguments: np.ndarray
    results: np.ndarray
