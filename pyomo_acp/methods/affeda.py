"""AffEDA (Luo, Feng, Wang and Qian, 2014): sample from Gaussians fitted to clusters of the best points.

Step numbers are those of docs/methods.md.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyomo_acp.methods.affinity import Messages, cluster, messages_for
from pyomo_acp.methods.chance import below, normal, uniform
from pyomo_acp.methods.method import (
    EVALUATE,
    FINISHED,
    Method,
    Space,
    Trial,
    read_unit_point,
    sort,
    unit_points,
    write_unit_point,
)
from pyomo_acp.runtime.jit import helper, kernel
from pyomo_acp.runtime.options import option

_NEXT, _GENERATION, _CLUSTERS, _DONE = range(4)
_WINDOW = 5  # generations over which progress is judged
_SHIFTED = 0.25  # the share of the points that are moved ahead


class State(NamedTuple):
    points: np.ndarray
    objective: np.ndarray
    violation: np.ndarray
    order: np.ndarray  # rows of points: the population, then the elites of the one before
    selected: np.ndarray
    means: np.ndarray  # by exemplar
    sizes: np.ndarray
    centre: np.ndarray  # of all the selected points
    spread: np.ndarray  # of each variable over them
    drift: np.ndarray  # of the centre, since the generation before
    messages: Messages
    recent: np.ndarray
    counters: np.ndarray
    population: int
    generations: int
    scale: float
    least_spread: float
    least_progress: float
    clustering: bool
    shrinkage: float
    mean_shift: float


@kernel
def _fit(state: State, trial: Trial) -> None:
    """Steps 2 to 4: select the best points, cluster them, and take the means and spreads."""
    count, n = state.selected.shape
    exemplar = state.messages.exemplar
    for i in range(count):
        state.sizes[i] = 0.0
        for j in range(n):
            state.selected[i, j], state.means[i, j] = state.points[state.order[i], j], 0.0
    if state.clustering:
        cluster(state.messages, state.selected, trial.random)
    for i in range(count):
        state.counters[_CLUSTERS] += state.sizes[exemplar[i]] == 0.0
        state.sizes[exemplar[i]] += 1.0
    for j in range(n):
        mean = squares = 0.0
        for i in range(count):
            mean += state.selected[i, j] / count
            state.means[exemplar[i], j] += state.selected[i, j] / state.sizes[exemplar[i]]
        for i in range(count):
            squares += (state.selected[i, j] - mean) * (state.selected[i, j] - mean)
        state.spread[j] = max(math.sqrt(squares / (count - 1)), state.least_spread)
        state.drift[j] = mean - state.centre[j] if state.counters[_GENERATION] > 1 else 0.0
        state.centre[j] = mean


@kernel
def _sample(state: State, trial: Trial, row: int) -> None:
    """Step 5: draw a point.

    So few points span only a subspace, so the mixture is shrunk towards independent variables. The clusters' means are
    shrunk with their covariances, or the spread between the clusters would count twice.
    """
    count, n = state.selected.shape
    head = state.messages.exemplar[below(trial.random, count)]
    common, kept = math.sqrt(state.scale * state.shrinkage), math.sqrt(1.0 - state.shrinkage)
    own = kept * math.sqrt(state.scale / max(state.sizes[head] - 1.0, 1.0))
    ahead = state.mean_shift if uniform(trial.random) < _SHIFTED else 0.0
    for j in range(n):
        mean = state.centre[j] + kept * (state.means[head, j] - state.centre[j]) + ahead * state.drift[j]
        state.points[row, j] = mean + common * state.spread[j] * normal(trial.random)
    for i in range(count):
        if state.messages.exemplar[i] == head:
            weight = own * normal(trial.random)
            for j in range(n):
                state.points[row, j] += weight * (state.selected[i, j] - state.means[head, j])
    for j in range(n):
        state.points[row, j] = min(max(state.points[row, j], 0.0), 1.0)


@kernel
def _next_generation(state: State, trial: Trial) -> None:
    order, size, counters = state.order, state.population, state.counters
    elites = len(order) - size
    for k in range(2):
        sort(order, size, state.violation, state.objective)
        if k == 0 and counters[_GENERATION]:  # step 6: the elites replace the worst
            for place in range(size - elites, size):
                order[place], order[place + elites] = order[place + elites], order[place]
    counters[_GENERATION] += 1
    best = state.violation[order[0]] if state.violation[order[0]] else state.objective[order[0]]
    progress = abs(best - state.recent[counters[_GENERATION] % _WINDOW]) / _WINDOW
    state.recent[counters[_GENERATION] % _WINDOW] = best
    has_stalled = 2 * counters[_GENERATION] > state.generations and progress < state.least_progress
    counters[_DONE] = has_stalled or counters[_GENERATION] >= state.generations  # step 7
    _fit(state, trial)
    for place in range(elites):
        order[place], order[size + place] = order[size + place], order[place]
    for place in range(0 if counters[_DONE] else size):
        _sample(state, trial, order[place])
    counters[_NEXT] = 0


@kernel
def waiting(state: State) -> int:
    return 0 if state.counters[_DONE] else state.population - state.counters[_NEXT]


@helper
def peek(state: State, trial: Trial, ahead: int) -> None:
    write_unit_point(trial, state.points, state.order[state.counters[_NEXT] + ahead])


@kernel
def ask(state: State, trial: Trial) -> int:
    if state.counters[_DONE]:
        return FINISHED
    write_unit_point(trial, state.points, state.order[state.counters[_NEXT]])
    return EVALUATE


@kernel
def tell(state: State, trial: Trial, objective: float, violation: float, moved: bool) -> None:
    row = state.order[state.counters[_NEXT]]
    state.objective[row], state.violation[row] = objective, violation
    if moved:
        read_unit_point(trial, state.points, row)
    state.counters[_NEXT] += 1
    if state.counters[_NEXT] == state.population:
        _next_generation(state, trial)


@dataclass(frozen=True)
class AffEda(Method):
    name = "affeda"
    ask = staticmethod(ask)
    tell = staticmethod(tell)
    has_generations = True
    for_polished_trials: ClassVar[Mapping[str, Any]] = {
        "population": 12,
        "elite_share": 0.25,
        "least_spread": 0.15,
        "mean_shift": 0.0,
    }

    population: int = option(100, "points per generation", 3, 2000)
    generations: int = option(100, "generations before a restart", 1, 1e15)
    truncation: float = option(0.3, "the share of the population that the Gaussians are fitted to", most=1, above=0)
    elite_share: float = option(0.1, "the share of the population that is carried over", 0, 0.5)
    variance_scale: float = option(1.0, "c: multiplies every covariance", most=100, above=0)
    least_spread: float = option(0.0, "a floor on each standard deviation, as a share of the range", 0, 1)
    least_progress: float = option(1e-6, "restart past half the generations if each gains less than this", 0)
    clustering: bool = option(True, "one Gaussian per cluster; False fits a single Gaussian (EDA-G)")
    shrinkage: bool = option(True, "shrink the mixture towards independent variables; the paper does not")
    mean_shift: float = option(2.0, "how many generations ahead a quarter of the points are moved", 0, 100)

    def _selected(self) -> int:
        return max(round(self.truncation * self.population), 2)

    def start(self, space: Space, trial: Trial, generator: np.random.Generator) -> State:
        rows = self.population + round(self.elite_share * self.population - 1e-9)
        selected, n = self._selected(), len(space)
        points = generator.random((rows, n))
        points[0] = space.to_unit(trial.coordinates)
        return State(
            points=points,
            objective=np.zeros(rows),
            violation=np.zeros(rows),
            order=np.arange(rows),
            selected=np.zeros((selected, n)),
            means=np.zeros((selected, n)),
            sizes=np.zeros(selected),
            centre=np.zeros(n),
            spread=np.zeros(n),
            drift=np.zeros(n),
            messages=messages_for(selected),
            recent=np.full(_WINDOW, math.inf),
            counters=np.zeros(4, dtype=np.int64),
            population=self.population,
            generations=self.generations,
            scale=self.variance_scale,
            least_spread=self.least_spread,
            least_progress=self.least_progress,
            clustering=self.clustering,
            shrinkage=n / (n + selected - 1) if self.shrinkage else 0.0,
            mean_shift=self.mean_shift,
        )

    def upcoming(self, state: State, trial: Trial, most: int) -> np.ndarray:
        return unit_points(trial, state.points[state.order[state.counters[_NEXT] :][: min(waiting(state), most)]])

    def stall(self, space: Space) -> int:
        return self.population * self.generations

    def work_per_trial(self, space: Space, n_rows: int) -> float:
        clustering = self._selected() ** 2 * (120.0 + 0.5 * len(space)) if self.clustering else 0.0
        return 300.0 + 30.0 * len(space) + clustering / self.population

    def counts(self, state: State) -> dict[tuple[str, ...], int]:
        return {("generations",): int(state.counters[_GENERATION]), ("clusters",): int(state.counters[_CLUSTERS])}
