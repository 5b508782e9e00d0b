"""The parts that one run's searches share."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_acp.engine.encoding import Encoding
from pyomo_acp.engine.options import Options
from pyomo_acp.engine.polisher import Polisher
from pyomo_acp.engine.record import Improvement, Record
from pyomo_acp.polish.local import LocalSolver
from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.problem import Problem
from pyomo_acp.reduce.elimination import reduce_problem
from pyomo_acp.reduce.propagation import Propagator


class Run:
    """Each part is built when it is first needed, so that a short time limit is not spent on set-up."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        budget: Budget,
        ipopt_options: Mapping[str, Any],
        listener: Callable[[Improvement], None],
    ) -> None:
        """``options.target`` refers to the minimised objective."""
        self.problem, self.options, self.budget = problem, options, budget
        self.generator = np.random.default_rng(options.seed)
        self.local = LocalSolver(problem, budget, options.feas_tol, ipopt_options)
        target = -np.inf if options.target is None else options.target
        self.record = Record(
            problem, budget, options.feas_tol, options.pool_size, target, self.local.evaluate, listener
        )
        self.start = problem.nearest(np.nan_to_num(problem.start))

    @functools.cached_property
    def propagator(self) -> Propagator:
        return Propagator(self.problem, self.budget, use_rows=self.options.reduce)

    @functools.cached_property
    def polisher(self) -> Polisher:
        return Polisher(self.problem, self.propagator, self.local, self.record, self.budget, self.generator)

    @functools.cached_property
    def reduced(self) -> Encoding:
        return self._encoding(eliminate=self.options.reduce)

    @functools.cached_property
    def whole(self) -> Encoding:
        """Every variable is an axis, those that equalities define too."""
        ranges = self.propagator.variables
        is_same = len(self.reduced.reduction.kept) == np.count_nonzero(ranges.lower < ranges.upper)
        return self.reduced if is_same or self.problem.decisions.any() else self._encoding(eliminate=False)

    def _encoding(self, eliminate: bool) -> Encoding:
        reduction = reduce_problem(self.problem, self.propagator.root, self.budget, eliminate)
        encoding = Encoding(self.problem, reduction, self.budget, self.options.reduce, self.generator)
        encoding.box.include(reduction.inputs(self.start))
        return encoding
