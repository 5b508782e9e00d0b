"""Places on a front. In normalised objectives, each line along (1, ..., 1) meets it at most once: that is a ray.

A ray is known by its point whose coordinates sum to 0.
"""

import functools
import itertools

import numpy as np

_LATTICE_STEPS = {2: 1024, 3: 48}  # along an edge of the cube, by the number of objectives


def ray_through(points: np.ndarray) -> np.ndarray:
    return points - points.mean(axis=-1, keepdims=True)


@functools.cache
def lattice(count: int) -> np.ndarray:
    """Evenly spaced rays through the unit cube of so many objectives."""
    steps = _LATTICE_STEPS[count]
    offsets = np.array(list(itertools.product(range(-steps, steps + 1), repeat=count - 1)))
    points = np.column_stack([offsets, np.zeros(len(offsets))])
    return ray_through(points[np.ptp(points, axis=1) <= steps] / steps)


def distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """By point and other point."""
    return np.sqrt(sum((points[:, k, None] - others[:, k]) ** 2 for k in range(points.shape[1])))


def farthest_first(points: np.ndarray, taken: np.ndarray, most: int, radius: float = 0.0) -> tuple[list[int], float]:
    """Choose points, each the farthest from those before and from ``taken``, until all lie within ``radius``.

    Also returns the distance within which they all lie.
    """
    nearest, chosen = distances(points, taken).min(axis=1), list[int]()
    while len(chosen) < most and nearest.max() > radius:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, np.sqrt(((points - points[chosen[-1]]) ** 2).sum(axis=1)))
    return chosen, float(nearest.max())


@functools.cache
def spread(count: int, rays: int) -> tuple[np.ndarray, float]:
    """The rays through the anchors and so many more, and how near they come to every ray of the lattice."""
    anchors = ray_through(np.eye(count))
    chosen, radius = farthest_first(lattice(count), anchors, rays)
    return np.vstack([anchors, lattice(count)[chosen]]), radius


def attained(rays: np.ndarray, front: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each ray enters the region that the front dominates: the point, by which member, and in which objective."""
    heights = functools.reduce(np.maximum, (front[:, k] - rays[:, k, None] for k in range(rays.shape[1])))
    members = heights.argmin(axis=1)
    return rays + heights.min(axis=1, keepdims=True), members, (front[members] - rays).argmax(axis=1)


def corner(limits: np.ndarray, primary: int, front: np.ndarray) -> np.ndarray:
    """Raise the limits on the other objectives as far as no member within them is below ``limits[primary]``."""
    better, limits = front[front[:, primary] < limits[primary] - 1e-9], limits.copy()
    others = [k for k in range(len(limits)) if k != primary]
    for k in others:
        rest = [j for j in others if j != k]
        limits[k] = better[(better[:, rest] < limits[rest]).all(axis=1), k].min(initial=np.inf)
    return limits
