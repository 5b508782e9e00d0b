"""Learn the edge beyond which a black box fails, as planes between its near successes and failures.

A step to such a plane succeeds or fails, and either way rules out about half of the planes that were possible. This is
the analytic-centre cutting-plane method (Goffin and Vial, 2002), on the plane's coefficients.
"""

import importlib
from typing import NamedTuple

import numpy as np

from pyomo_acp.subsolvers.caller import Caller
from pyomo_acp.subsolvers.trust_region.frame import Frame

MOST_PLANES = 3  # more than one for a corner
_NEAR = 1.5  # radii, within which no success may be cut off, and every failure should be
_CALLS_PER_COEFFICIENT = 12  # the nearest so many shape a plane
_LEAST_MARGIN = 1e-7  # of the radius
_NEWTON_STEPS, _CENTRED = 40, 0.05  # the second is a Newton decrement
_CURVATURE = 3.0  # of an edge, in the frame's steps, that is allowed for in far calls
_DARING = 0.5  # the share of the way from the central plane to the last one that is possible


class Edge(NamedTuple):
    """The calls are expected to succeed where ``normals @ (arguments - centre) <= offsets``."""

    centre: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray

    def cuts_off(self, arguments: np.ndarray) -> bool:
        return bool((self.normals @ (arguments - self.centre) > self.offsets).any())


def learn_edge(caller: Caller, frame: Frame, smooth: np.ndarray, radius: float) -> Edge:
    """The planes that cut off the failures near the frame's centre. One that lies among successes gets none."""
    size, failures = int(smooth.sum()), caller.failed_arguments()
    planes: list[np.ndarray] = []
    if size and len(failures) and len(successes := caller.samples()[0]):
        steps = (np.vstack([successes, failures]) - frame.centre) / (radius * frame.scale)
        has_failed = np.arange(len(steps)) >= len(successes)
        order = np.argsort(np.linalg.norm(steps, axis=1), kind="stable")
        order = order[~steps[order][:, ~smooth].any(axis=1)][: _CALLS_PER_COEFFICIENT * (size + 1)]
        generator = np.random.default_rng([caller.seed, len(steps)])
        planes = _planes(steps[order][:, smooth], has_failed[order], radius, generator)
    table = np.reshape(planes, (len(planes), size + 1))
    normals = np.zeros((len(planes), len(smooth)))
    normals[:, smooth] = table[:, :-1]
    return Edge(frame.centre, normals / (radius * frame.scale), table[:, -1])


def _planes(
    steps: np.ndarray, has_failed: np.ndarray, radius: float, generator: np.random.Generator
) -> list[np.ndarray]:
    """Each plane is a unit normal and an offset. The steps come nearest first."""
    # A plane is right about a call if its product with the call's side is positive.
    sides = np.column_stack([steps, -np.ones(len(steps))]) * np.where(has_failed, 1.0, -1.0)[:, None]
    lengths = np.linalg.norm(sides, axis=1)
    sides /= lengths[:, None]
    bulges = _CURVATURE * radius * (steps**2).sum(axis=1) / lengths  # by how much a curved edge may leave the plane
    is_near = np.abs(steps).max(axis=1) <= _NEAR
    is_open, planes = has_failed.copy(), list[np.ndarray]()
    for first in np.flatnonzero(has_failed & is_near):
        is_used = (is_near & ~has_failed) | (np.arange(len(steps)) == first)
        if len(planes) == MOST_PLANES or not is_open[first] or (plane := _widest(sides[is_used])) is None:
            continue
        for k in np.flatnonzero(~is_used & (is_open | ~has_failed)):  # far calls disagree where the edge is curved
            is_used[k] = True
            other = plane if sides[k] @ plane > _LEAST_MARGIN else _widest(sides[is_used])
            is_used[k], plane = other is not None, plane if other is None else other
        leeway = np.outer(bulges * ~is_near, np.append(plane[:-1], 0.0)) / np.linalg.norm(plane[:-1])
        plane = _drawn((sides + leeway)[is_used], plane, generator)
        planes.append(plane / np.linalg.norm(plane[:-1]))
        is_open &= sides @ plane <= 0
    return planes


def _widest(sides: np.ndarray) -> np.ndarray | None:
    """The plane of the widest margin, by least-distance programming (Lawson and Hanson, 1974), if there is one."""
    optimize = importlib.import_module("scipy.optimize")  # slow to load, and most black boxes never fail
    system = np.vstack([sides.T, np.ones(len(sides))])
    try:
        weights = optimize.nnls(system, np.append(np.zeros(sides.shape[1]), 1.0))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    plane = weights @ sides
    plane /= np.linalg.norm(plane) + 1e-300
    return np.asarray(plane) if (sides @ plane).min() > _LEAST_MARGIN else None


def _drawn(sides: np.ndarray, plane: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A random plane near the analytic centre of those that are right about all these calls, as ``plane`` is.

    The centre itself would be square to a line of calls, and so make any point on the edge look stationary.
    """
    prior = np.sqrt(len(sides)) * np.eye(len(plane))
    for _ in range(_NEWTON_STEPS):
        system = np.vstack([sides / (sides @ plane)[:, None], prior])
        step = np.linalg.lstsq(system, np.append(np.ones(len(sides)), -prior @ plane), rcond=None)[0]
        decrement = np.linalg.norm(system @ step)
        plane = plane + step / (1 + decrement)
        if decrement < _CENTRED:
            break
    direction = np.linalg.lstsq(system, generator.standard_normal(len(system)), rcond=None)[0]
    return np.asarray(plane + _DARING * direction / np.abs(system @ direction).max())
