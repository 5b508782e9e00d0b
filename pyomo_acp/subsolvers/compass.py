"""Direct search, for points at which derivatives say nothing: kinks, steps and whole numbers."""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.budget import Budget

_FIRST_STEP = 1e-3  # relative to a variable's size, as are the other steps
_LAST_STEP = 1e-9
_SKEW_DIRECTIONS = 24  # a ridge blocks every axis, but not every direction
_SHORT_STEP = 3e-8  # over which a continuous objective hardly changes
_JUMP = 1e-3  # of the objective, over a short step


class Compass:
    """Steps along each axis and along random directions, and shortens the step when none of them gains."""

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Candidate],
        lower: np.ndarray,
        upper: np.ndarray,
        integer: np.ndarray,
        tolerance: float,
        prepare: Callable[[Sequence[np.ndarray]], object] | None = None,
    ) -> None:
        """Search within these bounds. ``prepare`` evaluates points at once, so that ``evaluate`` has them."""
        self._evaluate, self._tolerance, self._prepare = evaluate, tolerance, prepare
        self._lower, self._upper, self._integer = lower, upper, integer
        # Where equalities block every step, that no step gains says nothing about the point.
        self.has_room = bool(integer.all())
        self.has_met_a_jump = False
        self._step = _FIRST_STEP

    def search(
        self, inputs: np.ndarray, most_trials: int, budget: Budget, generator: np.random.Generator
    ) -> tuple[Candidate, bool]:
        """Search from ``inputs``. Returns the best point, and whether no step from it gains."""
        self._inputs = inputs
        self._best = self._evaluate(inputs)
        self._trials_left = most_trials
        self._budget = budget
        real = ~self._integer
        sizes = np.minimum(self._upper - self._lower, np.maximum(np.abs(inputs), 1.0)) * real
        step, whole_steps_fail, is_settled = _FIRST_STEP, False, False
        while not self._is_spent():
            if not whole_steps_fail:
                whole_steps_fail = not self._sweep(self._integer.astype(float))
            elif real.any() and step > _LAST_STEP:
                self._step = step
                if is_settled:  # then this step will probably fail too, which takes all of its points to show
                    self._look_ahead(np.diag(step * sizes)[real])
                gained = self._sweep(step * sizes)
                if not gained and real.sum() > 1:
                    moves = step * sizes * generator.standard_normal((_SKEW_DIRECTIONS, len(sizes)))
                    if is_settled:
                        self._look_ahead(moves)
                    for move in moves:
                        gained |= self._follow(move)
                step, is_settled = step * (1.0 if gained else 0.1), not gained
            else:
                return self._best, True
        return self._best, False

    def _is_spent(self) -> bool:
        return self._trials_left <= 0 or self._budget.exhausted() is not None

    def _look_ahead(self, moves: np.ndarray) -> None:
        if self._prepare is not None and not self._is_spent():
            points = [self._inputs + side * move for move in moves for side in (1.0, -1.0)]
            count = min(self._trials_left, self._budget.evaluations_left() // 2)
            self._prepare([np.clip(point, self._lower, self._upper) for point in points[:count]])

    def _sweep(self, steps: np.ndarray) -> bool:
        gained = False
        for axis in np.flatnonzero(steps):
            if self._is_spent():
                break
            move = np.zeros(len(steps))
            move[axis] = steps[axis]
            gained |= self._follow(move)
        return gained

    def _follow(self, move: np.ndarray) -> bool:
        """Go either way, with ever longer steps for as long as they gain."""
        for direction in (move, -move):
            length = 1.0
            while self._gains(self._inputs + length * direction):
                length *= 2.0
            if length > 1.0:
                return True
        return False

    def _gains(self, inputs: np.ndarray) -> bool:
        inputs = np.minimum(np.maximum(inputs, self._lower), self._upper)
        if self._is_spent() or (inputs == self._inputs).all():
            return False
        self._trials_left -= 1
        candidate = self._evaluate(inputs)
        violation, objective = self._best.rank(self._tolerance)
        if candidate.violation <= self._tolerance:
            is_real_step = bool((inputs != self._inputs)[~self._integer].any())
            self.has_room |= is_real_step and self._step >= _FIRST_STEP
            is_jump = abs(candidate.objective - objective) > _JUMP * max(abs(objective), 1.0)
            self.has_met_a_jump |= is_jump and self._step < _SHORT_STEP
        if candidate.rank(self._tolerance) >= (violation, objective - 1e-12 * min(abs(objective), 1e300)):
            return False
        self._inputs, self._best = inputs, candidate
        return True
