"""The particles at time 0."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_acp.errors import InputError, InputTypeError
from pyomo_acp.pemc import checks

DEFAULT_KIND = "particle"
_QUANTILES_AT_ONCE = 1 << 16  # SciPy makes a dozen temporary arrays of this length
_NEGLIGIBLE_TAIL = 1e-9  # the probability that is cut off each end of a distribution
_TAIL_SHARE = 0.25  # of a weighted start, spent on equal ratios of the probability that lies above

# From probabilities in (0, 1) to the volumes there, and the amount of each property.
_Quantiles = Callable[[np.ndarray], tuple[np.ndarray, Mapping[str, Any]]]


@dataclass(frozen=True, eq=False)
class Population:
    """Particles of one kind. Made by ``monodisperse``, ``distributed``, ``measured`` or ``empty``."""

    kind: str
    concentration: float
    _property_names: tuple[str, ...] = field(repr=False)
    _quantiles: _Quantiles = field(repr=False)


def _population(kind: str, concentration: float, names: Mapping[str, Any], sizes: _Quantiles) -> Population:
    return Population(checks.label(kind, "kind"), checks.number(concentration, "concentration"), tuple(names), sizes)


def _as_volumes(sizes: np.ndarray, diameters: bool) -> np.ndarray:
    with np.errstate(over="ignore"):
        volumes = math.pi / 6 * sizes**3 if diameters else sizes
    return checks.numbers(volumes, "The volumes of the sizes at the start", positive=True)


def monodisperse(
    volume: float = 1.0,
    concentration: float = 1.0,
    *,
    kind: str = DEFAULT_KIND,
    properties: Mapping[str, float] | None = None,
) -> Population:
    """Particles of one volume, ``concentration`` of them per unit of system volume.

    ``properties`` gives the amounts that each particle holds, such as ``{"binder": 0.1}``.
    """
    size = checks.number(volume, "volume", positive=True)
    amounts = checks.amounts(properties, "properties")
    return _population(kind, concentration, amounts, lambda levels: (np.full(len(levels), size), amounts))


def distributed(
    distribution: Any,
    concentration: float = 1.0,
    *,
    diameters: bool = False,
    kind: str = DEFAULT_KIND,
    contents: Mapping[str, float] | None = None,
) -> Population:
    """Particles whose volumes, or ``diameters``, follow a SciPy distribution by number.

    ``contents`` gives the amount of each property per unit of particle volume.
    """
    inverse = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if inverse is None:
        raise InputTypeError(
            f"distribution must be a SciPy distribution such as stats.lognorm(0.5), not {distribution!r}; "
            "for a list of sizes use measured()"
        )
    try:
        smallest = inverse(_NEGLIGIBLE_TAIL)
    except TypeError:
        raise InputTypeError("distribution must come with its parameters, as in stats.lognorm(0.5)") from None
    if not smallest > 0:
        raise InputError(
            f"distribution must give sizes above 0 but gives {smallest}: check its parameters, or truncate it"
        )
    densities = checks.amounts(contents, "contents")

    def quantiles(levels: np.ndarray) -> tuple[np.ndarray, Mapping[str, Any]]:
        volumes = _as_volumes(np.asarray(inverse(np.maximum(levels, _NEGLIGIBLE_TAIL)), float), diameters)
        return volumes, {name: density * volumes for name, density in densities.items()}

    return _population(kind, concentration, densities, quantiles)


def measured(
    sizes: ArrayLike,
    concentration: float = 1.0,
    *,
    weights: ArrayLike | None = None,
    diameters: bool = False,
    kind: str = DEFAULT_KIND,
    properties: Mapping[str, ArrayLike] | None = None,
) -> Population:
    """Particles drawn from a list of volumes, or ``diameters``.

    ``weights`` gives the relative number at each size. ``properties`` gives the amounts that a particle
    holds: one number for all, or one for each size.
    """
    volumes = _as_volumes(checks.numbers(sizes, "sizes", positive=True), diameters)
    order = np.argsort(volumes, kind="stable")

    def for_each_size(values: ArrayLike, name: str) -> np.ndarray:
        column = checks.numbers(values, name)
        if np.ndim(values) and len(column) != len(volumes):
            raise InputError(f"{name} has {len(column)} entries for {len(volumes)} sizes: give one for each")
        return np.broadcast_to(column, len(volumes))[order]

    cumulative = np.cumsum(for_each_size(1.0 if weights is None else weights, "weights"))
    if not cumulative[-1]:
        raise InputError("weights are all 0: give at least one size a weight above 0")
    amounts = {
        name: for_each_size(values, f"properties[{name!r}]")
        for name, values in checks.named(properties, "properties").items()
    }

    def quantiles(levels: np.ndarray) -> tuple[np.ndarray, Mapping[str, Any]]:
        chosen = np.searchsorted(cumulative, levels * cumulative[-1])
        return volumes[order[chosen]], {name: column[chosen] for name, column in amounts.items()}

    return _population(kind, concentration, amounts, quantiles)


def empty(*, kind: str = DEFAULT_KIND) -> Population:
    """No particles, for a run that begins with nucleation."""
    return monodisperse(concentration=0.0, kind=kind)


def property_names(population: Population) -> tuple[str, ...]:
    return population._property_names


def median_volume(population: Population) -> float:
    return float(population._quantiles(np.array([0.5]))[0][0])


def draw(
    population: Population, columns: list[str], rng: np.random.Generator, volumes: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``volumes``, and the properties in ``out``, with one particle from each stratum of sizes."""
    for begin in range(0, len(volumes), _QUANTILES_AT_ONCE):
        end = min(begin + _QUANTILES_AT_ONCE, len(volumes))
        levels = (np.arange(begin + 1, end + 1) - rng.random(end - begin)) / len(volumes)
        volumes[begin:end], amounts = population._quantiles(np.minimum(levels, 1 - _NEGLIGIBLE_TAIL))
        for name, amount in amounts.items():
            out[begin:end, columns.index(name)] = amount


def draw_weighted(
    population: Population, columns: list[str], rng: np.random.Generator, out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Like ``draw``, with strata that narrow towards the coarse end. Returns volumes and their concentrations."""
    in_tail = int(_TAIL_SHARE * len(out))
    even = np.arange(len(out) - in_tail + 1) / (len(out) - in_tail)
    above = np.sort(np.append(even, _NEGLIGIBLE_TAIL ** ((np.arange(in_tail) + 0.5) / in_tail)))
    widths = np.diff(above)
    levels = 1 - above[:-1] - widths * rng.random(len(out))
    volumes, amounts = population._quantiles(np.clip(levels, _NEGLIGIBLE_TAIL, 1 - _NEGLIGIBLE_TAIL))
    for name, amount in amounts.items():
        out[:, columns.index(name)] = amount
    return volumes, population.concentration * widths
