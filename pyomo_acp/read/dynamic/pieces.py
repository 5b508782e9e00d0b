"""Cut the horizon into pieces, in each of which the equations keep their form and their numbers are polynomials.

Rules are Python, so the only general way to learn how they depend on time is to call them.
"""

import bisect
import collections
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.errors import ModelError
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.read.dynamic.sampler import Sampler
from pyomo_acp.read.dynamic.scope import Scope
from pyomo_acp.read.dynamic.snapshots import EQUALITY, Label, Snapshot

_FIRST_SAMPLES = 60  # spread evenly over the horizon
_DEGREE = 8  # the highest of a piece's polynomials
_ACCURACY = 1e-10  # of those, relative to each number's size
_RESOLUTION = 1e-11  # of a jump's time, as a share of the horizon
_INSET = 1e-9  # how far samples stay from a piece's ends, as a share of the horizon
_BESIDE = 1.3e-7  # how far from a hinted time its two samples lie, likewise
_MOST_PIECES = 2000
_NODES = 0.5 - 0.5 * np.cos(np.pi * (np.arange(1, 12) + 0.01) / 12)  # off the middle, where t may be a round number
_SHORTEST = 100  # insets; a shorter piece is taken as constant
_ELEMENT_DEGREE, _ELEMENT_ACCURACY = 3, 1e-6  # of the fit in a discretised model


class Piece(NamedTuple):
    start: float
    end: float
    snapshot: Snapshot
    coefficients: np.ndarray  # by power of the position in the piece, and by number

    def numbers_at(self, time: float) -> np.ndarray:
        return ((time - self.start) / (self.end - self.start)) ** np.arange(len(self.coefficients)) @ self.coefficients


def _form(snapshot: Snapshot) -> Hashable:
    return snapshot.signature, tuple(map(id, snapshot.statics))


def _fit(positions: np.ndarray, numbers: np.ndarray, degree: int, tolerances: np.ndarray) -> tuple[np.ndarray, bool]:
    """Fit each number by a polynomial of the lowest degree that does. Returns the coefficients, and whether all fit."""
    coefficients = np.zeros((degree + 1, numbers.shape[1]))
    coefficients[0], is_open = numbers[0], (numbers != numbers[0]).any(axis=0)
    for count in range(2, degree + 2):
        if not is_open.any():
            break
        powers = np.vander(positions, count, increasing=True)
        fitted = coefficients[:count, is_open] = np.linalg.lstsq(powers, numbers[:, is_open], rcond=None)[0]
        is_open[is_open] = np.abs(powers @ fitted - numbers[:, is_open]).max(axis=0) > tolerances[is_open]
    return coefficients, not is_open.any()


class _Cutter:
    def __init__(
        self, sampler: Callable[[float], Snapshot], own_times: list[float], hints: Sequence[float] = ()
    ) -> None:
        """Take the first samples. Those beside the ``hints`` find pulses that are too short for the others."""
        self._sampler, self._own = sampler, own_times
        self._snapshots: dict[float, Snapshot] = {}
        self._sampled: list[float] = []  # in order
        self._span = self._own[-1] - self._own[0]
        self._sizes: dict[Hashable, np.ndarray] = {}
        shares = (np.arange(_FIRST_SAMPLES) + math.sqrt(0.3)) / _FIRST_SAMPLES  # never a round time
        within = (start + math.sqrt(0.3) * (end - start) for start, end in itertools.pairwise(self._own))
        beside = (hint + side * self._span for hint in hints for side in (-_BESIDE, _BESIDE))
        for time in [*(self._own[0] + shares * self._span).tolist(), *within, *beside]:
            if self._own[0] < time < self._own[-1]:
                self._sample(time)

    def _sample(self, time: float) -> Snapshot:
        if time in self._snapshots:
            return self._snapshots[time]
        snapshot = self._snapshots[time] = self._sampler(time)
        bisect.insort(self._sampled, time)
        if not np.isfinite(snapshot.numbers).all():
            raise ModelError(f"The model's equations hold an infinite or undefined number at time {time:g}.")
        sizes = self._sizes.get(snapshot.signature, 1e-300)
        self._sizes[snapshot.signature] = np.maximum(sizes, np.abs(snapshot.numbers))
        return snapshot

    def _times_between(self, start: float, end: float) -> list[float]:
        return self._sampled[bisect.bisect_right(self._sampled, start) : bisect.bisect_left(self._sampled, end)]

    def _piece(self, start: float, end: float) -> Piece | None:
        inset = min(_INSET * self._span, 0.1 * (end - start))
        nodes = (start + inset + _NODES * (end - start - 2 * inset)).tolist()
        if end - start < _SHORTEST * _INSET * self._span:
            middle = self._sample(nodes[len(nodes) // 2])
            return Piece(start, end, middle, middle.numbers[None, :])
        known = self._times_between(start + inset, end - inset)
        if len(known) > _DEGREE + 1 and self._fitted(start, end, known) is None:  # samples are dear
            return None
        return self._fitted(start, end, [*nodes, start + inset, end - inset, *known])

    def _fitted(self, start: float, end: float, times: list[float]) -> Piece | None:
        snapshots = list(map(self._sample, times))
        if len(set(map(_form, snapshots))) > 1:
            return None
        positions = (np.array(times) - start) / (end - start)
        numbers = np.array([each.numbers for each in snapshots])
        # What matters is the effect on an integral, so a short piece may be less exact.
        tolerances = _ACCURACY * self._sizes[snapshots[0].signature] * math.sqrt(self._span / (end - start))
        coefficients, fits = _fit(positions, numbers, _DEGREE, tolerances)
        return Piece(start, end, snapshots[0], coefficients) if fits else None

    def _roughness(self, start: float, end: float) -> float:
        """The fourth difference, in units of the accuracy."""
        middle = 0.5 * (start + end)
        snapshots = [self._sample(t) for t in (start, 0.5 * (start + middle), middle, 0.5 * (middle + end), end)]
        if len(set(map(_form, snapshots))) > 1:
            return math.inf
        differences = np.array([1, -4, 6, -4, 1]) @ np.array([each.numbers for each in snapshots])
        return float((np.abs(differences) / (_ACCURACY * self._sizes[snapshots[0].signature])).max(initial=0.0))

    def _cut(self, start: float, end: float) -> float:
        """Where to split a span: at a time of the model's own, or else a jump or kink, or else the middle."""
        inset = _INSET * self._span
        own = [time for time in self._own if start + 10 * inset < time < end - 10 * inset]
        if own:
            return own[len(own) // 2]
        low, high, roughness = start + 1.37 * inset, end - 1.11 * inset, 0.0
        times = sorted([low, *self._times_between(low, high), high])
        for pair in itertools.pairwise(times):  # a short pulse shows only in the samples that met it
            first, second = map(self._sample, pair)
            if _form(first) != _form(second) or self._is_step(times, *pair):
                low, high = pair
                break
        while high - low > _RESOLUTION * self._span:
            middle = 0.5 * (low + high)
            left, right = self._roughness(low, middle), self._roughness(middle, high)
            if max(left, right) < 1:
                is_smooth = roughness < 100 and high - low > 1e-5 * (end - start)
                if is_smooth:
                    return 0.5 * (start + end)
                break
            (low, high), roughness = ((low, middle) if left > right else (middle, high)), max(left, right)
        cut = _roundest(low, high, 0.5 * (low + high))
        # Trouble at an end is a singularity, such as a root of the time, which only halving gets near enough.
        return cut if start + 30 * inset < cut < end - 30 * inset else 0.5 * (start + end)

    def _is_step(self, times: list[float], before: float, after: float) -> bool:
        """Whether a number that was constant up to ``before`` has changed by ``after``."""
        first, last, new = (self._sample(time).numbers for time in (times[0], before, after))
        return before > times[0] and bool(((first == last) & (last != new)).any())

    def pieces(self) -> list[Piece]:
        pieces, pending = [], [(self._own[0], self._own[-1])]
        while pending:
            start, end = pending.pop()
            if (piece := self._piece(start, end)) is not None:
                pieces.append(piece)
                continue
            cut = self._cut(start, end)
            pending += [(cut, end), (start, cut)]
            if len(pieces) + len(pending) > _MOST_PIECES:
                raise ModelError(
                    f"The model's equations change more than {_MOST_PIECES} times over the horizon. Smooth the "
                    "time-dependent data, or discretise the model first."
                )
        return pieces


def _roundest(low: float, high: float, middle: float) -> float:
    return next((rounded for digits in range(-12, 16) if low <= (rounded := round(middle, digits)) <= high), middle)


def _element_piece(sampler: Sampler, start: float, end: float, times: list[float], n_equalities: int) -> Piece | None:
    """Fit a finite element's piece to those of its points that have the most usual form."""
    times = [time for time in times if _count_equalities(sampler(time)) == n_equalities]
    if not times:
        return None
    form = collections.Counter(_form(sampler(time)) for time in times).most_common(1)[0][0]
    times = [time for time in times if _form(sampler(time)) == form]
    positions = (np.array(times) - start) / (end - start)
    numbers = np.array([sampler(time).numbers for time in times])
    degree = min(len(times) - 1, _ELEMENT_DEGREE)
    coefficients, _ = _fit(positions, numbers, degree, _ELEMENT_ACCURACY * np.abs(numbers).max(axis=0))
    return Piece(start, end, sampler(times[0]), coefficients)


def _count_equalities(snapshot: Snapshot) -> int:
    return sum(label.kind == EQUALITY for label in snapshot.labels)


def _continues(last: Piece, piece: Piece) -> bool:
    is_alike = _form(piece.snapshot) == _form(last.snapshot) and np.array_equal(piece.coefficients, last.coefficients)
    return is_alike and not piece.coefficients[1:].any()


def _pieces_of_elements(sampler: Sampler) -> list[Piece]:
    times, edges = sampler.survey.times, sampler.survey.timing.time.get_finite_elements()
    usual = max(_count_equalities(sampler(time)) for time in times[1:-1] or times[1:])
    pieces: list[Piece] = []
    for start, end in itertools.pairwise(edges):
        inside = times[np.searchsorted(times, start, side="right") : np.searchsorted(times, end, side="right")]
        piece = _element_piece(sampler, start, end, inside, usual)
        if pieces and (piece is None or _continues(pieces[-1], piece)):
            pieces[-1] = pieces[-1]._replace(end=end)
        elif piece is not None:
            pieces.append(piece if pieces else piece._replace(start=edges[0]))
    return pieces


def find_pieces(sampler: Sampler) -> list[Piece]:
    """Cut the horizon: at the finite elements of a discretised model, and else wherever the rules change."""
    if sampler.survey.is_discretised:
        return _pieces_of_elements(sampler)
    return _Cutter(sampler, sampler.survey.times, sampler.hints).pieces()


def pieces_of_function(function: Callable[[float], float], own_times: list[float]) -> list[Piece]:
    """Cut a function of time into pieces, whose one number is its value."""
    empty = TapeBuilder().finish([], [])
    scope = Scope({})
    scope.explore(function)

    def sample(time: float) -> Snapshot:
        return Snapshot((), empty, [], [], [], np.array([float(function(time))]), set())

    return _Cutter(sample, own_times, scope.times_within(own_times[0], own_times[-1])).pieces()


def residuals(snapshot: Snapshot, numbers: Sequence[float]) -> dict[Label, float]:
    """The equalities at an arbitrary point, which is the same for every snapshot."""
    build = TapeBuilder()
    arbitrary = (0.3 + 0.4 * (hash(name) % 1009) / 1009 for name in [*snapshot.keys, *map(id, snapshot.statics)])
    outputs = build.call(snapshot.tape, [build.constant(float(each)) for each in (*arbitrary, *numbers)])
    return {
        label: build.known[node] for label, node in zip(snapshot.labels, outputs, strict=True) if label.kind == EQUALITY
    }
