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


class Encoding(Resumable):
    """With the ``reduce`` option, wide ranges are searched by ratio and rows are weighed by how much they vary."""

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
        self.box = Box(reduction.lower, reduction.upper, reduction.integer)
        self._composite = (
            Composite(problem, self.evaluator, reduction.slots, callees, options.feas_tol) if callees else None
        )

    def __len__(self) -> int:
        return len(self.reduction.lower)

    def space(self, axes: Axes, searched: np.ndarray | slice = slice(None)) -> Space:
        return Space(axes.levels[searched], self.reduction.series[searched], (axes.upper - axes.lower)[searched])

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
        """For a problem with calls, which are made at once."""
        assert self._composite is not None
        return self._composite.each(points, roughly)

    def coordinates(self, axes: Axes, point: np.ndarray) -> np.ndarray:
        return axes.coordinates(self.reduction.inputs(point))

    @functools.cached_property
    def row_weights(self) -> np.ndarray:
        """So that a row in pascals does not drown one in mole fractions."""
        n_rows = self._problem.n_rows
        if not self.scaled or n_rows < 2 or self._budget.runs_left() < 10 * _SAMPLES:
            return np.ones(n_rows)
        axes = self.box.axes(scaled=True)
        draws = self.space(axes).draw(self._generator, _SAMPLES)
        levels = np.array([self.evaluator(axes.values(draw))[1 : 1 + n_rows] for draw in draws])
        levels = np.sort(np.where(np.abs(levels) < 1e100, levels, 0.0), axis=0)
        spreads = levels[3 * _SAMPLES // 4] - levels[_SAMPLES // 4]
        spreads = np.where(spreads > 1e-9, spreads, levels[-1] - levels[0])
        return 1.0 / np.where(spreads > 1e-9, spreads, 1.0)
