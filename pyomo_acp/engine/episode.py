"""One run of a method, from its start to its restart."""

import math

import numpy as np

from pyomo_acp.engine import loop
from pyomo_acp.engine.encoding import Encoding
from pyomo_acp.engine.record import is_clear_gain
from pyomo_acp.engine.run import Run
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.reduce.box import Axes
from pyomo_acp.search.method import Method, Trial

_WORK_PER_CALL = 70_000.0
_WORK_PER_START = 150_000.0


class Episode:
    def __init__(
        self, run: Run, method: Method, encoding: Encoding, axes: Axes, first: np.ndarray | None
    ) -> None:
        """``first`` is the first point to try. Where it is missing or NaN, it is drawn."""
        self._run, self.method, self.encoding, self._axes = run, method, encoding, axes
        self.space = encoding.space(axes)
        coordinates = self.space.draw(run.generator, 1)[0]
        if first is not None:
            given = encoding.coordinates(axes, first)
            coordinates = np.where(np.isnan(given), coordinates, given)
        random = run.generator.integers(2**63, size=1, dtype=np.uint64)
        self._trial = Trial(axes.levels, coordinates, np.zeros(run.problem.n_rows), random)
        self.state = method.start(self.space, self._trial, run.generator)
        # Stricter than the final check, so that no point wins by leaning on the tolerance.
        tolerance = run.options.feas_tol * (0.01 if run.options.polish else 0.99)
        self._rows = loop.Rows(run.problem.row_lower, run.problem.row_upper, encoding.row_weights, tolerance)
        self.work_per_trial = method.work_per_trial(self.space, run.problem.n_rows) + 1.5 * run.problem.n_rows
        self.best: Candidate | None = None
        self.trials = self.trials_at_gain = self.ties = 0
        self._rank = self._rank_at_gain = (math.inf, math.inf)
        run.budget.spend(0, _WORK_PER_START)

    def ask(self) -> int:
        return self.method.ask(self.state, self._trial)

    def evaluate_trials(self, count: int, source: str) -> int:
        """Run the compiled loop. Returns the method's last request."""
        run, evaluator = self._run, self.encoding.evaluator
        decoded, outputs = np.full(len(self.space), math.nan), np.empty(len(evaluator.tape.outputs))
        target = run.record.target if run.problem.has_objective else math.inf
        made, request, best_trial, violation = loop.search(
            self.state,
            self._trial,
            self._axes,
            evaluator.program,
            self._rows,
            decoded,
            outputs,
            *self._rank,
            target,
            count,
        )
        evaluator.charge(made)
        run.budget.spend(0, _WORK_PER_CALL + made * self.work_per_trial)
        self.trials += made
        if best_trial:
            candidate = self.encoding.candidate(outputs)
            self._note(candidate, (violation, candidate.objective))
            run.record.offer(candidate, source, evaluations_ago=made - best_trial)
        return request

    def polish_trial(self, source: str) -> None:
        """Answer the last request with the local optimum that its point leads to."""
        run, trial = self._run, self._trial
        unpolished = self.encoding.evaluate(self._axes.values(trial.coordinates))
        run.record.offer(unpolished, source)
        # What the method has just changed must not be undone by the repair.
        changed = None if self.best is None else 1.0 * (unpolished.point != self.best.point)
        candidate = run.polisher.polish(unpolished.point, source, changed)
        if unpolished.rank(run.record.tolerance) < candidate.rank(run.record.tolerance):
            candidate = unpolished
        trial.coordinates[:] = self.encoding.coordinates(self._axes, candidate.point)
        trial.violations[:] = np.where(
            candidate.excess > run.record.tolerance, candidate.excess * self._rows.weights, 0.0
        )
        rank = (
            float(trial.violations.sum()) if candidate.violation < math.inf else math.inf,
            candidate.objective,
        )
        self.trials += 1
        if not (is_clear_gain(rank, self._rank) or is_clear_gain(self._rank, rank)):
            rank = self._rank  # or a method would take rounding noise for progress
            self.ties += 1
        self._note(candidate, rank)
        self.method.tell(self.state, trial, rank[1], rank[0], True)
        run.budget.spend(0, 2 * _WORK_PER_CALL + self.work_per_trial)

    def _note(self, candidate: Candidate, rank: tuple[float, float]) -> None:
        if self.best is None or rank < self._rank:
            self.best, self._rank = candidate, rank
        if is_clear_gain(rank, self._rank_at_gain):
            self.trials_at_gain, self._rank_at_gain, self.ties = self.trials, rank, 0
