"""What the engine asks of a kind of problem. The defaults are those of a problem that is cheap to evaluate."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from pyomo_acp.presolve.fbbt import Propagator
from pyomo_acp.problem.incumbent import Incumbent
from pyomo_acp.problem.options import Options
from pyomo_acp.problem.problem import Candidate, Problem, Region
from pyomo_acp.runtime.budget import Stop
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.caller import Caller
from pyomo_acp.subsolvers.composite import Callee
from pyomo_acp.subsolvers.libraries import LibrarySolver
from pyomo_acp.subsolvers.local_solver import LocalSolver
from pyomo_acp.subsolvers.nlp.solver import NlpSolver

# What is kept back for the last polish: a share of each limit, but no more than it can use.
_FINAL_TIME_SHARE = 0.1
_FINAL_TIMES_SET_UP = 10
_FINAL_EVALUATION_PARTS = 5
# Nanoseconds of work without a gain, after which a run may end.
SHORTEST_WAIT, _USUAL_WAIT, LONGEST_WAIT = 0.2e9, 5e9, 120e9
_SOLVES_WAITED = 200  # an optimum that one start in thirty finds must not be missed because the others agree


def failures_of(callees: Sequence[Callee]) -> tuple[int, str]:
    """How many calls and simulations have failed, and the traceback of the first such call."""
    distinct = dict.fromkeys(callees)
    tracebacks = (each.first_traceback for each in distinct if isinstance(each, Caller) and each.failures)
    return sum(each.failures for each in distinct), next(tracebacks, "")


class Kind(Resumable, ABC):
    """A problem's evaluator, local solver, costs and final check."""

    SAVED = ("callees", "local")

    name: ClassVar[str]  # the column of a preset's table
    notable_gain: ClassVar[float] = 10.0  # in margins; a smaller gain is no reason to search for longer
    final_seconds: ClassVar[float] = 0.05
    final_evaluations: ClassVar[int] = 200
    chains_per_worker: ClassVar[int] = 2  # a thread needs another chain while a long kernel holds up the turns
    solves_per_chain: ClassVar[int] = 500  # local solves after which a chain is added
    has_kernel: ClassVar[bool] = False  # a method's whole loop can run as machine code
    has_bounds: ClassVar[bool] = False  # the tape says all about the problem, so a relaxation of it gives a bound
    has_second_solver: ClassVar[bool] = False  # ``settle`` may succeed where ``screen`` has failed, and the reverse
    has_rough_trials: ClassVar[bool] = False  # a trial must be evaluated again before it is believed
    has_costly_points: ClassVar[bool] = False  # each point is paid for, and counts as the only cost
    is_repeatable: ClassVar[bool] = True  # a point gives the same values every time

    def __init__(
        self,
        problem: Problem,
        options: Options,
        ipopt_options: Mapping[str, Any],
        dispatcher: Dispatcher,
        incumbent: Incumbent,
        generator: np.random.Generator,
    ) -> None:
        self.problem, self.options, self.dispatcher, self.budget = problem, options, dispatcher, dispatcher.budget
        self._ipopt_options, self._incumbent, self._generator = ipopt_options, incumbent, generator
        self.budget.counts_calls_only = self.has_costly_points
        self.start = self._start()
        self.callees = self._callees()
        self.local = self._local_solver()

    def _start(self) -> np.ndarray:
        return self.problem.nearest(np.nan_to_num(self.problem.start))

    def _callees(self) -> list[Callee]:
        return []

    @abstractmethod
    def _local_solver(self) -> LocalSolver: ...

    def _nlp_solver(self, problem: Problem) -> NlpSolver:
        return NlpSolver(problem, self.budget, self.options.feas_tol, self._ipopt_options, self.dispatcher)

    @property
    def ipopt(self) -> NlpSolver | LibrarySolver | None:
        """What can solve the problem as the Ipopt executable would, if anything can."""
        return None

    @property
    def work_per_solve(self) -> float:
        """A guess at the cost of a local solve, before any has been made. 0 where there is none."""
        return 0.0

    @property
    def eliminates(self) -> bool:
        """Whether the rows are used to tighten bounds and to eliminate variables."""
        return self.options.reduce

    @property
    def can_relax(self) -> bool:
        """Whether the problem has a meaning between whole numbers. The element types of a profile have none."""
        return not self.problem.partitions

    @functools.cached_property
    def propagator(self) -> Propagator:
        return Propagator(self.problem, self.budget, use_rows=self.eliminates)

    def region_at(self, point: np.ndarray) -> Region:
        """The user's bounds, with the point's integers fixed. Tightened ones would take over the rows' multipliers."""
        integer = self.problem.integer
        lower, upper = (np.where(integer, point, bounds) for bounds in (self.problem.lower, self.problem.upper))
        return self.propagator.region(lower, upper)

    def evaluate_start(self) -> Candidate:
        return self.local.evaluate(self.start)

    def reserves(self) -> tuple[float, int]:
        """The seconds and the evaluations to keep for the last polish and the final check."""
        if not self.options.polish:
            return 0.0, 0
        budget = self.budget
        seconds = min(
            _FINAL_TIME_SHARE * budget.time_limit, self.final_seconds + _FINAL_TIMES_SET_UP * budget.elapsed()
        )
        return seconds, min(budget.evaluations_left() // _FINAL_EVALUATION_PARTS, self.final_evaluations)

    def waits(self, n_axes: int) -> tuple[float, float]:
        """The work to wait for a gain: with every sign that the best point is known, and with none."""
        solves = _SOLVES_WAITED * self.local.work / max(self.local.solves, 1)
        return min(max(solves, SHORTEST_WAIT), _USUAL_WAIT), min(max(solves, _USUAL_WAIT), LONGEST_WAIT)

    @property
    def least_chains(self) -> int:
        """How many chains there are by now, where their number grows with the run."""
        return 1

    def spans_between_rests(self, chains: int) -> int:
        return 1

    def batch_size(self, wanted: int, trials: int) -> int:
        """How many points of a generation to evaluate at once, after so many ``trials``."""
        return wanted

    def has_a_start(self, integers: np.ndarray) -> bool:
        """Whether a local solve from the start is worth making, given the ``integers`` that are free."""
        return not np.isnan(self.problem.start[integers]).any()

    @abstractmethod
    def is_exact(self, best: Candidate) -> bool:
        """Whether the best point can do without the last polish, unless its multipliers are wanted."""

    def may_polish_after(self, stop: Stop) -> bool:
        return True

    @abstractmethod
    def direct_search_trials(self, n_axes: int) -> int:
        """The most points that a compass search may evaluate."""

    def final_check(self) -> None:
        """Check what the search took on trust, and correct the incumbent."""
