"""Put an output on a scale on which it is nearly a quadratic."""

import math
from typing import NamedTuple

import numpy as np

_FLOOR_SHARE = 0.03  # of the runs; as many equal least values are no accident
_WIDE = 30.0  # a ratio of largest to smallest value above which a power is tried
_CLEAR_GAIN = 1.0  # in log likelihood per run, which a power must bring
_POWERS = (1.0, 0.8, 0.65, 0.57, 0.5, 0.42, 0.33, 0.2)


class Warp(NamedTuple):
    """A power of the distance from a floor, or from a ceiling where ``sign`` is -1.

    A shortfall's cost is smooth above its floor and flat on it. A fit that carries on below, and is then cut
    off, gets that kink for nothing.
    """

    floor: float = 0.0
    sign: float = 1.0
    power: float | None = None  # None leaves the output as it is

    def is_on_floor(self, values: np.ndarray) -> np.ndarray:
        return (values == self.floor) & (self.power is not None)

    def apply(self, values: np.ndarray) -> np.ndarray:
        return values if self.power is None else (self.sign * (values - self.floor)) ** self.power

    def undo(self, warped: np.ndarray) -> np.ndarray:
        return warped if self.power is None else self.floor + self.sign * np.maximum(warped, 0.0) ** (1 / self.power)


def _misfit(basis: np.ndarray, heights: np.ndarray, power: float) -> float:
    """Minus Box and Cox's log likelihood, per run."""
    warped = heights**power / power
    residuals = warped - basis @ (basis.T @ warped)
    return 0.5 * math.log(residuals @ residuals + 1e-24 * warped @ warped) - (power - 1) * float(np.log(heights).mean())


def choose_warp(inputs: np.ndarray, values: np.ndarray) -> Warp:
    """The Box-Cox power under which a quadratic in the standardised ``inputs`` fits the values best."""
    warp = None
    for end, sign in ((values.min(), 1.0), (values.max(), -1.0)):
        if warp is None and np.mean(values == end) > _FLOOR_SHARE and (values == end).sum() > 2:
            warp = Warp(end, sign, 1.0)
    has_one_sign = (np.sign(values) == np.sign(values[0])).all()
    if warp is None and has_one_sign and np.abs(values).max() > _WIDE * np.abs(values).min():
        warp = Warp(0.0, float(np.sign(values[0])), 1.0)
    if warp is None or (values != warp.floor).sum() < 2 * inputs.shape[1] + 4:
        return Warp()
    is_above = values != warp.floor
    columns = np.column_stack([np.ones(len(values)), inputs])[is_above]
    first, second = np.triu_indices(columns.shape[1])
    basis = np.linalg.qr(columns[:, first] * columns[:, second] if 1.5 * len(first) < len(columns) else columns)[0]
    heights = warp.apply(values[is_above])
    misfits = [_misfit(basis, heights, power) for power in _POWERS]
    if is_above.all() and min(misfits) > misfits[0] - _CLEAR_GAIN:  # a root has a steep foot, which must pay
        return Warp()
    return warp._replace(power=_POWERS[int(np.argmin(misfits))])
