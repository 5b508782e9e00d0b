"""The BONUS loop: run a base sample, optimise estimates made from it, and sample again around the answer."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize

from pyomo_acp.drivers.uncertainty.design import Estimator
from pyomo_acp.drivers.uncertainty.stored import Box, StoredRuns
from pyomo_acp.drivers.uncertainty.study import Conclusion, Study
from pyomo_acp.engine.solve import context_for
from pyomo_acp.engine.stage import Stage
from pyomo_acp.errors import OptionError
from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.presolve.fbbt import Propagator
from pyomo_acp.presolve.scaling import scale
from pyomo_acp.problem.outcome import Outcome
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.budget import OutOfBudget, Stop
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.runtime.workers.shared import one_blas_thread
from pyomo_acp.subsolvers.composite import Composite

_SAMPLES = 150
_SAMPLES_PER_INPUT = 12
_ROUNDS, _MOST_ROUNDS = 4, 15  # after the first; more are made only while the answer leaves its box
_SHRINK = 0.45
_MOST_CENTRES = 3
_SETTLED = 1e-3
_ENOUGH_WEIGHT = 100.0  # effective runs
_CALLS_PER_DECISION = 60
_WIDEST_BOX = 1e6  # a wider range counts as open
_AT_THE_EDGE, _STILL = 0.95, 0.05  # moves of the answer, as shares of its box's reach
_REGROWTH, _REGROWTH_WHEN_OPEN = 0.7, 2.0  # of the last reach, where the answer has left its box
_IN_THE_TAIL = 0.6  # the share of a later round's runs, where the objective depends only on a tail
_NEIGHBOUR = 0.1  # of the last box's reach: the step to the designs that the answer is tested against
_DOUBT = 0.05  # of the objective, in the first round


class Bonus(Resumable):
    SAVED = ("_stored", "_found", "_round", "_reach", "_doubt", "counts")

    def __init__(self, study: Study, stage: Stage) -> None:
        self._study, self._stage, design = study, stage, study.design
        self._latest: Estimator | None = None
        self._found: list[Candidate] = []  # its optima, best first
        self._round, self._reach, self._doubt = 1, np.zeros(0), math.inf
        self._is_published = not (study.options.polish or study.options.reduce)
        self._estimator_name = study.options.estimator or "auto"
        self._by_kernels = self._estimator_name == "kernel_weights" or (
            self._is_published and self._estimator_name == "auto"
        )
        self._stored = StoredRuns(study.uncertainty, design, study.outcomes, study.units, self._is_published)
        unsolved = design.problem(lambda point: (np.zeros((0, 0)), None), study.offsets)
        ranges = Propagator(unsolved, study.budget, use_rows=not self._is_published).variables
        self._bounds = Box(ranges.lower[design.arguments], ranges.upper[design.arguments])
        start = np.clip(np.nan_to_num(unsolved.start[design.arguments]), *self._bounds)
        reach = np.where(
            self._bounds.upper - self._bounds.lower < _WIDEST_BOX, math.inf, np.maximum(2 * np.abs(start), 5.0)
        )
        self._whole = self._around(start, reach)
        self._preset = study.preset.with_options(
            target=None,
            polish=True,
            reduce=True,
            patience=min(study.options.patience, 1e3),
            time_limit=math.inf,
            max_evals=math.inf,
        )
        self.counts: dict[tuple[str, ...], int] = {("bonus", "rounds"): 0, ("bonus", "reweighted_rounds"): 0}

    def state(self) -> dict[str, Any]:
        return super().state() | {"whole": tuple(self._whole)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._whole = Box._make(state["whole"])

    def _around(self, centre: np.ndarray, reach: np.ndarray) -> Box:
        return Box(np.maximum(centre - reach, self._bounds.lower), np.minimum(centre + reach, self._bounds.upper))

    def _estimator(self, near: Sequence[np.ndarray]) -> Estimator:
        """Exact or published weights where they rest on enough runs at all these designs. Else the regression."""
        stored, name = self._stored, self._estimator_name
        reweighting = stored.reweighting(self._whole, self._by_kernels)
        self._study.effective_size = min(map(stored.effective_size(reweighting), near))
        is_sound = (self._is_published or stored.has_exact_weights) and self._study.effective_size >= _ENOUGH_WEIGHT
        is_reweighted = name.endswith("weights") or (name == "auto" and is_sound)
        self.counts["bonus", "rounds"] += 1
        self.counts["bonus", "reweighted_rounds"] += is_reweighted
        with one_blas_thread:  # on such small matrices, threads only get in each other's way
            return stored.by_weights(reweighting) if is_reweighted else stored.by_regression()

    def _optima(self, estimator: Estimator, earlier: Sequence[Candidate], box: Box) -> list[Candidate]:
        study = self._study
        problem = study.design.problem(estimator, study.offsets.copy(), earlier[0].point if earlier else None, box)
        calls = _CALLS_PER_DECISION * (2 + len(study.design.arguments)) * max(self._preset.options.patience, 1.0)
        starts = [np.clip(each.point, problem.lower, problem.upper) for each in earlier]
        with one_blas_thread:
            return list(study.search(problem, self._preset, calls, starts).optima)

    def _by_sqp(self, estimator: Estimator) -> Candidate:
        """As published: one run of sequential quadratic programming from the start."""
        study = self._study
        problem = study.design.problem(estimator, study.offsets, box=self._whole)
        count, scaled = len(study.design.decisions), scale(problem, study.options.feas_tol)
        kind = context_for(scaled, self._preset, Dispatcher(study.budget.child(is_charged=False))).kind
        start = scaled.original_point(kind.start)
        widths = (
            np.where(problem.upper - problem.lower < _WIDEST_BOX, problem.upper - problem.lower, 1.0)[:count] + 1e-300
        )
        slots = [call.results for call in problem.calls]
        evaluate = Composite(problem, Evaluator(problem.tape, kind.budget), slots, kind.callees, math.inf)

        def at(steps: np.ndarray) -> Candidate:
            return evaluate(problem.nearest(np.append(start[:count] + steps * widths, start[count:])))

        def sides(steps: np.ndarray) -> np.ndarray:
            levels = at(steps).levels
            return np.concatenate([levels - problem.row_lower, problem.row_upper - levels])

        first, is_equality = at(np.zeros(count)), problem.row_lower == problem.row_upper
        kinds = {
            "eq": np.append(is_equality, np.zeros_like(is_equality)),
            "ineq": np.isfinite(sides(np.zeros(count))) & ~np.tile(is_equality, 2),
        }
        found = optimize.minimize(
            lambda steps: at(steps).objective / (abs(first.objective) + 1e-9),
            np.zeros(count),
            method="SLSQP",
            bounds=optimize.Bounds(*((ends - start)[:count] / widths for ends in (problem.lower, problem.upper))),
            constraints=[
                {"type": kind, "fun": lambda steps, rows=rows: sides(steps)[rows]}
                for kind, rows in kinds.items()
                if rows.any()
            ],
            options={"eps": 1e-6, "ftol": 1e-9, "maxiter": 200},
        )
        self.counts["bonus", "iterations"] = int(found.nit)
        return dataclasses.replace(at(found.x), converged=bool(found.success))

    def _centres(self, optima: list[Candidate], reach: np.ndarray, doubt: float) -> list[Candidate]:
        """The best design, and distant ones that the estimates cannot yet tell from it."""
        arguments, centres = self._study.design.arguments, optima[:1]
        for optimum in optima[1:]:
            is_distant = all((np.abs(optimum.point - centre.point)[arguments] > reach).any() for centre in centres)
            if is_distant and optimum.objective < optima[0].objective + doubt and len(centres) < _MOST_CENTRES:
                centres.append(optimum)
        return centres

    def _first_round(self, count: int) -> None:
        self._stored.add(self._whole, count)
        estimator = self._estimator([0.5 * (self._whole.lower + self._whole.upper), *self._whole])
        self._adopt(
            estimator, [self._by_sqp(estimator)] if self._is_published else self._optima(estimator, [], self._whole)
        )
        self._reach = 0.5 * (self._whole.upper - self._whole.lower)

    def _later_round(self, centres: list[Candidate], reach: np.ndarray, count: int, is_local: bool) -> None:
        """Run around the centres, then search the estimates everywhere, or only around the first."""
        middles = [centre.point[self._study.design.arguments] for centre in centres]
        boxes = [self._around(middle, reach) for middle in middles]
        in_tail = int(_IN_THE_TAIL * (count // len(boxes))) * self._stored.has_a_tail
        for box in boxes:
            self._stored.add(box, count // len(boxes) - in_tail)
            if in_tail:
                self._stored.add_in_tail(box, in_tail)
        # An open side moves out as far as the runs have gone.
        self._whole = Box(np.minimum(self._whole.lower, boxes[0].lower), np.maximum(self._whole.upper, boxes[0].upper))
        estimator = self._estimator(middles if is_local else [*middles, *self._whole])
        self._adopt(
            estimator, self._optima(estimator, *((centres[:1], boxes[0]) if is_local else (centres, self._whole)))
        )

    def _adopt(self, estimator: Estimator, optima: list[Candidate]) -> None:
        self._latest, self._found = estimator, optima
        self._stored.find_tail(estimator, optima[0].point)
        self._study.note(optima[0].objective, optima[0].violation, "bonus", optima[0].point)

    def _later_rounds(self, usual_count: int) -> Stop:
        study, arguments = self._study, self._study.design.arguments
        target = -math.inf if study.options.target is None else study.options.target
        for number in range(self._round, _MOST_ROUNDS + 1):
            before, reach, self._round = self._found[0], _SHRINK * self._reach, number
            count = min(usual_count, study.budget.evaluations_left() // study.outcomes.evaluations_per_run)
            if count < 2 * _MOST_CENTRES:
                return Stop.EVALUATIONS
            self._stage.rest(self, at_once=True)
            centres = self._centres(self._found, reach, self._doubt)
            self._later_round(centres, reach, count, is_local=number >= _ROUNDS)
            if self._found[0].rank(study.options.feas_tol) <= (0.0, target):
                return Stop.TARGET
            change = abs(self._found[0].objective - before.objective)
            move, self._doubt = (
                np.abs(self._found[0].point - before.point)[arguments],
                change + _DOUBT * abs(before.objective) / number,
            )
            is_confirmed = number > 1 or change <= _SETTLED * abs(before.objective)
            if (move > _AT_THE_EDGE * reach).any():
                reach = (
                    reach
                    / _SHRINK
                    * (
                        _REGROWTH_WHEN_OPEN
                        if (self._bounds.upper - self._bounds.lower > _WIDEST_BOX).any()
                        else _REGROWTH
                    )
                )
            elif number >= _ROUNDS or (len(centres) == 1 and (move <= _STILL * reach).all() and is_confirmed):
                break
            self._reach = reach
        return Stop.STALLED

    def solve(self) -> tuple[Outcome, Conclusion]:
        study, budget = self._study, self._study.budget
        with budget.holding_back(*study.reserves()):
            affordable = budget.evaluations_left() // study.outcomes.evaluations_per_run
            usual = max(_SAMPLES, _SAMPLES_PER_INPUT * max(map(len, study.design.inputs_of)))
            count = min(study.options.samples or min(usual, affordable // 2), affordable)
            count = self._stage.keep("samples", count) if count >= 4 else count
            if count < 4:
                raise OptionError("max_evals is too small for a base sample and the final check. Raise it.")
            if self._stage.has_progress:
                self._stage.resume(self)
            else:
                self._first_round(count)
            try:
                stop = Stop.FINISHED if self._is_published else self._later_rounds((count - 1) // 2)
            except OutOfBudget:
                stop = budget.limit_met()
        best = self._found[0]
        estimator = self._latest or self._estimator([best.point[study.design.arguments]])  # none just after a resume
        reweighting = self._stored.reweighting(self._whole, self._by_kernels)
        study.effective_size = self._stored.effective_size(reweighting)(best.point[study.design.arguments])
        if not (best.converged or self._is_published):
            with one_blas_thread:
                best = study.settle(best, estimator)
        steps = None if self._is_published else _NEIGHBOUR * self._reach
        conclusion = study.conclude(best, estimator, 0, may_correct=not self._is_published, steps=steps)
        return Outcome(stop, [conclusion.design], counts=self.counts), conclusion
