"""A user's function and its answer. A worker process needs this module, so it imports nothing compiled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Answer(NamedTuple):
    values: np.ndarray
    jacobian: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Opaque:
    """The user's function, from the arguments and a seed to an answer."""

    name: str
    n_results: int
    evaluate: Callable[[np.ndarray, int], Answer]
    is_noisy: bool = False
    is_library: bool = False  # an AMPL library's function, which is quick and has a gradient
