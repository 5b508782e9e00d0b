"""What can happen to particles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pyomo_acp.errors import InputError, InputTypeError
from pyomo_acp.pemc import checks, kernels


def _check_rate(rate: Any, name: str) -> None:
    if not callable(rate):
        checks.number(rate, f"{name}, unless it is a function,")


@dataclass(frozen=True, kw_only=True)
class Discrete:
    """A mechanism made of events."""

    name: str | None = None
    fast: bool | None = None

    def __post_init__(self) -> None:
        checks.one_of(self.fast, "fast", (None, True, False))
        if self.name is not None:
            checks.label(self.name, "name")


@dataclass(frozen=True)
class Aggregation(Discrete):
    """Two particles merge, at the rate ``kernel(u, v)`` of their volumes.

    The kernel is Smoluchowski's: a constant K gives dN/dt = -K N^2 / 2. With several kinds of particle,
    ``between`` names the kinds of ``u`` and ``v``, and ``into`` that of the result (by default, of ``u``).
    ``name`` labels the event counts, and ``fast`` overrides the hybrid method's choice.
    """

    kernel: Callable[[Any, Any], Any] | float
    _: KW_ONLY
    between: tuple[str, str] | None = None
    into: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_rate(self.kernel, "kernel")
        for name in kernels.__all__:
            if self.kernel is getattr(kernels, name):
                raise InputTypeError(f"kernel lacks its coefficient: call it, as in kernels.{name}(1.0)")
        if self.between is not None and not (isinstance(self.between, tuple | list) and len(self.between) == 2):
            raise InputError(f"between must be two kinds, such as ('A', 'B'), not {self.between!r}")


@dataclass(frozen=True)
class Breakage(Discrete):
    """A particle breaks, at the rate ``rate(v)``, into fragments that share its volume and properties.

    ``fragments`` is a list of fractions that sum to 1, or a function ``(rng, count)`` that returns
    ``count`` such rows. By default there are two fragments, cut at a uniformly random place.
    """

    rate: Callable[[Any], Any] | float
    _: KW_ONLY
    fragments: Sequence[float] | Callable[[np.random.Generator, int], Any] | None = None
    kind: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_rate(self.rate, "rate")
        draw_fractions(self, np.random.default_rng(0), 3)


@dataclass(frozen=True)
class Nucleation(Discrete):
    """Particles of one ``volume`` appear, ``rate`` of them per unit of time and of system volume."""

    rate: float
    volume: float
    _: KW_ONLY
    kind: str | None = None
    properties: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number(self.rate, "rate")
        checks.number(self.volume, "volume", positive=True)
        checks.amounts(self.properties, "properties")


@dataclass(frozen=True)
class Growth:
    """Every particle grows by dv/dt = ``rate(v)``, which may not be negative.

    ``contents`` gives the amount of each property that a unit of new volume brings.
    """

    rate: Callable[[Any], Any] | float
    _: KW_ONLY
    kind: str | None = None
    contents: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        _check_rate(self.rate, "rate")
        checks.amounts(self.contents, "contents")


Mechanism = Aggregation | Breakage | Nucleation | Growth


def draw_fractions(breakage: Breakage, rng: np.random.Generator, count: int) -> np.ndarray:
    """The fragments of the next ``count`` breakages, one row each."""
    if breakage.fragments is None:
        cut = rng.random(count)
        return np.column_stack([cut, 1 - cut])
    if callable(breakage.fragments):
        fractions = np.asarray(breakage.fragments(rng, count), dtype=float)
    else:
        fractions = np.tile(checks.numbers(breakage.fragments, "fragments"), (count, 1))
    if fractions.ndim != 2 or len(fractions) != count or fractions.shape[1] < 2:
        raise InputError(
            f"fragments must give two or more fractions for each of {count} breakages, "
            f"but gave the shape {fractions.shape}"
        )
    sums = fractions.sum(axis=1, keepdims=True)
    valid = (fractions >= 0) & (np.abs(sums - 1) < 1e-6)
    if not valid.all():
        example = fractions[np.argmin(valid.all(axis=1))]
        raise InputError(f"fragments must be fractions of at least 0 that sum to 1, not {example}")
    return fractions / sums
