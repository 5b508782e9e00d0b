"""The parts that one run's searches share."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.heuristics.encoding import Encoding
from pyomo_acp.presolve.big_m import with_big_m
from pyomo_acp.presolve.elimination import reduce_problem
from pyomo_acp.presolve.fbbt import Propagator, Ranges
from pyomo_acp.presolve.scaling import scale
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.problem.incumbent import Incumbent, Listener
from pyomo_acp.problem.options import Options
from pyomo_acp.problem.problem import Candidate, Problem, Region
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.caller import Caller
from pyomo_acp.subsolvers.collocation import CollocationSolver
from pyomo_acp.subsolvers.composite import Composite, make_callees
from pyomo_acp.subsolvers.libraries import LibrarySolver
from pyomo_acp.subsolvers.local_solver import LocalSolver
from pyomo_acp.subsolvers.nlp.interior import Tuning
from pyomo_acp.subsolvers.nlp.solver import NlpSolver
from pyomo_acp.subsolvers.simulation.simulator import Simulator
from pyomo_acp.subsolvers.subnlp import SubNlp
from pyomo_acp.subsolvers.trust_region.solver import TrustRegionSolver

_WORK_PER_RELAXATION = 80_000.0


class _Relaxation(Resumable):
    SAVED = ("solver",)

    def __init__(self, propagator: Propagator, solver: LocalSolver) -> None:
        self.propagator, self.solver = propagator, solver


class Run(Resumable):
    """Each part is built when it is first needed, so that a short time limit is not spent on set-up."""

    SAVED = ("callees", "local", "record", "polisher", "reduced", "whole", "_relaxation", "has_solved_the_start")

    def __init__(
        self,
        problem: Problem,
        options: Options,
        dispatcher: Dispatcher,
        ipopt_options: Mapping[str, Any],
        listener: Listener,
    ) -> None:
        """``options.target`` refers to the minimised objective. ``self.problem`` and its points are scaled."""
        budget = dispatcher.budget
        self.scaled = scale(problem, options.feas_tol)
        problem = self.scaled.problem
        self.problem, self.options, self.budget, self.dispatcher = problem, options, budget, dispatcher
        self._ipopt_options = ipopt_options
        self.generator = np.random.default_rng(options.seed)
        budget.counts_calls_only = problem.has_black_boxes
        seed = int(self.generator.integers(2**31)) if problem.calls else 0
        self.callees = make_callees(problem, dispatcher, options.integrator, seed)
        self.callers = [callee for callee in dict.fromkeys(self.callees) if isinstance(callee, Caller)]
        self.is_simulated = bool(problem.calls) and not problem.has_black_boxes
        # A black box cannot be called between whole numbers, and an element type means nothing there.
        self.can_relax = not (problem.has_black_boxes or problem.partitions)
        self.is_noisy = any(caller.source.is_noisy for caller in self.callers)
        # The trust region's solves are on models that every chain rewrites, so those cannot overlap.
        overlapping = None if problem.has_black_boxes else dispatcher
        self.local = self._refiner(lambda each: NlpSolver(each, budget, options.feas_tol, ipopt_options, overlapping))
        target = -np.inf if options.target is None else options.target
        # Telling two optima apart is not worth a call.
        evaluate = None if problem.has_black_boxes else self.local.evaluate
        self.record = Incumbent(self.scaled, budget, options.feas_tol, options.pool_size, target, evaluate, listener)
        self.start = problem.nearest(np.nan_to_num(problem.start))
        if problem.calls:  # a black box is often undefined on its bounds
            is_boxed = np.isnan(problem.start) & (problem.upper - problem.lower < 1e6)
            self.start[is_boxed] = 0.5 * (problem.lower[is_boxed] + problem.upper[is_boxed])
            self.start = problem.nearest(self.start)
        self.has_solved_the_start = False  # by Ipopt

    @functools.cached_property
    def at_start(self) -> Candidate:
        """The start point, moved into its bounds unless it is within tolerance of them and that breaks a row."""
        found, tolerance = self.local.evaluate(self.start), self.options.feas_tol
        given = np.where(self.problem.integer | np.isnan(self.problem.start), self.start, self.problem.start)
        may_stay = not self.problem.calls and (given != self.start).any()
        if found.violation > tolerance and may_stay and self.problem.is_near_bounds(given, tolerance):
            unclipped = self.local.evaluate(given)
            return unclipped if unclipped.violation <= tolerance else found
        return found

    @functools.cached_property
    def ipopt(self) -> NlpSolver | LibrarySolver | None:
        """What can solve the problem as the Ipopt executable would, if anything can."""
        if isinstance(self.local, NlpSolver):
            return self.local
        if not self.problem.calls_only_libraries:
            return None
        callers = [callee for callee in self.callees if isinstance(callee, Caller)]
        return LibrarySolver(self.problem, callers, self.budget, self.options.feas_tol, self._ipopt_options)

    def state(self) -> dict[str, Any]:
        return super().state() | {"generator": self.generator.bit_generator.state, "budget": self.budget.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.generator.bit_generator.state = state["generator"]
        self.budget.restore(state["budget"])

    def _refiner(self, make_solver: Callable[[Problem], NlpSolver]) -> LocalSolver:
        problem, budget, tolerance = self.problem, self.budget, self.options.feas_tol
        if not problem.calls:
            return make_solver(problem)
        if isinstance(self.callees[0], Simulator):
            return CollocationSolver(problem, self.composite, self.callees[0], budget, tolerance, make_solver)
        callers = [callee for callee in self.callees if isinstance(callee, Caller)]
        return TrustRegionSolver(
            problem, self.composite, callers, budget, tolerance, make_solver, lambda: self._level_ranges, self._observe
        )

    def _observe(self, candidate: Candidate) -> bool:
        self.record.offer(candidate, "trust region")
        return self.record.verdict is not None

    def region_at(self, point: np.ndarray) -> Region:
        """The user's bounds and not the tightened ones, which would take over the rows' multipliers."""
        problem = self.problem
        return self.propagator.region(
            np.where(problem.integer, point, problem.lower), np.where(problem.integer, point, problem.upper)
        )

    @functools.cached_property
    def _level_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        rows, root = self.problem.tape.outputs[1:], self.propagator.root
        return root.lower[rows], root.upper[rows]

    @functools.cached_property
    def composite(self) -> Composite:
        problem, slots = self.problem, [call.results for call in self.problem.calls]
        return Composite(problem, Evaluator(problem.tape, self.budget), slots, self.callees, self.options.feas_tol)

    @property
    def _eliminates(self) -> bool:
        """Initial conditions are equalities, which no simulation can do without."""
        return self.options.reduce or any(isinstance(call.source, Dynamics) for call in self.problem.calls)

    @functools.cached_property
    def propagator(self) -> Propagator:
        return Propagator(self.problem, self.budget, use_rows=self._eliminates)

    @functools.cached_property
    def _relaxation(self) -> _Relaxation:
        problem = with_big_m(self.problem, self.propagator.root)
        if problem is None:
            return _Relaxation(self.propagator, self.local)
        problem = dataclasses.replace(problem, tolerances=None)  # it has more rows, and only guides the search
        solver = NlpSolver(problem, self.budget, self.options.feas_tol, {}, self.dispatcher)
        return _Relaxation(Propagator(problem, self.budget, use_rows=False), solver)

    def relax(self, start: np.ndarray, ranges: Ranges, tuning: Tuning) -> Candidate:
        """A local solve in which the integers whose range is open can take any value in it."""
        relaxation = self._relaxation
        self.budget.spend(_WORK_PER_RELAXATION)
        return relaxation.solver.screen(start, relaxation.propagator.region(*ranges), tuning)

    @functools.cached_property
    def polisher(self) -> SubNlp:
        return SubNlp(self.problem, self.propagator, self.local, self.record, self.budget, self.generator)

    @functools.cached_property
    def reduced(self) -> Encoding:
        return self._encoding(eliminate=self._eliminates)

    @functools.cached_property
    def whole(self) -> Encoding:
        """Every variable is an axis, those that equalities define too."""
        ranges = self.propagator.variables
        is_same = len(self.reduced.reduction.kept) == np.count_nonzero(ranges.lower < ranges.upper)
        return (
            self.reduced
            if is_same or self.problem.decisions.any() or self.problem.calls
            else self._encoding(eliminate=False)
        )

    def _encoding(self, eliminate: bool) -> Encoding:
        reduction = reduce_problem(self.problem, self.propagator.root, self.budget, eliminate)
        encoding = Encoding(self.problem, reduction, self.budget, self.options, self.generator, self.callees)
        encoding.box.include(reduction.inputs(self.start))
        return encoding
