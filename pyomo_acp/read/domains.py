"""The values that a Pyomo variable may take."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.global_set import GlobalSets
from pyomo.core.base.range import NonNumericRange
from pyomo.core.expr import value as value_of

from pyomo_acp.errors import ModelError

_WHOLE = 1e-9  # an integer's bound may miss a whole number by rounding
_PLAIN_BOUNDS = frozenset((float, int, type(None)))


class Piece(NamedTuple):
    """A part of a domain: an interval if ``step`` is 0, else the values ``origin + k * step`` within it."""

    lower: float
    upper: float
    step: float = 0.0
    origin: float = 0.0

    @property
    def is_whole(self) -> bool:
        """Whether it is a run of consecutive integers."""
        if self.lower == self.upper:
            return self.lower % 1 == 0
        return self.step == 1 and self.origin == 0

    def clipped(self, lower: float, upper: float) -> "Piece":
        lower, upper = max(self.lower, lower), min(self.upper, upper)
        if self.step and math.isfinite(lower):
            lower = self.origin + self.step * math.ceil((lower - self.origin) / self.step - _WHOLE)
        if self.step and math.isfinite(upper):
            upper = self.origin + self.step * math.floor((upper - self.origin) / self.step + _WHOLE)
        return Piece(lower, upper, self.step, self.origin)

    def nearest(self, value: float) -> float:
        if self.step:
            value = self.origin + self.step * round((value - self.origin) / self.step)
        return min(max(value, self.lower), self.upper)


def _piece(start: float | None, end: float | None, step: float) -> Piece:
    if step < 0:  # counted down from the start
        start, end = end, start
    lower, upper = -math.inf if start is None else float(start), math.inf if end is None else float(end)
    origin = next((value for value in (lower, upper) if math.isfinite(value)), 0.0)
    return Piece(lower, upper, float(abs(step)), origin % 1 if abs(step) == 1 else origin)


def _domain_pieces(variable: Any) -> list[Piece]:
    start, end, step = variable.domain.get_interval()
    # Listed fractions are kept as they are: 0.1 + 2 * 0.1 is not the user's 0.3.
    if step is not None and step % 1 == 0 and not isinstance(start, str):
        return [_piece(start, end, step)]
    ranges = list(variable.domain.ranges())
    if any(isinstance(part, NonNumericRange) for part in ranges):
        raise ModelError(
            f"The domain of variable '{variable.name}' holds something other than numbers. "
            "Number the choices, and look up their properties by that number."
        )
    # The one range of Any has no ends.
    return sorted(
        _piece(getattr(part, "start", None), getattr(part, "end", None), getattr(part, "step", 0)) for part in ranges
    )


class Domains:
    """Looks up the pieces of variables, working out each distinct domain once."""

    def __init__(self) -> None:
        self._pieces: dict[int, list[Piece]] = {}
        self._allowed: dict[tuple[int, float | None, float | None], list[Piece]] = {}

    def of(self, variable: Any) -> list[Piece]:
        key = id(variable.domain)
        if key not in self._pieces:
            self._pieces[key] = _domain_pieces(variable)
        return self._pieces[key]

    def pieces(self, variable: Any, lower: float, upper: float) -> list[Piece]:
        """The parts of the domain within the bounds, in rising order. Empty if no value is left."""
        clipped = (piece.clipped(lower, upper) for piece in self.of(variable))
        return [piece for piece in clipped if piece.lower <= piece.upper]

    def allowed(self, variable: Any, bounds_of: Callable[[Any], tuple[float, float]]) -> list[Piece]:
        """The pieces within its own bounds, which are worked out once for each domain and pair of plain bounds."""
        key = id(variable.domain), variable._lb, variable._ub
        if type(key[1]) not in _PLAIN_BOUNDS or type(key[2]) not in _PLAIN_BOUNDS:
            return self.pieces(variable, *bounds_of(variable))
        if key not in self._allowed:
            self._allowed[key] = self.pieces(variable, *bounds_of(variable))
        return self._allowed[key]


def nearest(pieces: list[Piece], value: float) -> float:
    return min((piece.nearest(value) for piece in pieces), key=lambda allowed: abs(allowed - value))


_GLOBAL_DOMAINS = Domains()  # only for Pyomo's own sets, which never change and whose ids are never reused
_GLOBAL_IDS = frozenset(map(id, GlobalSets.values()))


def is_global(domain: Any) -> bool:
    """Whether the domain is one of Pyomo's own sets."""
    return id(domain) in _GLOBAL_IDS


def outside_domain(variable: Any, value: float) -> float:
    """The distance of a value from the variable's Pyomo domain, whatever its own bounds say."""
    if not math.isfinite(value):
        return math.inf
    if variable.is_logical_type():
        return float(min(abs(value), abs(value - 1)))
    domain = variable.domain
    if is_global(domain):
        pieces = _GLOBAL_DOMAINS.of(variable)
    elif value in domain:
        return 0.0
    else:
        pieces = Domains().pieces(variable, -math.inf, math.inf)
    return min([abs(piece.nearest(value) - value) for piece in pieces], default=math.inf)


def _declared(bounds: list[Any], missing: float) -> list[Any]:
    if not set(map(type, bounds)) <= {float, int, type(None)}:
        bounds = [None if bound is None else np.asarray(value_of(bound)).item() for bound in bounds]
    return [missing if bound is None else bound for bound in bounds]


def declared_bounds(variables: Sequence[Any]) -> np.ndarray:
    """The lower and the upper bounds of numeric variables, without those of their domains."""
    # The public properties consult the domain each time, which takes fifty times as long.
    lower, upper = (list(map(operator.attrgetter(name), variables)) for name in ("_lb", "_ub"))
    return np.array([_declared(lower, -math.inf), _declared(upper, math.inf)], dtype=float)


def outside_each(variables: Sequence[Any], values: np.ndarray) -> np.ndarray:
    """The distance of each finite value from its numeric variable's bounds, or from its domain."""
    lower, upper = declared_bounds(variables)
    with np.errstate(all="ignore"):
        distances = np.maximum(np.maximum(lower - values, values - upper), 0.0)
    domains = np.fromiter(map(id, map(operator.attrgetter("domain"), variables)), np.uint64, len(variables))
    is_done = np.zeros(len(variables), dtype=bool)
    for key in _GLOBAL_IDS.intersection(domains.tolist()):
        places = np.flatnonzero(domains == key)
        pieces = _GLOBAL_DOMAINS.of(variables[places[0]])
        if len(pieces) == 1 and (not pieces[0].step or pieces[0].is_whole):
            nearest = np.clip(values[places].round() if pieces[0].step else values[places], *pieces[0][:2])
            distances[places], is_done[places] = np.maximum(distances[places], np.abs(nearest - values[places])), True
    for k in np.flatnonzero(~is_done).tolist():
        distances[k] = max(distances[k], outside_domain(variables[k], float(values[k])))
    return distances
