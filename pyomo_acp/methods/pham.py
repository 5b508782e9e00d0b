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
_BORN, _CHILD, _BEST, _FIRST_PARENT, _SECOND_PARENT, _BORN_AT_GAIN, _BY_RATIO = range(7)
_NO_CREDIT = -1
_STALL_PER_VARIABLE, _MOST_STALL_VARIABLES = 250, 30  # trials without a gain before a restart, for each member
_MOST_DRAWS = 10  # for a child that is no copy
_GREEDY_TRIALS = 15  # after a new best, in which ``parent="auto"`` takes the better parent
# With ``multiscale``: the chances that a mutation lands near a bound, a creep goes by ratio, and a shift is long.
_NEAR_A_BOUND, _CREEPS_BY_RATIO, _LONG_SHIFT = 0.3, 0.35, 0.3
_DECADES = 3.0  # by which such a mutation may shorten the distance to the bound
_ODDS_PER_RANGE, _LEAST_ODDS = 10.0, 1e-6
# With ``adaptive``:
_FIRST_MERIT, _MERIT_RATE, _FIXED_PART = 0.1, 0.02, 0.5  # that part of each share does not follow the merits
_CREEP_RATE, _CREEP_SUCCESS, _LEAST_CREEP, _MOST_CREEP = 0.5, 0.2, 0.01, 5.0


class State(NamedTuple):
    points: np.ndarray  # the population and one spare row, which the child takes
    objective: np.ndarray
    violation: np.ndarray
    maker: np.ndarray  # the operator to credit if this member becomes the parent of a new best
    series: np.ndarray  # first place and length of each that is longer than 1
    given_shares: np.ndarray
    shares: np.ndarray
    merits: np.ndarray  # how often each operator has lately made a new best
    creep_factors: np.ndarray  # for a creep by steps, and for one by ratio
    tallies: np.ndarray
    counters: np.ndarray
    creep: float
    alpha: float
    beta: float
    delta: float
    greedy_trials: float
    joint: bool
    multiscale: bool
    adaptive: bool
    draws: int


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
def _by_ratio(value: float, step: float) -> float:
    """Step in the logarithm of the odds, which near a bound multiplies the distance from it."""
    weight = max(value, _LEAST_ODDS) * math.exp(min(step, 50.0))
    return weight / (weight + max(1.0 - value, _LEAST_ODDS))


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
def _smooth(state: State, trial: Trial, a: int, child: int) -> None:
    points, chosen = state.points, below(trial.random, len(state.series))
    first, length = state.series[chosen, 0], state.series[chosen, 1]
    k = below(trial.random, length)
    other = other_than(trial.random, length, k)
    p, q = first + min(k, other), first + max(k, other)
    points[child, p] = 0.67 * points[a, p] + 0.33 * points[a, p + 1]
    points[child, q] = 0.67 * points[a, q] + 0.33 * points[a, q - 1]
    for j in range(p + 1, q):
        points[child, j] = 0.25 * points[a, j - 1] + 0.5 * points[a, j] + 0.25 * points[a, j + 1]


@kernel
def _move_stages(state: State, trial: Trial, swaps: bool, a: int, child: int) -> None:
    """Swap or shift. Series of one length are taken for the controls of the same stages, which belong together."""
    points, chosen = state.points, below(trial.random, len(state.series))
    length = state.series[chosen, 1]
    k, to_the_right = below(trial.random, length - swaps), uniform(trial.random) < 0.5
    is_long = state.multiscale and uniform(trial.random) < _LONG_SHIFT
    places = int(math.exp(uniform(trial.random) * math.log(length))) if is_long else 1
    for row in range(len(state.series)):
        if row != chosen and not (state.joint and state.series[row, 1] == length):
            continue
        first = state.series[row, 0]
        pivot = first + k
        if swaps:
            points[child, pivot], points[child, pivot + 1] = points[a, pivot + 1], points[a, pivot]
        elif to_the_right:
            for j in range(pivot + 1, first + length):
                points[child, j] = points[a, max(j - places, pivot)]
        else:
            for j in range(first, pivot):
                points[child, j] = points[a, min(j + places, pivot)]


@kernel
def _creep(state: State, trial: Trial, child: int) -> None:
    by_ratio = state.multiscale and uniform(trial.random) < _CREEPS_BY_RATIO
    state.counters[_BY_RATIO] = by_ratio
    size = state.creep * state.creep_factors[state.counters[_BY_RATIO]]
    for j in range(len(trial.levels)):
        value, step = state.points[child, j], size * normal(trial.random)
        state.points[child, j] = _by_ratio(value, _ODDS_PER_RANGE * step) if by_ratio else _within_bounds(value, step)


@kernel
def _breed(state: State, trial: Trial, operator: int, a: int, b: int, child: int) -> None:
    points, n = state.points, len(trial.levels)
    for j in range(n):
        points[child, j] = points[a, j]
    if operator == _MUTATION:
        j, bound = below(trial.random, n), float(below(trial.random, 2))
        is_near = state.multiscale and uniform(trial.random) < _NEAR_A_BOUND
        reach = _DECADES * math.log(10.0) * uniform(trial.random) if is_near else abs(normal(trial.random))
        points[child, j] += (bound - points[a, j]) * (1.0 - math.exp(-reach))
    elif operator == _CREEP:
        _creep(state, trial, child)
    elif operator == _SMOOTHING:
        _smooth(state, trial, a, child)
    elif operator <= _SWAP:
        _move_stages(state, trial, operator == _SWAP, a, child)
    elif operator <= _TWO_POINT:
        cut = below(trial.random, n - 1)
        other = other_than(trial.random, n - 1, cut) if operator == _TWO_POINT else n - 1
        for j in range(min(cut, other) + 1, max(cut, other) + 1):
            points[child, j] = points[b, j]
    else:
        reach = state.alpha if operator == _INTERPOLATION else -state.beta
        for j in range(n):
            points[child, j] = _within_bounds(points[a, j], reach * (points[b, j] - points[a, j]))


@helper
def _differ(points: np.ndarray, a: int, b: int) -> bool:
    j = 0
    while j < points.shape[1] and points[a, j] == points[b, j]:
        j += 1
    return j < points.shape[1]


@kernel
def ask(state: State, trial: Trial) -> int:
    counters, size = state.counters, len(state.points) - 1
    child = counters[_CHILD]
    for _ in range(state.draws if counters[_BORN] >= size else 0):  # steps 2 to 4
        a = below(trial.random, size)
        b = other_than(trial.random, size, a)
        a, b = a + (a >= child), b + (b >= child)
        operator = _choose_operator(state, trial, a, b)
        is_ordered = counters[_BORN] - counters[_BORN_AT_GAIN] < state.greedy_trials or operator >= _EXTRAPOLATION
        if is_ordered and precedes(state.violation[b], state.objective[b], state.violation[a], state.objective[a]):
            a, b = b, a
        _breed(state, trial, operator, a, b, child)
        state.maker[child] = operator
        counters[_FIRST_PARENT], counters[_SECOND_PARENT] = a, (b if operator >= _CROSSOVER else child)
        if _differ(state.points, child, a) and _differ(state.points, child, b):
            break
    write_unit_point(trial, state.points, child)
    return EVALUATE


@kernel
def _adapt(state: State, operator: int, is_best: bool) -> None:
    """Size the creep by Rechenberg's one-fifth rule, and favour the operators that have lately made a new best."""
    counters, merits, given = state.counters, state.merits, state.given_shares
    if operator == _CREEP:
        child, parent = counters[_CHILD], counters[_FIRST_PARENT]
        gains = precedes(
            state.violation[child], state.objective[child], state.violation[parent], state.objective[parent]
        )
        factor = state.creep_factors[counters[_BY_RATIO]] * math.exp(_CREEP_RATE * (gains - _CREEP_SUCCESS))
        # A creep that has shrunk away starts again, since a larger one may leave the valley.
        state.creep_factors[counters[_BY_RATIO]] = min(factor, _MOST_CREEP) if factor > _LEAST_CREEP else 1.0
    merits[operator] = max(merits[operator] + _MERIT_RATE * (is_best - merits[operator]), 1e-9)
    mean = 0.0
    for k in range(len(given)):
        mean += given[k] * merits[k]
    for k in range(len(given)):
        state.shares[k] = given[k] * (_FIXED_PART + (1.0 - _FIXED_PART) * merits[k] / mean)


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
    counters[_BORN_AT_GAIN] = counters[_BORN] if is_best else counters[_BORN_AT_GAIN]
    if counters[_BORN] <= size:
        counters[_CHILD] += 1
        return
    state.tallies[operator, _USES] += 1
    if state.adaptive:
        _adapt(state, operator, is_best)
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


# The settings that the paper prints.
AS_PRINTED: Mapping[str, Any] = {
    **{"creep_size": 0.02, "beta": 0.4, "parent": "random"},
    **{"joint_series": False, "multiscale": False, "adaptive": False, "skip_copies": False},
    **{"mutation_share": 0.1, "creep_share": 0.15, "shift_share": 0.15, "smoothing_share": 0.15, "swap_share": 0.1},
    **{"crossover_share": 0.1, "two_point_crossover_share": 0.1, "extrapolation_share": 0.15},
}


@dataclass(frozen=True)
class Pham(Method):
    name = "pham"
    ask = staticmethod(ask)
    tell = staticmethod(tell)
    for_polished_trials: ClassVar[Mapping[str, Any]] = {
        **AS_PRINTED,
        "creep_size": 0.2,
        "beta": 1.0,
        "creep_share": 0.4,
    }

    population: int = option(4, "members kept", 2, 2000)
    creep_size: float = option(0.04, "the standard deviation of a creep, as a share of the range", 0, 1)
    alpha: float = option(0.3, "how far interpolation goes towards the worse parent", 0, 1)
    beta: float = option(0.6, "how far extrapolation goes past the better parent", 0, 100)
    delta: float = option(1e-5 / math.log(2), "parents nearer than this mostly mutate; 0 turns that off", 0, 100)
    parent: str = option(
        "auto",
        "the parent that a one-parent operator uses; 'auto' takes the better one while the search gains",
        choices=("random", "better", "auto"),
    )
    joint_series: bool = option(True, "shift and swap move all the series of one length together")
    multiscale: bool = option(True, "some mutations land near a bound, some creeps go by ratio, some shifts are long")
    adaptive: bool = option(True, "the creep's size and the operators' shares follow their success")
    skip_copies: bool = option(True, "a child that equals a parent is drawn again, not evaluated")
    mutation_share: float = option(0.15, "one element moves towards a bound", most=1, above=0)
    creep_share: float = option(0.24, "every element takes a small step", 0, 1)
    shift_share: float = option(0.34, "part of a series moves outwards", 0, 1)
    smoothing_share: float = option(0.06, "part of a series is averaged", 0, 1)
    swap_share: float = option(0.03, "two neighbours change places", 0, 1)
    crossover_share: float = option(0.03, "the tail comes from the other parent", 0, 1)
    two_point_crossover_share: float = option(0.03, "a stretch comes from the other parent", 0, 1)
    extrapolation_share: float = option(0.12, "a step away from the worse parent", 0, 1)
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
            given_shares=shares / shares.sum(),
            shares=shares / shares.sum(),
            merits=np.full(len(OPERATORS), _FIRST_MERIT),
            creep_factors=np.ones(2),
            tallies=np.zeros((len(OPERATORS), len(_TALLIES)), dtype=np.int64),
            counters=np.zeros(7, dtype=np.int64),
            creep=self.creep_size,
            alpha=self.alpha,
            beta=self.beta,
            delta=self.delta,
            greedy_trials={"random": 0.0, "better": math.inf, "auto": float(_GREEDY_TRIALS)}[self.parent],
            joint=self.joint_series,
            multiscale=self.multiscale,
            adaptive=self.adaptive,
            draws=_MOST_DRAWS if self.skip_copies else 1,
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
