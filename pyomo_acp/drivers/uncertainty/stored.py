"""The runs that BONUS has made, and the two ways of estimating from them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.drivers.uncertainty.design import Design, Estimator
from pyomo_acp.drivers.uncertainty.model_runs import ModelRuns
from pyomo_acp.drivers.uncertainty.regression import Regression
from pyomo_acp.drivers.uncertainty.reweighting import SPREAD, TAIL, BaseBox, Reweighting, effective_size
from pyomo_acp.drivers.uncertainty.statistics import tail_share, toward_the_tail
from pyomo_acp.errors import ModelError
from pyomo_acp.problem.uncertainty import Uncertainty
from pyomo_acp.runtime.resumable import Resumable

_DRAWS = 1024  # at which a regression stands in for the model
_KERNEL_DRAWS = 500  # behind a kernel density estimate
_FRACTILES = np.array([0.001, 0.999])  # of an input, between which it is sampled
_TAILS = 2.0  # times the share of the draws that a statistic depends on, among which runs are placed
_WIDEST_TAIL = 0.5  # the usual runs cover a wider one well enough
_FEWEST_RUNS = 4  # that must succeed for any estimate


class Box(NamedTuple):
    """Bounds on the decisions that the statistics depend on."""

    lower: np.ndarray
    upper: np.ndarray


class StoredRuns(Resumable):
    """BONUS's base sample, uniform in the decisions. The published variant draws every input uniformly."""

    SAVED = ("_points", "_outputs", "_logs", "_tail", "_tail_points", "_tail_outputs")

    def __init__(
        self,
        uncertainty: Uncertainty,
        design: Design,
        outcomes: ModelRuns,
        units: Callable[..., np.ndarray],
        is_published: bool,
    ) -> None:
        self._uncertainty, self._design, self._outcomes, self._units = uncertainty, design, outcomes, units
        self._is_published = is_published
        self._arguments = design.decisions[design.arguments]
        self._noise = [law for law in uncertainty.laws if law.is_noise]
        self._fixed = [law for law in uncertainty.laws if not law.is_noise]
        self._points = np.zeros((0, len(uncertainty.is_state)))
        self._outputs = np.zeros((0, outcomes.n_outputs))
        self._tail = np.zeros(0, dtype=np.int64)  # the draws that the objective depends on, if those are few
        self._tail_points, self._tail_outputs = self._points, self._outputs  # these have no weights
        self._boxes: list[BaseBox] = []
        self._logs: list[np.ndarray | None] = [None] * outcomes.n_outputs
        self._draws = units(_DRAWS if not self._noise else _DRAWS // 2)

    def state(self) -> dict[str, Any]:
        return super().state() | {"boxes": list(map(tuple, self._boxes))}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._boxes = list(map(BaseBox._make, state["boxes"]))

    @property
    def has_exact_weights(self) -> bool:
        """Whether reweighting is unbiased, which needs noise with a density on every decision."""
        exact = [int(law.columns[0]) for law in self._noise if law.log_density is not None]
        return bool(np.isin(self._arguments, exact).all())

    def _full_point(self, arguments: np.ndarray) -> np.ndarray:
        point = self._design.full_point(np.zeros(len(self._design.decisions)))
        point[self._arguments] = arguments
        return point

    def _base_box(self, box: Box, count: int) -> BaseBox:
        """The box to sample, wide enough for every actual value that a design in ``box`` can give."""
        uncertainty, ends = self._uncertainty, np.array([self._full_point(end) for end in box])
        units = np.tile(_FRACTILES[:, None], uncertainty.dimension)
        laws = [law for law in uncertainty.laws if law.is_noise or (self._is_published and len(law.columns) == 1)]
        reached = np.vstack([uncertainty.draw(units, end, laws) for end in ends])
        # As published, exact decisions spread past their box.
        margin = TAIL * SPREAD * (ends[1] - ends[0]) * ~uncertainty.is_noisy * self._is_published
        lower, upper = reached.min(axis=0) - margin, reached.max(axis=0) + margin
        columns = np.flatnonzero(self._design.is_input & (lower < upper))
        columns = self._boxes[0].columns if self._boxes else columns
        return BaseBox(columns, lower[columns], np.maximum(upper, np.nextafter(lower, np.inf))[columns], count)

    def add(self, box: Box, count: int) -> None:
        base, dimension = self._base_box(box, count), self._uncertainty.dimension
        # The laws that need no uniform numbers of their own get the design's last, least even, columns.
        is_direct = np.concatenate(
            [np.full(law.dimension, not np.isin(law.columns, base.columns).any()) for law in self._uncertainty.laws]
        )
        units = self._units(count, len(base.columns) + int(is_direct.sum()), not self._boxes)
        of_laws = np.full((count, dimension), 0.5)
        of_laws[:, is_direct] = units[:, len(base.columns) :]
        points = self._uncertainty.draw(of_laws, self._full_point(box.lower), self._fixed)
        points[:, base.columns] = base.lower + units[:, : len(base.columns)] * (base.upper - base.lower)
        runs = self._outcomes.run(points, first_seed=self._n_runs)
        self._boxes.append(base)
        self._points = np.vstack([self._points, points[runs.succeeded]])
        self._outputs = np.vstack([self._outputs, runs.outputs[runs.succeeded]])
        if len(self._points) < _FEWEST_RUNS:
            self._outcomes.require_a_success()
            raise ModelError(
                f"The model could be solved at only {len(self._points)} of the {count} points of the base sample. "
                "Narrow the bounds of the decisions, or check the equations of the states."
            )

    @property
    def has_a_tail(self) -> bool:
        return len(self._tail) > 0

    def find_tail(self, estimator: Estimator, point: np.ndarray) -> None:
        """Note which draws the regression puts in the objective's tail at this design."""
        statistic, self._tail = self._uncertainty.objective, self._tail[:0]
        if (share := _TAILS * tail_share(statistic)) > _WIDEST_TAIL:
            return
        outputs, weights = estimator(self._design.full_point(point))
        if weights is None:
            order = toward_the_tail(
                statistic, outputs[:, : self._design.n_terms].sum(axis=1), self._uncertainty.sign > 0
            )
            self._tail = order[: math.ceil(share * len(order))]

    def add_in_tail(self, box: Box, count: int) -> None:
        """Run draws from the tail, at designs all over the box."""
        middle = 0.5 * (box.lower + box.upper)
        units = self._units(count, 1 + len(middle), False)
        chosen = self._tail[(units[:, 0] * len(self._tail)).astype(int)]
        points = self._uncertainty.draw(self._draws[chosen], self._full_point(middle))
        points[:, self._arguments] += (units[:, 1:] - 0.5) * (box.upper - box.lower)
        runs = self._outcomes.run(points, first_seed=self._n_runs)
        self._tail_points = np.vstack([self._tail_points, points[runs.succeeded]])
        self._tail_outputs = np.vstack([self._tail_outputs, runs.outputs[runs.succeeded]])

    @property
    def _n_runs(self) -> int:
        return len(self._points) + len(self._tail_points)

    def reweighting(self, whole: Box, by_kernels: bool) -> Reweighting:
        spreads = np.ones(self._points.shape[1])
        spreads[self._arguments] = SPREAD * (whole.upper - whole.lower) + 1e-300
        stride = max(len(self._draws) // _KERNEL_DRAWS, 1)
        units = self._units(self._boxes[0].n_runs) if self._is_published else self._draws[::stride]
        return Reweighting(self._uncertainty, self._points, self._boxes, spreads, units, by_kernels)

    def effective_size(self, reweighting: Reweighting) -> Callable[[np.ndarray], float]:
        return lambda arguments: effective_size(reweighting.weights(self._full_point(arguments)))

    def by_weights(self, reweighting: Reweighting) -> Estimator:
        outputs = self._outputs
        return lambda point: (outputs, reweighting.weights(point))

    def by_regression(self) -> Estimator:
        uncertainty, inputs_of = self._uncertainty, self._design.inputs_of
        draws = uncertainty.draw(self._draws, self._points[0], self._fixed)
        is_common, predictors = uncertainty.is_decision & ~uncertainty.is_noisy, []
        inputs, results = np.vstack([self._points, self._tail_points]), np.vstack([self._outputs, self._tail_outputs])
        for k, columns in enumerate(inputs_of):
            regression = Regression(inputs[:, columns], results[:, k], self._logs[k])
            self._logs[k] = regression.logs
            predictors.append(regression.over(draws[:, columns], uncertainty.is_parameter[columns], is_common[columns]))

        def predict(point: np.ndarray) -> tuple[np.ndarray, None]:
            points = uncertainty.draw(self._draws, np.where(uncertainty.is_parameter, draws, point), self._noise)
            outputs = [each(points[:, columns]) for each, columns in zip(predictors, inputs_of, strict=True)]
            return np.column_stack(outputs), None

        return predict
