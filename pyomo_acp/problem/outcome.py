"""What a solve returns. It knows nothing of Pyomo."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.budget import Stop


class Improvement(NamedTuple):
    """A new best point, as an entry of a report's ``history``.

    Attributes:
        evaluations: the evaluations made until it was found
        seconds: the time taken until then
        objective: its objective
        violation: its largest violation of any constraint
        found_by: the part of the search that found it
    """

    evaluations: int
    seconds: float
    objective: float
    violation: float
    found_by: str


class Contribution(NamedTuple):
    """What one heuristic has cost and given."""

    name: str
    work: float
    finds: int  # of clearly better points


class Outcome(NamedTuple):
    """Why a solve stopped, what it found, and what that took. Points are in the units of the problem it was given."""

    stop: Stop
    optima: Sequence[Candidate] = ()  # the best point, then the other optima; none if no point was evaluated
    fallbacks: Sequence[Candidate] = ()  # earlier feasible points, best first, in case no optimum passes a check
    history: Sequence[Improvement] = ()
    contributions: Sequence[Contribution] = ()
    local_solves: int = 0
    counts: Mapping[tuple[str, ...], int] = {}  # the methods' own figures
    local_status: str = ""  # Ipopt's word, where the solve was a single local one
    failures: int = 0  # of black boxes and simulations
    first_traceback: str = ""
    bound: float = -math.inf  # no feasible point has a lower objective; infinite where there is no such point
