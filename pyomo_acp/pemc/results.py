"""What a run gives back. Every quantity comes from the particles' true volumes, not from the grid."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_acp.errors import InputError
from pyomo_acp.pemc import checks

_Basis = Literal["number", "volume"]
_SPHERE = (6 / math.pi) ** (1 / 3)  # diameter over the cube root of volume


class Snapshot(NamedTuple):
    volumes: np.ndarray
    properties: np.ndarray  # [property, particle]
    bounds: np.ndarray  # the first particle of each kind, and the end
    box_volume: float
    events: np.ndarray
    events_per_volume: np.ndarray
    weights: np.ndarray | None = None  # how many particles of the box each stands for, unless all stand for one


def _measures(volumes: np.ndarray, weights: np.ndarray, by: _Basis) -> np.ndarray:
    return weights * volumes if checks.one_of(by, "by", ("number", "volume")) == "volume" else weights


def _sizes(volumes: np.ndarray, diameters: bool) -> np.ndarray:
    return _SPHERE * np.cbrt(volumes) if diameters else volumes


class Run:
    """The result of ``simulate``.

    Methods give one value for each of ``times``, over all particles or over one ``kind``. A mean size or
    a quantile of no particles is NaN. ``box_volume`` is the system volume that the sample stood for.
    """

    def __init__(
        self,
        times: np.ndarray,
        seed: int,
        kinds: Sequence[str],
        properties: Sequence[str],
        mechanisms: Sequence[str],
        snapshots: Sequence[Snapshot],
    ) -> None:
        self.times = times.copy()
        self.seed = seed
        self.kinds = tuple(kinds)
        self.box_volume = np.array([snapshot.box_volume for snapshot in snapshots])
        self._properties = tuple(properties)
        self._mechanisms = tuple(mechanisms)
        self._snapshots = snapshots

    def __repr__(self) -> str:
        return f"<Run to t = {self.times[-1]:g}: {len(self.volumes())} particles, seed {self.seed}>"

    def volumes(self, index: int = -1, *, kind: str | None = None) -> np.ndarray:
        """The volume of every particle in the sample at ``times[index]``."""
        rows = self._rows(index, kind)
        return self._snapshots[index].volumes[rows]

    def amounts(self, name: str, index: int = -1, *, kind: str | None = None) -> np.ndarray:
        """How much of a property each particle holds, in the order of ``volumes``."""
        column = self._properties.index(checks.one_of(name, "The property", self._properties))
        rows = self._rows(index, kind)
        return self._snapshots[index].properties[column, rows]

    def weights(self, index: int = -1, *, kind: str | None = None) -> np.ndarray:
        """How many particles in ``box_volume`` each stands for, in the order of ``volumes``: 1 unless weighted."""
        rows = self._rows(index, kind)
        snapshot = self._snapshots[index]
        return np.ones(len(snapshot.volumes[rows])) if snapshot.weights is None else snapshot.weights[rows]

    def count(self, *, kind: str | None = None) -> np.ndarray:
        """The number of particles in the sample."""
        return self._over_time(lambda volumes, _: len(volumes), kind)

    def moment(self, order: float, *, kind: str | None = None) -> np.ndarray:
        """The sum of volume ** order, per unit of system volume."""
        if not (isinstance(order, Real) and math.isfinite(order)):
            raise InputError(f"order must be one finite number, not {order!r}")
        return self._over_time(lambda volumes, weights: (weights * volumes**order).sum(), kind) / self.box_volume

    def total(self, name: str, *, kind: str | None = None) -> np.ndarray:
        """The amount of a property per unit of system volume."""
        sums = [
            (self.weights(index, kind=kind) * self.amounts(name, index, kind=kind)).sum()
            for index in range(len(self.times))
        ]
        return np.array(sums) / self.box_volume

    def d32(self, *, kind: str | None = None) -> np.ndarray:
        """The Sauter mean diameter, of spheres of equal volume."""
        return self._mean_diameter(3, kind)

    def d43(self, *, kind: str | None = None) -> np.ndarray:
        """The volume-weighted mean diameter, of spheres of equal volume."""
        return self._mean_diameter(4, kind)

    def quantile(
        self, q: ArrayLike, *, by: _Basis = "number", diameters: bool = False, kind: str | None = None
    ) -> np.ndarray:
        """The volume, or diameter, up to which lies a share ``q`` of the particles or of their volume."""
        shares = checks.numbers(q, "q").reshape(np.shape(q))
        if shares.max() > 1:
            raise InputError(f"q must lie between 0 and 1, not at {shares.max():g}: the median is 0.5")

        def at_one_time(volumes: np.ndarray, weights: np.ndarray) -> np.ndarray:
            order = np.argsort(volumes)
            ordered = volumes[order]
            cumulative = _measures(ordered, weights[order], by).cumsum()
            if not len(ordered):
                return np.full(shares.shape, math.nan)
            return _sizes(ordered[cumulative.searchsorted(shares * cumulative[-1])], diameters)

        return self._over_time(at_one_time, kind)

    def distribution(
        self, edges: ArrayLike, *, by: _Basis = "number", diameters: bool = False, kind: str | None = None
    ) -> np.ndarray:
        """The number, or volume, of particles between successive ``edges``, per unit of system volume.

        One row for each time. Divide by ``np.diff(edges)`` for a density.
        """
        limits = checks.increasing(edges, "edges")
        if len(limits) < 2:
            raise InputError("edges must be two or more sizes, such as np.geomspace(1, 1000, 31)")

        def at_one_time(volumes: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.histogram(_sizes(volumes, diameters), limits, weights=_measures(volumes, weights, by))[0]

        return self._over_time(at_one_time, kind) / self.box_volume[:, None]

    def events(self, name: str | None = None, *, per_volume: bool = False) -> np.ndarray:
        """The events so far, of one mechanism or of all: as fired, or per unit of system volume."""
        counts = np.array([each.events_per_volume if per_volume else each.events for each in self._snapshots])
        if name is None:
            return counts.sum(axis=1)
        return counts[:, self._mechanisms.index(checks.one_of(name, "The mechanism", self._mechanisms))]

    def _rows(self, index: int, kind: str | None) -> slice:
        count = len(self.times)
        if not (isinstance(index, Integral) and -count <= index < count):
            raise InputError(f"index is a place in times, from {-count} to {count - 1}, not {index!r}")
        if kind is None:
            return slice(None)
        position = self.kinds.index(checks.one_of(kind, "kind", self.kinds))
        return slice(*self._snapshots[index].bounds[position : position + 2])

    def _over_time(self, statistic: Callable[[np.ndarray, np.ndarray], Any], kind: str | None) -> np.ndarray:
        indices = range(len(self.times))
        return np.array([statistic(self.volumes(at, kind=kind), self.weights(at, kind=kind)) for at in indices])

    def _mean_diameter(self, order: int, kind: str | None) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return _SPHERE * self.moment(order / 3, kind=kind) / self.moment((order - 1) / 3, kind=kind)


class Estimate(NamedTuple):
    """A quantity over replicates: its mean, the standard error of that, and the deviation of one run."""

    mean: np.ndarray
    error: np.ndarray
    std: np.ndarray


@dataclass(frozen=True)
class Replicates:
    """The result of ``replicate``: independent runs of one system."""

    runs: tuple[Run, ...]
    seed: int

    def __repr__(self) -> str:
        return f"<Replicates: {len(self.runs)} runs, seed {self.seed}>"

    def estimate(self, statistic: Callable[[Run], ArrayLike]) -> Estimate:
        """Any quantity of a run with its error bar, as in ``estimate(lambda run: run.d43())``."""
        values = np.array([statistic(run) for run in self.runs], dtype=float)
        std = values.std(axis=0, ddof=1)
        return Estimate(values.mean(axis=0), std / math.sqrt(len(values)), std)

    def moment(self, order: float, *, kind: str | None = None) -> Estimate:
        return self.estimate(lambda run: run.moment(order, kind=kind))
