"""The scalarised solves of a front: global searches by the engine, and local solves along rays."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.drivers.pareto.archive import Frame
from pyomo_acp.drivers.pareto.continuation import Continuation, Move
from pyomo_acp.drivers.pareto.scalarisation import Criteria, EpsilonProblem, RayProblem, anchor_problem
from pyomo_acp.drivers.pareto.sharing import SharedCalls, SharingDispatcher
from pyomo_acp.engine.presets import Preset
from pyomo_acp.engine.search import WarmStarts
from pyomo_acp.engine.solve import Environment, solve
from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.kinds.choice import kind_of
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.runtime.budget import Budget, Stop
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.local_solver import CAUTIOUS, NEARBY

_ALGEBRAIC_PATIENCE = 3.0  # there the stop rule is short to begin with
_PROBE = 0.1
_LOCAL_SHARE = 0.2  # of what is left of each limit, for one local solve by the engine

# Finds warm starts for an anchor, given the objective's number, the preset and the budget of its search.
Finder = Callable[[int, Preset, Budget], WarmStarts]


class Found(NamedTuple):
    """What a search gave."""

    candidates: list[Candidate]  # the feasible ones, best first
    stop: Stop


class Solves(Resumable):
    """Makes the solves, and gives their feasible points as those of the problem itself."""

    SAVED = ("shared", "searches", "local_solves")

    def __init__(
        self, criteria: Criteria, preset: Preset, dispatcher: Dispatcher, finder: Finder | None = None
    ) -> None:
        self.criteria, self.preset, self.budget = criteria, preset, dispatcher.budget
        self._dispatcher, self._finder, problem = dispatcher, finder, criteria.problem
        self.shared = SharedCalls(problem)
        self.searches = self.local_solves = 0
        self.has_costly_points = kind_of(problem).has_costly_points
        is_free = (problem.lower < problem.upper) & ~problem.is_result
        self.has_reals = bool((is_free & ~problem.integer).any())
        self.has_integers = bool((is_free & problem.integer).any())
        self._continuation: Continuation | None = None

    @functools.cached_property
    def _epsilon_problem(self) -> EpsilonProblem:
        return EpsilonProblem(self.criteria)

    @functools.cached_property
    def _ray_problem(self) -> RayProblem:
        return RayProblem(self.criteria)

    def usual_sizes(self, near: Candidate) -> np.ndarray:
        """By how much each objective would change if every variable moved by about its own size, or by 1."""
        problem, point = self.criteria.problem, near.point
        reach = np.minimum(problem.upper - problem.lower, np.abs(point) + ~problem.is_result)
        steps = _PROBE * reach * np.random.default_rng(0).uniform(0.5, 1.0, len(point))
        evaluate = Evaluator(problem.tape, Budget() if problem.calls else self.budget)  # it makes no call
        moved = evaluate(point + np.where(point + steps > problem.upper, -steps, steps))
        return np.nan_to_num(np.abs(moved[1:] - near.levels)[self.criteria.rows] / _PROBE, posinf=0.0)

    def anchor(self, primary: int, starts: Sequence[Candidate], patience: float, share: float) -> Found:
        """Search for the best point in one objective, with a ``share`` of what is left of each limit."""
        budget, preset = self._child(share), self._seeded(self.preset, patience)
        finder = self._finder if preset.heuristics else None
        warm_starts = WarmStarts(find=None if finder is None else lambda is_solved: finder(primary, preset, budget))
        self.searches += 1
        environment = Environment(warm_starts=warm_starts, earlier=starts if preset.heuristics else ())
        return self._solve(anchor_problem(self.criteria, primary), preset, budget, environment)

    def search(
        self, frame: Frame, primary: int, limits: np.ndarray, starts: Sequence[Candidate], patience: float, share: float
    ) -> Found:
        """Search for the best point in one objective, with normalised ``limits`` on the others."""
        problem = self._epsilon_problem.at(frame, primary, limits, starts[0].point)
        preset = self._seeded(self.preset, patience)
        self.searches += 1
        return self._solve(problem, preset, self._child(share), Environment(earlier=starts[1:]))

    def descend(self, frame: Frame, reference: np.ndarray, start: Candidate, exactly: bool = False) -> Candidate | None:
        """Solve locally along the ray through a normalised point, with the start's integers.

        ``exactly`` adds the kind's final check, which a continuation goes without.
        """
        point = self._with_step(frame, reference, start)
        if exactly or self.has_costly_points:  # a trust region judges its steps by the problem's own bounds
            preset = self._seeded(Preset(options=self.preset.options, ipopt_options=self.preset.ipopt_options), 1.0)
            problem = self._ray_problem.at(frame, reference, point)
            found = self._solve(problem, preset, self._child(_LOCAL_SHARE), Environment()).candidates
        else:
            self.local_solves += 1
            found = self._feasible([self._continuation_in(frame).solve(reference, point)])
        return found[0] if found else None

    def try_out(self, frame: Frame, reference: np.ndarray, start: Candidate, has_moved: bool) -> Candidate | None:
        """Like ``descend``, for a structure that is probably no good, and so gets no second try."""
        self.local_solves += 1
        point, tuning = self._with_step(frame, reference, start), CAUTIOUS if has_moved else NEARBY
        found = self._feasible([self._continuation_in(frame).screen(reference, point, tuning)])
        return found[0] if found else None

    def moved(self, frame: Frame, point: np.ndarray, move: Move) -> np.ndarray | None:
        """The point after the move, or None if the rows rule that out."""
        moved = self._continuation_in(frame).moved(np.append(point, 0.0), move)
        return None if moved is None else moved[:-1]

    def _with_step(self, frame: Frame, reference: np.ndarray, start: Candidate) -> np.ndarray:
        return np.append(start.point, (frame.normalised(self.criteria.values(start)) - reference).max())

    def _continuation_in(self, frame: Frame) -> Continuation:
        if self._continuation is None or not np.array_equal(self._continuation.frame, frame):
            self._continuation = Continuation(self._ray_problem, frame, self.preset, self.budget)
        return self._continuation

    def _child(self, share: float) -> Budget:
        budget = self.budget
        is_limited = budget.max_evals < np.inf
        child = budget.child(max(budget.share_of_evaluations(share), 1) if is_limited else np.inf)
        child.time_limit = share * budget.seconds_left()
        return child

    def _seeded(self, preset: Preset, patience: float) -> Preset:
        """The preset with a seed for the next solve, and its patience multiplied."""
        options = preset.options
        seed = np.random.default_rng([options.seed or 0, self.searches, self.local_solves]).integers(2**31)
        patience *= 1.0 if self.criteria.problem.calls else _ALGEBRAIC_PATIENCE
        return preset.with_options(seed=int(seed), patience=patience * options.patience)

    def _solve(self, problem: Problem, preset: Preset, budget: Budget, environment: Environment) -> Found:
        if not preset.heuristics:  # a single solve would print Ipopt's log
            preset = dataclasses.replace(preset, ipopt_options={**preset.ipopt_options, "print_level": 0})
        dispatcher = SharingDispatcher(budget, self._dispatcher, self.shared)
        try:
            outcome = solve(problem, preset, budget, dataclasses.replace(environment, dispatcher=dispatcher))
        finally:
            dispatcher.note_arrivals()
        self.local_solves += max(outcome.local_solves, 1)
        return Found(self._feasible(outcome.optima), outcome.stop)

    def _feasible(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        return [each for each in map(self.criteria.own, candidates) if each.violation <= self.preset.options.feas_tol]

    def state(self) -> dict[str, Any]:
        """The state, with what the continuation has learnt."""
        last = self._continuation
        return super().state() | {"continuation": last and (tuple(last.frame), last.kind.state())}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if state["continuation"]:
            frame, kind = state["continuation"]
            self._continuation_in(Frame(*frame)).kind.restore(kind)
