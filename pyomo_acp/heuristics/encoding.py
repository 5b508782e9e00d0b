"""How a method's coordinates stand for points of the problem."""

import functools
from collections.abc import Generator, Sequence

import numpy as np

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.methods.box import Axes, Box
from pyomo_acp.methods.method import Space
from pyomo_acp.presolve.elimination import Reduction
from pyomo_acp.problem.options import Options
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.composite import Callee, Composite

_SAMPLES = 12
_LEAST_RUNS = 10 * _SAMPLES  # with fewer left, the samples are not worth their cost
_LEAST_SPREAD = 1e-9


class Encoding(Resumable):
    """Evaluates the searched variables.

    With the ``reduce`` option, wide ranges are searched by ratio and rows are weighed by how much they vary.
    """

    SAVED = ("box", "row_weights")

    def __init__(
        self,
        problem: Problem,
        reduction: Reduction,
        budget: Budget,
        options: Options,
        generator: np.random.Generator,
        callees: Sequence[Callee],
    ) -> None:
        self._problem, self._budget, self._generator = problem, budget, generator
        self.reduction, self.scaled = reduction, options.reduce
        self.evaluator = Evaluator(reduction.tape, budget)
        smaller, is_searched = reduction.problem, ~reduction.problem.is_result
        self.lower, self.upper = smaller.lower[is_searched], smaller.upper[is_searched]
        self.integer, self._series = smaller.integer[is_searched], smaller.series[is_searched]
        self.box = Box(self.lower, self.upper, self.integer)
        slots = [call.results for call in smaller.calls]
        self._composite = Composite(problem, self.evaluator, slots, callees, options.feas_tol) if callees else None

    def __len__(self) -> int:
        return len(self.lower)

    def inputs(self, point: np.ndarray) -> np.ndarray:
        """The values of the searched variables that stand for a point of the problem."""
        return self.reduction.presolved_point(point)[: len(self)]

    def space(self, axes: Axes, searched: np.ndarray | slice = slice(None)) -> Space:
        return Space(axes.levels[searched], self._series[searched], (axes.upper - axes.lower)[searched])

    def candidate(self, outputs: np.ndarray) -> Candidate:
        split = 1 + self._problem.n_rows
        return self._problem.candidate(outputs[split:], outputs[:split])

    def evaluate(self, inputs: np.ndarray, roughly: bool = False) -> Candidate:
        if self._composite is not None:
            return self._composite(inputs, roughly)
        if self._budget.runs_left() < 1:
            self._budget.require()
        return self.candidate(self.evaluator(inputs))

    def each(self, points: Sequence[np.ndarray], roughly: bool = False) -> Generator[Candidate, None, None]:
        """Evaluate points of a problem with calls, which are made at once."""
        assert self._composite is not None
        return self._composite.each(points, roughly)

    def coordinates(self, axes: Axes, point: np.ndarray) -> np.ndarray:
        return axes.coordinates(self.inputs(point))

    @functools.cached_property
    def row_weights(self) -> np.ndarray:
        """One over each row's spread, so that a row in pascals does not drown one in mole fractions."""
        n_rows = self._problem.n_rows
        if not self.scaled or n_rows < 2 or self._budget.runs_left() < _LEAST_RUNS:
            return np.ones(n_rows)
        axes = self.box.axes(scaled=True)
        draws = self.space(axes).draw(self._generator, _SAMPLES)
        levels = np.array([self.evaluator(axes.values(draw))[1 : 1 + n_rows] for draw in draws])
        levels = np.sort(np.where(np.abs(levels) < 1e100, levels, 0.0), axis=0)
        spreads = levels[3 * _SAMPLES // 4] - levels[_SAMPLES // 4]
        spreads = np.where(spreads > _LEAST_SPREAD, spreads, levels[-1] - levels[0])
        return 1.0 / np.where(spreads > _LEAST_SPREAD, spreads, 1.0)
