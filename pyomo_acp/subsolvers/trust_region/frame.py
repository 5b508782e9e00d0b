"""The coordinates in which the trust region measures steps in a call's arguments."""

from typing import NamedTuple

import numpy as np

_OPEN = 1e8  # a wider range counts as unbounded
_MOST_BEND = 5.0  # a step of 1 multiplies an argument by at most e to this power
_KNEE = 1e-3  # of the range: below this, steps are even again, so that zero can be reached


class Frame(NamedTuple):
    """Steps from ``centre``. Those of a positive argument go by ratio, since its small values matter as much."""

    centre: np.ndarray
    scale: np.ndarray  # of a short step
    bend: np.ndarray  # 0 where steps are even
    width: np.ndarray

    @classmethod
    def around(cls, centre: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> "Frame":
        """The frame at ``centre``, for arguments with these ranges."""
        centre = np.nan_to_num(centre)
        width = upper - lower
        is_closed = width < _OPEN
        width = np.where(is_closed, np.where(width > 0, width, 1.0), np.maximum(2 * np.abs(centre), 1.0))
        knee = _KNEE * np.where(is_closed, width, 10.0)
        size = np.maximum(centre, 0.0) + np.maximum(knee - np.maximum(lower, 0.0), 0.0)
        scale = np.where(lower >= 0, np.minimum(width, _MOST_BEND * size), width)
        return cls(centre, scale, np.divide(scale, size, out=np.zeros(len(size)), where=lower >= 0), width)

    def even(self) -> "Frame":
        """The same frame with linear steps in every argument."""
        return Frame(self.centre, self.width, np.zeros(len(self.centre)), self.width)

    def steps(self, arguments: np.ndarray) -> np.ndarray:
        """The steps that lead to these arguments. ``arguments`` is the inverse."""
        even, is_bent = (arguments - self.centre) / self.scale, self.bend > 0
        if not is_bent.any():
            return np.asarray(even)
        bent = np.log1p(np.maximum(self.bend * even, 1e-12 - 1)) / np.where(is_bent, self.bend, 1.0)
        return np.where(is_bent, bent, even)

    def arguments(self, steps: np.ndarray | float) -> np.ndarray:
        is_bent = self.bend > 0
        if not is_bent.any():
            return self.centre + self.scale * steps
        bent = np.expm1(self.bend * steps) / np.where(is_bent, self.bend, 1.0)
        return self.centre + self.scale * np.where(is_bent, bent, steps)
