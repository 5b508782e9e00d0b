"""What the model says at its own time points, beyond what holds at all times."""

import bisect
import math
from collections.abc import Collection
from typing import Any

import numpy as np
from pyomo import core
from pyomo.core.base.misc import apply_indexed_rule

from pyomo_acp.errors import ModelError
from pyomo_acp.read.dynamic.pieces import Piece, residuals
from pyomo_acp.read.dynamic.rules import param_rule
from pyomo_acp.read.dynamic.sampler import Sampler
from pyomo_acp.read.dynamic.snapshots import EQUALITY, Snapshot
from pyomo_acp.read.dynamic.timing import Key

_INSTANT = 1e-10  # the length of a piece for a single time, as a share of the horizon


def _variables(snapshot: Snapshot) -> dict[Key, set[Key]]:
    """By equality, its variables in time."""
    masks = snapshot.tape.dependencies([[k] for k in range(len(snapshot.keys))])
    return {
        label.key: {key for bit, key in enumerate(snapshot.keys) if mask >> bit & 1}
        for label, mask in zip(snapshot.labels, masks, strict=True)
        if label.kind == EQUALITY
    }


def _agrees(snapshot: Snapshot, piece: Piece, time: float) -> bool:
    numbers = piece.numbers_at(time)
    if snapshot.signature == piece.snapshot.signature:
        is_alike = list(map(id, snapshot.statics)) == list(map(id, piece.snapshot.statics))
        if is_alike and np.allclose(snapshot.numbers, numbers, 1e-8, 1e-9 * np.abs(piece.coefficients).max(axis=0)):
            return True
    own = residuals(snapshot, snapshot.numbers.tolist())
    usual = residuals(piece.snapshot, numbers.tolist())
    return all(
        np.isclose(level, usual[label], 1e-7, 1e-9, equal_nan=True) for label, level in own.items() if label in usual
    )


class Moments:
    """Gives a time its own piece where the rules there differ from the limit from the left, which a reading is."""

    def __init__(self, sampler: Sampler, pieces: list[Piece]) -> None:
        self._sampler, self._survey = sampler, sampler.survey
        self.pieces = pieces
        self._uses: dict[Any, dict[Key, set[Key]]] = {}
        for time in () if self._survey.is_discretised else self._survey.times:
            self._add_instant(time)

    def _number_at(self, time: float) -> int:
        return min(bisect.bisect_left(self.pieces, time, key=lambda piece: piece.end), len(self.pieces) - 1)

    def _variables(self, snapshot: Snapshot) -> dict[Key, set[Key]]:
        if snapshot.signature not in self._uses:
            self._uses[snapshot.signature] = _variables(snapshot)
        return self._uses[snapshot.signature]

    def _add_instant(self, time: float) -> None:
        times, number = self._survey.times, self._number_at(time)
        snapshot, before = self._sampler(time), self.pieces[number]
        if _agrees(snapshot, before, time):
            return
        after = self.pieces[self._number_at(math.nextafter(time, math.inf))]
        instant = _INSTANT * (times[-1] - times[0])
        if after is not before and _agrees(snapshot, after, time):
            self.pieces[number] = before._replace(end=time - instant)
            self.pieces[number + 1] = after._replace(start=time - instant)
            return
        own, usual = self._variables(snapshot), self._variables(before.snapshot)
        rates = set(self._survey.derivative_of.values())
        is_same_system = own.keys() == usual.keys() and all(
            own[key] & rates == usual[key] & rates and (time > times[0] or own[key] >= usual[key]) for key in own
        )
        if is_same_system:
            self._refuse_lone_values(time)
            start, end = (time, time + instant) if time == times[0] else (time - instant, time)
            parts = [
                _part(before, before.start, start),
                Piece(start, end, snapshot, snapshot.numbers[None, :]),
                _part(before, end, before.end),
            ]
            self.pieces[number : number + 1] = [part for part in parts if part.end > part.start]

    def _refuse_lone_values(self, time: float) -> None:
        """Raise if a Param has a value at this time but its default around it, which is seldom what is meant."""
        timing = self._survey.timing
        for param in timing.time.model().component_objects(core.Param):
            usual = None if timing.position(param) is None else param_rule(param)
            for rest in timing.other_indices(param) if usual is not None else ():
                index = timing.index(param, rest, time)
                around = apply_indexed_rule(param, usual, param.parent_block(), index) if callable(usual) else usual
                if core.value(param[index]) != core.value(around):
                    raise ModelError(
                        f"Param '{param.name}' has a value at time {time:g}, but only its default "
                        f"{core.value(around):g} just before and after. Give it a rule of time as its default, "
                        "or discretise the model first."
                    )

    def stands_alone(self, constraint: Any, determined: Collection[Key]) -> bool:
        """Whether a statement must be read as a row, because the simulation does not see to it."""
        key, time = self._survey.timing.locate(constraint)
        if time is None:
            return True
        usual = self.pieces[self._number_at(time)].snapshot
        if not constraint.equality:
            return not self._survey.is_discretised or all(label.key != key for label in usual.labels)
        own = self._variables(self._sampler(time)).get(key, set())
        usual_variables = self._variables(usual).get(key)
        if not usual_variables or (own.isdisjoint(determined) and own != usual_variables):
            return True
        return time == self._survey.times[0] and own != usual_variables and not self._survey.is_discretised


def _part(piece: Piece, start: float, end: float) -> Piece:
    """The same polynomials over a part of the piece."""
    if not end > start:
        return piece._replace(start=start, end=end)
    positions = np.linspace(0, 1, len(piece.coefficients))
    numbers = np.array([piece.numbers_at(start + position * (end - start)) for position in positions.tolist()])
    coefficients = np.linalg.solve(np.vander(positions, increasing=True), numbers)
    is_used = np.maximum.accumulate(piece.coefficients[::-1] != 0)[::-1]
    is_constant = ~is_used[1:].any(axis=0)
    return Piece(start, end, piece.snapshot, np.where(is_constant, piece.coefficients, coefficients * is_used))
