"""Test a design against its neighbours, on the draws of the final check. Sharing the draws shows small differences."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_acp.drivers.uncertainty.design import Design
from pyomo_acp.drivers.uncertainty.model_runs import ModelRuns
from pyomo_acp.drivers.uncertainty.statistics import tail_share, toward_the_tail
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.problem.uncertainty import Uncertainty

_SHARE_OF_THE_CHECK = 0.5  # that all the neighbours' runs may come to
_FEWEST_RUNS = 10  # for each neighbour
_FEWEST_IN_THE_TAIL = 5  # draws, or no neighbour is believed
_TAILS = 3.0  # times the share of the draws that a statistic depends on, which are run again
_GROUPS = 10  # of the jackknife
_CONFIDENCE = 3.0  # standard errors by which a neighbour must be better,
_NOTABLE = 0.003  # and the share of the objective
_FARTHEST = 8.0  # steps


class Neighbours:
    """Compares designs near one that has been run at ``units``, with these ``outputs``."""

    def __init__(
        self, uncertainty: Uncertainty, design: Design, outcomes: ModelRuns, units: np.ndarray, outputs: np.ndarray
    ) -> None:
        self._uncertainty, self._design, self._outcomes = uncertainty, design, outcomes
        count = max(int(_SHARE_OF_THE_CHECK * len(units)) // (2 * len(design.arguments) + 2), _FEWEST_RUNS)
        # A tail statistic needs only its own draws again, so it can rest on more of them.
        size = min(round(count / min(_TAILS * tail_share(uncertainty.objective), 1.0)), len(units))
        self._outputs = outputs[:size]
        totals = self._outputs[:, : design.n_terms].sum(axis=1)
        self._chosen = toward_the_tail(uncertainty.objective, totals, uncertainty.sign > 0)[:count]
        self._units = units[self._chosen]

    def _objectives(self, point: np.ndarray) -> np.ndarray:
        """The minimised objective: on all the draws, and then without each group of them."""
        uncertainty, design, outputs = self._uncertainty, self._design, self._outputs.copy()
        outputs[self._chosen] = self._outcomes.run(uncertainty.draw(self._units, design.full_point(point))).outputs
        groups = np.arange(len(outputs)) % _GROUPS
        found = np.array([design.statistics(outputs[groups != k], None)[0] for k in range(-1, _GROUPS)])
        is_spread = uncertainty.objective.name in ("variance", "std")
        return uncertainty.sign * (found + (0.0 if is_spread else design.certain_part(point)))

    def better_than(
        self, centre: Candidate, steps: np.ndarray, admit: Callable[[np.ndarray], Candidate | None]
    ) -> Candidate | None:
        """A clearly better design: a step along one argument, or the move that parabolas through those suggest.

        ``admit`` gives the design at a point, unless the estimates say that it breaks a constraint.
        """
        if len(self._outputs) * tail_share(self._uncertainty.objective) < _FEWEST_IN_THE_TAIL or not len(steps):
            return None
        own = self._objectives(centre.point)
        tried: list[tuple[np.ndarray, Candidate]] = []

        def change(move: np.ndarray) -> float:
            other = admit(centre.point + move)
            if other is None or not (other.point - centre.point)[self._design.arguments].any():
                return math.nan
            tried.append((self._objectives(other.point) - own, other))
            return float(tried[-1][0][0])

        newton = np.zeros(len(centre.point))
        for j, step in zip(self._design.arguments.tolist(), steps.tolist(), strict=True):
            up, down = (change(side * step * (np.arange(len(newton)) == j)) for side in (1, -1))
            if up + down > 0:
                newton[j] = step * np.clip(0.5 * (down - up) / (up + down), -_FARTHEST, _FARTHEST)
            else:
                newton[j] = step * _FARTHEST * (int(up < 0) - int(down < 0))
        change(newton)
        least = _NOTABLE * max(abs(own[0]), float(np.nanstd(self._outputs[:, : self._design.n_terms].sum(axis=1))))
        clear = [
            (changes[0], other)
            for changes, other in tried
            if -changes[0] > max(least, _CONFIDENCE * math.sqrt((_GROUPS - 1) * changes[1:].var()))
        ]
        return min(clear, key=lambda pair: pair[0])[1] if clear else None
