"""Pham's evolutionary method (1998): a tiny population, and operators that know the order along a series.

Step numbers are those of docs/methods.md.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyomo_acp.methods.chance import below, normal, other_than, uniform
from pyomo_acp.methods.method import (
    EVALUATE,
    Method,
    Space,
    Trial,
    precedes,
    read_unit_point,
    unit_points,
    write_unit_point,
)
from pyomo_acp.runtime.jit import helper, kernel
from pyomo_acp.runtime.options import option

OPERATORS = (
    *("mutation", "creep", "shift", "smoothing", "swap"),
    *("crossover", "two_point_crossover", "extrapolation", "interpolation"),
)
_MUTATION, _CREEP, _SHIFT, _SMOOTHING, _SWAP = range(5)
_CROSSOVER, _TWO_POINT, _EXTRAPOLATION, _INTERPOLATION = range(5, 9)
_TALLIES = ("uses", "direct", "delayed")
_USES, _DIRECT, _DELAYED = range(3)
_BORN, _CHILD, _BEST, _FIRST_PARENT, _SECOND_PARENT = range(5)
_NO_CREDIT = -1
_STALL_PER_VARIABLE, _MOST_STALL_VARIABLES = 250, 30  # trials without a gain before a restart, for each member


class State(NamedTuple):
    points: np.ndarray  # the population and one spare row, which the child takes
    objective: np.ndarray
    violation: np.ndarray
    maker: np.ndarray  # the operator to credit if this member becomes the parent of a new best
    series: np.ndarray  # first place and length of each that is longer than 1
    shares: np.ndarray
    tallies: np.ndarray
    counters: np.ndarray
    creep: float
    alpha: float
    beta: float
    delta: float
    better_parent: bool


@helper
def _within_bounds(value: float, step: float) -> float:
    if value == (0.0 if step < 0.0 else 1.0):
        return value
    for _ in range(60):
        if 0.0 <= value + step <= 1.0:
            return value + step
        step *= 0.5
    return value


@helper
def _choose_operator(state: State, trial: Trial, a: int, b: int) -> int:
    """Step 3: the more alike the parents, the likelier is mutation."""
    squares = 0.0
    for j in range(len(trial.levels)):
        squares += (state.points[a, j] - state.points[b, j]) * (state.points[a, j] - state.points[b, j])
    extra = math.exp(-math.sqrt(squares) / state.delta) if state.delta else 0.0
    if uniform(trial.random) < state.shares[_MUTATION] + extra:
        return _MUTATION
    pointer, chosen = uniform(trial.random) * (1.0 - state.shares[_MUTATION]), _MUTATION
    for operator in range(1, len(state.shares)):
        if state.shares[operator] > 0.0 and pointer >= 0.0:
            pointer, chosen = pointer - state.shares[operator], operator
    return chosen


@kernel
def _change_series(state: State, trial: Trial, operator: int, a: int, child: int) -> None:
    points, chosen = state.points, below(trial.random, len(state.series))
    first, length = state.series[chosen, 0], state.series[chosen, 1]
    if operator == _SWAP:
        j = first + below(trial.random, length - 1)
        points[child, j], points[child, j + 1] = points[a, j + 1], points[a, j]
        return
    k = below(trial.random, length)
    if operator == _SMOOTHING:
        other = other_than(trial.random, length, k)
        p, q = first + min(k, other), first + max(k, other)
        points[child, p] = 0.67 * points[a, p] + 0.33 * points[a, p + 1]
        points[child, q] = 0.67 * points[a, q] + 0.33 * points[a, q - 1]
        for j in range(p + 1, q):
            points[child, j] = 0.25 * points[a, j - 1] + 0.5 * points[a, j] + 0.25 * points[a, j + 1]
    elif uniform(trial.random) < 0.5:
        for j in range(first + k + 1, first + length):
            points[child, j] = points[a, j - 1]
    else:
        for j in range(first, first + k):
            points[child, j] = points[a, j + 1]


@kernel
def _breed(state: State, trial: Trial, operator: int, a: int, b: int, child: int) -> None:
    points, n = state.points, len(trial.levels)
    for j in range(n):
        points[child, j] = points[a, j]
    if operator == _MUTATION:
        j, bound = below(trial.random, n), float(below(trial.random, 2))
        points[child, j] += (bound - points[a, j]) * (1.0 - math.exp(-abs(normal(trial.random))))
    elif _SHIFT <= operator <= _SWAP:
        _change_series(state, trial, operator, a, child)
    elif _CROSSOVER <= operator <= _TWO_POINT:
        cut = below(trial.random, n - 1)
        other = other_than(trial.random, n - 1, cut) if operator == _TWO_POINT else n - 1
        for j in range(min(cut, other) + 1, max(cut, other) + 1):
            points[child, j] = points[b, j]
    else:
        reach = state.alpha if operator == _INTERPOLATION else -state.beta
        for j in range(n):
            step = state.creep * normal(trial.random) if operator == _CREEP else reach * (points[b, j] - points[a, j])
            points[child, j] = _within_bounds(points[a, j], step)


@kernel
def ask(state: State, trial: Trial) -> int:
    counters, size = state.counters, len(state.points) - 1
    child = counters[_CHILD]
    if counters[_BORN] >= size:  # steps 2 to 4
        a = below(trial.random, size)
        b = other_than(trial.random, size, a)
        a, b = a + (a >= child), b + (b >= child)
        operator = _choose_operator(state, trial, a, b)
        is_ordered = state.better_parent or operator >= _EXTRAPOLATION
        if is_ordered and precedes(state.violation[b], state.objective[b], state.violation[a], state.objective[a]):
            a, b = b, a
        _breed(state, trial, operator, a, b, child)
        state.maker[child] = operator
        counters[_FIRST_PARENT], counters[_SECOND_PARENT] = a, (b if operator >= _CROSSOVER else child)
    write_unit_point(trial, state.points, child)
    return EVALUATE


@kernel
def tell(state: State, trial: Trial, objective: float, violation: float, moved: bool) -> None:
    counters, size = state.counters, len(state.points) - 1
    child, best, operator = counters[_CHILD], counters[_BEST], state.maker[counters[_CHILD]]
    state.objective[child], state.violation[child] = objective, violation
    if moved:
        read_unit_point(trial, state.points, child)
    is_best = precedes(violation, objective, state.violation[best], state.objective[best])
    counters[_BEST] = child if is_best else best
    counters[_BORN] += 1
    if counters[_BORN] <= size:
        counters[_CHILD] += 1
        return
    state.tallies[operator, _USES] += 1
    if is_best:
        state.tallies[operator, _DIRECT] += 1
        state.maker[child] = _NO_CREDIT
        for parent in (counters[_FIRST_PARENT], counters[_SECOND_PARENT]):
            if state.maker[parent] != _NO_CREDIT:
                state.tallies[state.maker[parent], _DELAYED] += 1
    # Step 5: the worse of two random members goes, so a poor child often survives and the best always does.
    a = below(trial.random, size + 1)
    b = other_than(trial.random, size + 1, a)
    a_stays = precedes(state.violation[a], state.objective[a], state.violation[b], state.objective[b])
    counters[_CHILD] = b if a_stays or a == counters[_BEST] else a


@dataclass(frozen=True)
class Pham(Method):
    name = "pham"
    ask = staticmethod(ask)
    tell = staticmethod(tell)
    for_polished_trials: ClassVar[Mapping[str, Any]] = {"creep_size": 0.2, "beta": 1.0, "creep_share": 0.4}

    population: int = option(4, "members kept", 2, 2000)
    creep_size: float = option(0.02, "the standard deviation of a creep, as a share of the range", 0, 1)
    alpha: float = option(0.3, "how far interpolation goes towards the worse parent", 0, 1)
    beta: float = option(0.4, "how far extrapolation goes past the better parent", 0, 100)
    delta: float = option(1e-5 / math.log(2), "parents nearer than this mostly mutate; 0 turns that off", 0, 100)
    parent: str = option("random", "the parent that a one-parent operator uses", choices=("random", "better"))
    mutation_share: float = option(0.10, "one element moves towards a bound", most=1, above=0)
    creep_share: float = option(0.15, "every element takes a small step", 0, 1)
    shift_share: float = option(0.15, "part of a series moves by one place", 0, 1)
    smoothing_share: float = option(0.15, "part of a series is averaged", 0, 1)
    swap_share: float = option(0.10, "two neighbours change places", 0, 1)
    crossover_share: float = option(0.10, "the tail comes from the other parent", 0, 1)
    two_point_crossover_share: float = option(0.10, "a stretch comes from the other parent", 0, 1)
    extrapolation_share: float = option(0.15, "a step away from the worse parent", 0, 1)
    interpolation_share: float = option(0.0, "a step towards the worse parent", 0, 1)

    def start(self, space: Space, trial: Trial, generator: np.random.Generator) -> State:
        rows, n = self.population + 1, len(space)
        points = generator.random((rows, n))
        points[0] = space.to_unit(trial.coordinates)
        firsts = np.flatnonzero(np.diff(space.series, prepend=np.inf))
        if len(firsts) == n:  # a model with no natural order is one series
            firsts = firsts[:1]
        series = np.column_stack([firsts, np.diff(firsts, append=n)])
        series = np.ascontiguousarray(series[series[:, 1] > 1])
        shares = np.array([getattr(self, f"{operator}_share") for operator in OPERATORS])
        shares[[_SHIFT, _SMOOTHING, _SWAP]] *= len(series) > 0
        shares[[_CROSSOVER, _TWO_POINT]] *= [n > 1, n > 2]
        return State(
            points=points,
            objective=np.full(rows, math.inf),
            violation=np.full(rows, math.inf),
            maker=np.full(rows, _NO_CREDIT, dtype=np.int64),
            series=series,
            shares=shares / shares.sum(),
            tallies=np.zeros((len(OPERATORS), len(_TALLIES)), dtype=np.int64),
            counters=np.zeros(5, dtype=np.int64),
            creep=self.creep_size,
            alpha=self.alpha,
            beta=self.beta,
            delta=self.delta,
            better_parent=self.parent == "better",
        )

    def upcoming(self, state: State, trial: Trial, most: int) -> np.ndarray:
        """The rest of the first population, which is all that is known ahead."""
        return unit_points(trial, state.points[state.counters[_BORN] : self.population][:most])

    def stall(self, space: Space) -> int:
        return _STALL_PER_VARIABLE * self.population * min(max(len(space), 2), _MOST_STALL_VARIABLES)

    def work_per_trial(self, space: Space, n_rows: int) -> float:
        return 100.0 + 8.0 * len(space)

    def counts(self, state: State) -> dict[tuple[str, ...], int]:
        return {
            ("operators", operator, tally): int(state.tallies[row, column])
            for row, operator in enumerate(OPERATORS)
            for column, tally in enumerate(_TALLIES)
        }
