"""Direct search, for points at which derivatives say nothing: kinks, steps and whole numbers."""

from collections.abc import Callable

import numpy as np

from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.problem import Candidate

_FIRST_STEP = 1e-3
_LAST_STEP = 1e-9
_SKEW_DIRECTIONS = 24  # a ridge blocks every axis, but not every direction


class Compass:
    """Steps along each axis and along random directions, and shortens the step when none of them gains."""

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Candidate],
        lower: np.ndarray,
        upper: np.ndarray,
        integer: np.ndarray,
        tolerance: float,
    ) -> None:
        self._evaluate, self._tolerance = evaluate, tolerance
        self._lower, self._upper, self._integer = lower, upper, integer

    def search(
        self, inputs: np.ndarray, most_trials: int, budget: Budget, generator: np.random.Generator
    ) -> tuple[Candidate, bool]:
        """The best point, and whether no step from it gains."""
        self._inputs, self._best, self._trials_left = inputs, self._evaluate(inputs), most_trials
        self._budget = budget
        real = ~self._integer
        sizes = np.minimum(self._upper - self._lower, np.maximum(np.abs(inputs), 1.0)) * real
        step, whole_steps_fail = _FIRST_STEP, False
        while not self._is_spent():
            if not whole_steps_fail:
                whole_steps_fail = not self._sweep(self._integer.astype(float))
            elif real.any() and step > _LAST_STEP:
                gained = self._sweep(step * sizes)
                for _ in range(0 if gained or real.sum() < 2 else _SKEW_DIRECTIONS):
                    gained |= self._follow(step * sizes * generator.standard_normal(len(sizes)))
                step *= 1.0 if gained else 0.1
            else:
                return self._best, True
        return self._best, False

    def _is_spent(self) -> bool:
        return self._trials_left <= 0 or self._budget.exhausted() is not None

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
        if candidate.rank(self._tolerance) >= (violation, objective - 1e-12 * min(abs(objective), 1e300)):
            return False
        self._inputs, self._best = inputs, candidate
        return True
