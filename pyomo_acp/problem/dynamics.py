"""A differential-algebraic system as plain data.

Everything that a simulation needs to know is a place in ``values``: its arguments, then the constants.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.tape import Tape


class Profile(NamedTuple):
    """A function of time, in segments: a control, a known signal, or in one segment a plain parameter."""

    shape: Tape  # from the position in the segment (0 to 1) and the segment's parameters to the value
    breakpoints: np.ndarray  # places in values, in any order
    table: np.ndarray  # by segment, the places of its parameters


class Path(NamedTuple):
    """A function that must stay at or below zero at all times."""

    name: str
    state: int = -1  # where it is just a bound on a state or an algebraic variable, that variable,
    bound: float = 0.0
    is_upper: bool = True
    unit: float = 1.0  # of its violation; smaller where it limits a trace


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The results of a simulation are the readings, and then the peak of each path.

    ``tape`` maps the states, the algebraic variables and the profiles to the states' rates, the
    algebraic residuals, the paths and the quantities. At a jump, a reading has the value before it.
    """

    name: str
    tape: Tape
    n_states: int
    guesses: np.ndarray  # for the algebraic variables
    paths: list[Path]
    profiles: list[Profile]
    n_arguments: int
    constants: np.ndarray
    initial: np.ndarray  # places of the initial states
    stops: np.ndarray  # places of the first time, of the times that are read, and of the last time
    own_times: np.ndarray  # the model's time points, at which an answer is checked
    reading_stops: np.ndarray  # places of the time of each reading
    reading_quantities: np.ndarray

    @property
    def n_unknowns(self) -> int:
        return self.n_states + len(self.guesses)

    @property
    def first_quantity(self) -> int:
        """Among the tape's outputs."""
        return self.n_unknowns + len(self.paths)

    def values(self, arguments: np.ndarray) -> np.ndarray:
        return np.concatenate([arguments, self.constants])
