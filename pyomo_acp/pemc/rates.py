"""Turn the user's rate functions into tables on the size grid, so that nothing is compiled for them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_acp.errors import InputError

_REMEMBERED_CALLS = 1 << 17
_SPOT_CHECKS = (0.0, 0.29, 0.62, 1.0)  # positions in the table
_ROUNDING = 1e-9  # the relative difference up to which two rates are equal


class Rate:
    """A number, or a function of volumes that may or may not take arrays."""

    def __init__(self, rate: Callable[..., Any] | float, label: str, *, symmetric: bool = False) -> None:
        self._function = rate if callable(rate) else lambda *volumes: rate
        self._label = label
        self._symmetric = symmetric
        self._at = functools.lru_cache(_REMEMBERED_CALLS)(self._call)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_at"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _at=functools.lru_cache(_REMEMBERED_CALLS)(self._call))

    def table(self, *volumes: np.ndarray) -> np.ndarray:
        """The rate at every combination of the volumes, one axis for each argument."""
        axes = np.ix_(*volumes)
        with np.errstate(all="ignore"):  # whatever went wrong is reported below, with its place
            values = self._all_at_once(axes)
            if values is None:
                values = np.frompyfunc(self._at, len(axes), 1)(*axes).astype(float)
        if not (values.min() >= 0 and values.max() < math.inf):
            place = np.argwhere(~np.isfinite(values) | (values < 0))[0]
            where = ", ".join(f"{axis[index]:.6g}" for axis, index in zip(volumes, place, strict=True))
            raise InputError(
                f"{self._label} is {values[tuple(place)]:.6g} at volume {where}. It must be finite and not "
                "negative, also somewhat beyond the sizes present: clip it to 0 where it does not apply"
            )
        if self._symmetric and not (values == values.T).all():
            self._check_symmetry(values, volumes[0])
        return values

    def _call(self, *volumes: float) -> float:
        try:
            return float(self._function(*volumes))
        except Exception as error:
            error.add_note(f"{self._label} must return a number when called with the volumes {volumes}")
            raise

    def _all_at_once(self, axes: tuple[np.ndarray, ...]) -> np.ndarray | None:
        shape = tuple(axis.size for axis in axes)
        try:
            result = self._function(*(axis.copy() for axis in axes))
            values = np.broadcast_to(np.asarray(result).astype(float, casting="safe", copy=False), shape)
        except Exception:  # written for single numbers; a real fault will show again there
            return None
        # A function can also take arrays and mean something else by them, as np.max([u, v]) does.
        for position in _SPOT_CHECKS:
            place = np.unravel_index(int(position * (values.size - 1)), shape)
            single = self._at(*(axis.item(index) for axis, index in zip(axes, place, strict=True)))
            if not math.isclose(single, values[place], rel_tol=_ROUNDING):
                return None
        return values

    def _check_symmetry(self, values: np.ndarray, volumes: np.ndarray) -> None:
        # Measured against the row's mean too, since a difference of two terms can cancel to mere noise.
        uneven = values - values.T > _ROUNDING * (values + _ROUNDING * values.mean(axis=0))
        if uneven.any():
            row, column = np.argwhere(uneven)[0]
            u, v = volumes[row], volumes[column]
            raise InputError(
                f"{self._label} must be symmetric, but is {values[row, column]:.6g} at ({u:.6g}, {v:.6g}) "
                f"and {values[column, row]:.6g} at ({v:.6g}, {u:.6g}). Average the two orders, or give the "
                "particles different kinds"
            )
