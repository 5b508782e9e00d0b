"""What the two ways of optimising under uncertainty share: the model runs, the search over designs, the last check."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.drivers.uncertainty.check import Check, check
from pyomo_acp.drivers.uncertainty.design import Design, Estimator
from pyomo_acp.drivers.uncertainty.model_runs import ModelRuns
from pyomo_acp.drivers.uncertainty.neighbours import Neighbours
from pyomo_acp.drivers.uncertainty.sampling import unit_sample
from pyomo_acp.drivers.uncertainty.terms import split
from pyomo_acp.engine.presets import Preset
from pyomo_acp.engine.search import WarmStarts
from pyomo_acp.engine.solve import Environment, solve
from pyomo_acp.engine.stage import Stage
from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.kinds.choice import kind_of
from pyomo_acp.problem.incumbent import Listener
from pyomo_acp.problem.outcome import Improvement, Outcome
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.problem.uncertainty import Uncertainty
from pyomo_acp.runtime.budget import Budget, OutOfBudget, Stop
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.resumable import Resumable

_MOST_CHECKS = 4
_AIM = 3.0  # standard errors inside a bound, so that the next check will probably pass
_CALLS_PER_DECISION = 150
# Runs in a check, which take about a second: where the states are explicit, and else by the kind of problem.
_EXPLICIT_CHECK, _CHECKS = 200_000, {"algebraic": 20_000, "simulated": 2000, "black_box": 2000}
_LEAST_CHECK, _RARE_EVENTS = 200, 15
_MOST_CHECK_NODES = 20_000_000
_CHECK_SHARE = 0.3  # of each limit
_ACTIVE = 1e-3  # of its correction; an estimate this near to its bound is held there


class Conclusion(NamedTuple):
    design: Candidate  # a point of the design problem
    nominal: Candidate  # of the full problem
    check: Check | None
    check_evaluations: int
    limit: Stop | None  # that ended the checks and corrections before the design met its requirements
    is_beaten: bool  # by a neighbour, on the check's draws


class Study(Resumable):
    SAVED = ("outcomes", "history", "local_solves", "effective_size")

    def __init__(
        self, problem: Problem, uncertainty: Uncertainty, preset: Preset, dispatcher: Dispatcher, listener: Listener
    ) -> None:
        self.problem, self.uncertainty, self.budget = problem, uncertainty, dispatcher.budget
        self.preset = preset = dataclasses.replace(preset, ipopt_options={}, wants_multipliers=False)
        self.options = options = preset.options
        self._listener = listener
        self.generator = np.random.default_rng(options.seed)
        terms = split(problem, uncertainty)
        self.outcomes = ModelRuns(problem, uncertainty, terms, dispatcher, options.feas_tol, options.integrator)
        self.design = Design(problem, uncertainty, terms, self.outcomes)
        self.offsets = np.zeros(1 + len(uncertainty.requirements))
        self.history: list[Improvement] = []
        self.local_solves = 0
        self.check_size = self._check_size()
        self.effective_size = math.nan

    def state(self) -> dict[str, Any]:
        """The state, with the count of the generators that SciPy's samplers have spawned."""
        bits: Any = self.generator.bit_generator
        return super().state() | {"generator": bits.state, "spawned": bits.seed_seq.n_children_spawned}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        seeds = np.random.SeedSequence(self.options.seed, n_children_spawned=state["spawned"])
        self.generator = np.random.default_rng(seeds)
        self.generator.bit_generator.state = state["generator"]

    def _check_size(self) -> int:
        """As many runs as take about a second, or for a black box just enough to see the rarest event asked about."""
        kind = kind_of(self.problem)
        size = _EXPLICIT_CHECK if self.outcomes.is_explicit else _CHECKS[kind.name]
        if kind.has_costly_points:
            levels = [each.statistic.level for each in self.uncertainty.requirements if each.statistic.name == "chance"]
            size = round(min(max([_LEAST_CHECK, *(_RARE_EVENTS / (1 - level) for level in levels)]), size))
        tape_runs = 1 + len(self.outcomes.tears) ** 2
        size = min(size, max(_MOST_CHECK_NODES // (len(self.problem.tape) * tape_runs), _LEAST_CHECK))
        affordable = _CHECK_SHARE * self.budget.evaluations_left() / self.outcomes.evaluations_per_run
        return max(int(min(self.options.check_samples or size, affordable)), 2)

    def reserves(self) -> tuple[float, int]:
        """The seconds and evaluations that the checks need."""
        checks = 2 if self.uncertainty.requirements else 1
        runs = checks * self.check_size + 1
        return _CHECK_SHARE * min(self.budget.time_limit, 1e9), runs * self.outcomes.evaluations_per_run

    def units(self, count: int, dimension: int | None = None, is_first: bool = True) -> np.ndarray:
        scheme = self.options.sampling or "hammersley"
        return unit_sample(scheme, count, dimension or self.uncertainty.dimension, self.generator, is_first)

    def note(self, objective: float, violation: float, source: str, design: np.ndarray) -> None:
        self.history.append(Improvement(self.budget.evaluations, self.budget.elapsed(), objective, violation, source))
        self._listener(self.history[-1], np.where(self.uncertainty.is_state, math.nan, self.design.full_point(design)))

    def search(
        self,
        problem: Problem,
        preset: Preset,
        most_calls: float,
        warm_starts: Sequence[np.ndarray] = (),
        stage: Stage | None = None,
    ) -> Outcome:
        """Solve a problem over estimates. With a ``stage`` it is the main search, which is saved and shown."""

        def listen(step: Improvement, design: np.ndarray) -> None:
            if stage is not None:
                self.note(step.objective, step.violation, step.found_by, design)

        preset = preset.with_options(seed=int(self.generator.integers(2**31)), chains=1)
        environment = Environment(listener=listen, warm_starts=WarmStarts(warm_starts), stage=stage or Stage())
        outcome = solve(problem, preset, self.budget.child(most_calls, is_charged=False), environment)
        self.local_solves += outcome.local_solves
        if not outcome.optima:
            raise OutOfBudget
        return outcome

    def settle(self, design: Candidate, estimator: Estimator, most_calls: float = math.inf) -> Candidate:
        """A local solve from the design, with the estimates as they now stand."""
        problem = self.design.problem(estimator, self.offsets.copy(), design.point)
        calls = min(_CALLS_PER_DECISION * (1 + len(self.design.arguments)), most_calls)
        try:
            return self.search(problem, Preset(options=self.options).with_options(target=None), calls).optima[0]
        except OutOfBudget:
            return design

    def _check(self, design: Candidate) -> tuple[Check | None, Neighbours]:
        units = unit_sample("monte_carlo", self.check_size, self.uncertainty.dimension, self.generator)
        points = self.uncertainty.draw(units, self.design.full_point(design.point))
        runs = self.outcomes.run(points, first_seed=int(self.generator.integers(2**30)))
        found = check(self.uncertainty, runs, self.design.n_terms, self.options.feas_tol)
        return found, Neighbours(self.uncertainty, self.design, self.outcomes, units, runs.outputs)

    def _better_neighbour(
        self, design: Candidate, estimator: Estimator, neighbours: Neighbours, steps: np.ndarray
    ) -> Candidate | None:
        problem, count = self.design.problem(estimator, self.offsets), len(self.design.decisions)
        evaluate = Evaluator(problem.tape, Budget())

        def admit(point: np.ndarray) -> Candidate | None:
            point = problem.nearest(point)
            point[count:] = self.design.statistics(*estimator(self.design.full_point(point))) + self.offsets
            found = dataclasses.replace(problem.candidate(point, evaluate(point)), converged=design.converged)
            return found if found.violation <= self.options.feas_tol else None

        with contextlib.suppress(OutOfBudget):
            return neighbours.better_than(design, steps, admit)
        return None

    def _corrected(self, design: Candidate, found: Check, is_first: bool) -> bool:
        """Shift the estimates to what the check has measured, and a little further. Returns whether that matters."""
        estimates, matters = design.point[len(self.design.decisions) :], False
        for k, (requirement, finding) in enumerate(zip(self.uncertainty.requirements, found.findings, strict=True), 1):
            lower, upper = (-math.inf, 0.0) if requirement.statistic.name == "chance" else requirement[2:4]
            side = (
                0.0
                if lower == upper
                else 1.0
                if upper - finding.searched.value < finding.searched.value - lower
                else -1.0
            )
            shift = finding.searched.value + side * _AIM * finding.searched.error - estimates[k]
            tolerance = self.options.feas_tol * requirement.unit
            is_active = min(upper - estimates[k], estimates[k] - lower) <= _ACTIVE * abs(shift) + tolerance
            is_too_careful = is_first and is_active and abs(shift) > _AIM * finding.searched.error
            matters |= finding.violation > 0 or is_too_careful
            self.offsets[k] += shift
        return matters

    def conclude(
        self,
        design: Candidate,
        estimator: Estimator,
        runs_per_call: int,
        may_correct: bool = True,
        steps: np.ndarray | None = None,
    ) -> Conclusion:
        """Check the design. Where the check disagrees about a constraint, correct the estimates and try again.

        With ``steps``, a design that passes must also stand up to its neighbours that far away, or gives way to one.
        """
        budget, best, limit = self.budget, None, None
        cost = (self.check_size + 1) * self.outcomes.evaluations_per_run
        try:
            for count in range(1, _MOST_CHECKS + 1):
                before = budget.evaluations
                found, neighbours = self._check(design)
                is_met = found is not None and not any(finding.violation for finding in found.findings)
                is_last = not may_correct or count == _MOST_CHECKS
                is_corrected = found is not None and not is_last and self._corrected(design, found, count == 1)
                better = None
                if steps is not None and is_met and not is_corrected:
                    better = self._better_neighbour(design, estimator, neighbours, steps)
                if is_met or best is None or not best[0]:
                    best = is_met, design, found, budget.evaluations - before, better is not None
                if not is_last and budget.evaluations_left() < cost + runs_per_call:
                    is_last, limit = True, Stop.EVALUATIONS
                if is_last or not (is_corrected or better):
                    break
                if better is not None:
                    design = better
                    continue
                affordable = (budget.evaluations_left() - cost) // runs_per_call if runs_per_call else math.inf
                moved = self.settle(design, estimator, affordable)
                if moved.violation > self.options.feas_tol:
                    break
                design = dataclasses.replace(moved, converged=moved.converged or design.converged)
        except OutOfBudget:
            limit = budget.exhausted() or Stop.EVALUATIONS
        is_met, design, found, evaluations, is_beaten = best or (False, design, None, 0, False)
        design = dataclasses.replace(design, converged=design.converged and not is_beaten)
        with budget.beyond_the_time_limit():
            nominal = self.outcomes.nominal(self.design.full_point(design.point))
        return Conclusion(
            design, nominal, found, evaluations, None if is_met else limit or budget.exhausted(), is_beaten
        )
