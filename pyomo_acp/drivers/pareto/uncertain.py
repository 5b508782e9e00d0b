"""A front under uncertainty. Each objective is a statistic of one fixed sample, and each design gets a fresh check."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from pyomo_acp.drivers.pareto.archive import Frame
from pyomo_acp.drivers.pareto.scalarisation import Criteria
from pyomo_acp.drivers.pareto.solves import Solves
from pyomo_acp.drivers.uncertainty.averages import fixed_sample
from pyomo_acp.drivers.uncertainty.design import Estimator
from pyomo_acp.drivers.uncertainty.study import Conclusion, Study
from pyomo_acp.engine.presets import Preset
from pyomo_acp.engine.stage import Stage
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.problem.uncertainty import Requirement, Statistic, Uncertainty
from pyomo_acp.runtime.dispatch import Dispatcher

_BOUNDS = {1.0: (-math.inf, 1e30), -1.0: (-1e30, math.inf)}  # by sense; the finite side says which tail is the bad one
_LEAST_DESIGNS_PER_POINT = 20  # that the evaluation limit must pay for
_CHECK_SHARE = 0.4  # of each limit, for all the checks


class FrontStudy(Study):
    """A study whose first requirements are the objectives, so that they are estimated and checked as those are."""

    def __init__(
        self,
        criteria: Criteria,
        uncertainty: Uncertainty,
        statistics: Sequence[Statistic],
        points: int,
        preset: Preset,
        dispatcher: Dispatcher,
    ) -> None:
        nodes = criteria.problem.tape.outputs[1 + criteria.rows].tolist()
        objectives = [
            Requirement("an objective", node, *_BOUNDS[sign], statistic)
            for node, sign, statistic in zip(nodes, criteria.signs.tolist(), statistics, strict=True)
        ]
        requirements = [*objectives, *uncertainty.requirements]
        uncertainty = dataclasses.replace(uncertainty, requirements=requirements, objective=Statistic("mean"))
        super().__init__(criteria.problem, uncertainty, preset, dispatcher, lambda step, point: None)
        self._signs, self._points = criteria.signs, points
        self._checks = points * (2 if len(requirements) > len(objectives) else 1)
        affordable = _CHECK_SHARE * self.budget.evaluations_left() / self.outcomes.evaluations_per_run / self._checks
        self.check_size = max(int(min(self.check_size, affordable - 1)), 2)
        self._frame: Frame | None = None

    def reserves(self) -> tuple[float, int]:
        runs = self._checks * (self.check_size + 1)
        return _CHECK_SHARE * min(self.budget.time_limit, 1e9), runs * self.outcomes.evaluations_per_run

    def solves(self, stage: Stage) -> Solves:
        """Draw the sample, and give the solves over its statistics. Call it with the reserves held back."""
        self._estimator, count = fixed_sample(self, stage, _LEAST_DESIGNS_PER_POINT * self._points)
        self._runs_per_call = count * self.outcomes.evaluations_per_run
        return self._solves(self._estimator, self.budget.evaluations_left() // self._runs_per_call)

    def _solves(self, estimator: Estimator, most_calls: float) -> Solves:
        offsets, count = self.offsets.copy(), len(self._signs)
        offsets[: 1 + count] = 0.0  # only the constraints are corrected
        problem: Problem = self.design.problem(estimator, offsets)
        rows = len(self.uncertainty.certain_rows) + np.arange(count)
        lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
        lower[rows], upper[rows] = -math.inf, math.inf
        criteria = Criteria(dataclasses.replace(problem, row_lower=lower, row_upper=upper), rows, self._signs)
        budget = self.budget.child(most_calls if self.budget.max_evals < math.inf else math.inf, is_charged=False)
        return Solves(criteria, self.preset.with_options(chains=1), Dispatcher(budget))

    def settle(self, design: Candidate, estimator: Estimator, most_calls: float = math.inf) -> Candidate:
        """Move the design along its ray to where the corrected estimates meet the constraints."""
        assert self._frame is not None
        solves = self._solves(estimator, most_calls)
        reference = self._frame.normalised(solves.criteria.values(design))
        return solves.descend(self._frame, reference, design) or design

    def checked(self, design: Candidate, frame: Frame) -> Conclusion:
        """Check a design on a fresh sample, and correct it if it misses a constraint there."""
        self._frame, self.offsets[:] = frame, 0.0
        # All designs get the same sample, or its noise would decide which of two neighbours is the better.
        self.generator = np.random.default_rng([self.options.seed or 0, 1])
        return self.conclude(design, self._estimator, self._runs_per_call)
