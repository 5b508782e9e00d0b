"""The parts of a model that are not algebra: black boxes and simulations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # a worker process needs this module, and none of the compiled ones
    from pyomo_acp.problem.dynamics import Dynamics


class BadReturn(ValueError):
    """A black box broke its contract. Unlike a failure at one point, no other point will do better."""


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


class Call(NamedTuple):
    """The problem's ``results`` variables are what ``source`` gives for the levels of the ``arguments`` rows."""

    source: "Opaque | Dynamics"
    arguments: np.ndarray
    results: np.ndarray
