"""What is known of a problem with black boxes: its calls, and the models that they support around a point."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_acp.problem.problem import Candidate, Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.caller import Caller
from pyomo_acp.subsolvers.composite import Composite
from pyomo_acp.subsolvers.nlp.solver import NlpSolver
from pyomo_acp.subsolvers.trust_region.edge import Edge, learn_edge
from pyomo_acp.subsolvers.trust_region.frame import Frame
from pyomo_acp.subsolvers.trust_region.merit import repair_prices
from pyomo_acp.subsolvers.trust_region.quadratic import Habit, Quadratic, fit
from pyomo_acp.subsolvers.trust_region.surrogate import Surrogate

_WORK_PER_FIT = 400_000.0


@dataclasses.dataclass
class BlackBoxModels(Resumable):
    """Fits the black boxes' models, solves the trust-region subproblem on them, and makes the calls."""

    SAVED = ("best", "first_size", "is_stopped", "surrogate")

    problem: Problem
    composite: Composite
    callers: Sequence[Caller]
    budget: Budget
    tolerance: float
    make_solver: Callable[[Problem], NlpSolver]
    level_ranges: Callable[[], tuple[np.ndarray, np.ndarray]]
    observe: Callable[[Candidate], bool]  # sees every point, since each was paid for, and says whether to stop

    def __post_init__(self) -> None:
        problem = self.problem
        is_smooth = np.array(problem.tape.dependencies([np.flatnonzero(~problem.integer).tolist()])[1:], dtype=bool)
        self.smooth = [is_smooth[call.arguments] for call in problem.calls]  # the other arguments are whole numbers
        self.is_held = problem.is_result.copy()  # what must stay put for the calls' answers to hold
        for call in problem.calls:
            self.is_held[problem.sources(call)] = True
        self.is_noisy = any(caller.source.is_noisy for caller in self.callers)
        self.best = math.inf
        self.first_size = 0.0  # of the objective, where the first descent began
        self.is_stopped = False
        self._framed: tuple[Candidate | None, list[Frame]] = None, []  # an iteration asks for the same many times

    @functools.cached_property
    def surrogate(self) -> Surrogate:
        return Surrogate(self.problem, self.composite.is_algebraic, self.make_solver)

    def frames(self, centre: Candidate) -> list[Frame]:
        if centre is not self._framed[0]:
            lower, upper = self.level_ranges()
            rows = (call.arguments for call in self.problem.calls)
            self._framed = centre, [Frame.around(centre.levels[each], lower[each], upper[each]) for each in rows]
        return self._framed[1]

    def distance(self, centre: Candidate, other: Candidate) -> float:
        pairs = zip(self.problem.calls, self.frames(centre), strict=True)
        return max(np.abs(frame.steps(other.levels[call.arguments])).max(initial=0.0) for call, frame in pairs)

    def edges(self, centre: Candidate, radius: float) -> list[Edge]:
        """By call, the edge beyond which it is expected to fail."""
        calls = zip(self.callers, self.frames(centre), self.smooth, strict=True)
        return [learn_edge(caller, frame, smooth, radius) for caller, frame, smooth in calls]

    def is_beyond_an_edge(self, centre: Candidate, other: Candidate, radius: float) -> bool:
        pairs = zip(self.problem.calls, self.edges(centre, radius), strict=True)
        return any(edge.cuts_off(other.levels[call.arguments]) for call, edge in pairs)

    def is_allowed(self, point: Candidate) -> bool:
        """Whether the point meets the algebraic rows."""
        holds = point.excess <= self.tolerance * point.units
        return point.objective < math.inf and bool(holds[self.composite.is_algebraic].all())

    def model_at(self, centre: Candidate, habits: Sequence[Habit] = ()) -> None:
        """Fit the models around a point that has been called. A descent has ``habits``, one for each call."""
        habits = habits or [Habit() for _ in self.callers]
        self.budget.spend(_WORK_PER_FIT)
        self.surrogate.centre_on(centre, list(map(fit, self.callers, self.frames(centre), habits)))

    def model_near(self, place: Candidate) -> None:
        """Fit the models around the calls nearest to a point that has not been called."""
        point, levels = place.point.copy(), place.levels.copy()
        for call, caller, frame in zip(self.problem.calls, self.callers, self.frames(place), strict=True):
            arguments, results = caller.samples()
            if not len(arguments):
                return
            nearest = np.argmin(np.linalg.norm(frame.even().steps(arguments), axis=1))
            levels[call.arguments], point[call.results] = arguments[nearest], results[nearest]
        self.model_at(dataclasses.replace(place, point=point, levels=levels))

    def freeze_at(self, centre: Candidate) -> None:
        """Let the surrogate hold the results constant, for moves that only the algebra decides."""
        counts = (len(call.results) for call in self.problem.calls)
        self.surrogate.centre_on(centre, list(map(Quadratic.flat, self.frames(centre), counts)))

    def within(self, centre: Candidate, region: Region, radius: float) -> Region:
        """The part of the region that is inside the trust region."""
        lower, upper, row_lower, row_upper = (bounds.copy() for bounds in region)
        for call, frame, smooth in zip(self.problem.calls, self.frames(centre), self.smooth, strict=True):
            rows = call.arguments[smooth]
            low, high = frame.arguments(-radius)[smooth], frame.arguments(radius)[smooth]
            nodes = self.problem.tape.outputs[1 + rows]
            is_variable = nodes < len(lower)
            np.maximum.at(lower, nodes[is_variable], low[is_variable])
            np.minimum.at(upper, nodes[is_variable], high[is_variable])
            row_lower[rows[~is_variable]], row_upper[rows[~is_variable]] = low[~is_variable], high[~is_variable]
        return Region(np.minimum(lower, region.upper), np.maximum(upper, region.lower), row_lower, row_upper)

    def step(
        self,
        centre: Candidate,
        region: Region,
        radius: float,
        backoffs: np.ndarray,
        heeds_edges: bool = True,
        habits: Sequence[Habit] = (),
    ) -> tuple[Candidate, bool]:
        """The point that the models favour, with the inequalities kept ``backoffs`` inside their bounds.

        Also whether it only lessens the violations.
        """
        self.model_at(centre, habits)
        if heeds_edges:
            self.surrogate.keep_within(self.edges(centre, radius))
        region = self.within(centre, region, radius)
        room = 0.5 * (region.row_upper - region.row_lower)
        backoffs = np.where(self.composite.is_algebraic, 0.0, np.minimum(backoffs, room))
        found = self.surrogate.minimise(
            region._replace(row_lower=region.row_lower + backoffs, row_upper=region.row_upper - backoffs)
        )
        if found.violation <= self.tolerance or centre.violation <= self.tolerance:
            return found, False
        return self.surrogate.repair(region, repair_prices(centre)), True

    def visit(self, point: np.ndarray, region: Region) -> Candidate:
        """Call the black boxes at the nearest point that the algebraic rows allow."""
        found = self.composite(point)
        if found.is_ruled_out:
            frames = self.frames(found)
            self.freeze_at(found)
            goals, scales = [frame.centre for frame in frames], [frame.width for frame in frames]
            found = self.composite(self.surrogate.nearest(region, goals, scales).point)
        if found.objective < math.inf:
            found = self.complete(found, region)
        if found.violation <= self.tolerance:
            self.best = min(self.best, found.objective)
        self.is_stopped |= self.observe(found)
        return found

    def complete(self, found: Candidate, region: Region) -> Candidate:
        """Solve for the variables that follow from the calls' results. This needs no call."""
        lower, upper = (np.where(self.is_held, np.nan_to_num(found.point, nan=1.0), bounds) for bounds in region[:2])
        if found.violation <= self.tolerance or (lower == upper).all():
            return found
        self.freeze_at(found)
        held = Region(lower, upper, *region[2:])
        completed = self.surrogate.minimise(held)
        if not completed.violation <= self.tolerance:
            return found
        point = np.where(self.is_held, found.point, completed.point)
        return self.problem.candidate(point, np.append(completed.objective, completed.levels))
