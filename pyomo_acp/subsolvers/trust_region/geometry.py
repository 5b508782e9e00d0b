"""The geometry improvement: call a black box along the directions about which no near call says anything."""

import numpy as np

from pyomo_acp.problem.problem import Candidate, Region
from pyomo_acp.subsolvers.trust_region.frame import Frame
from pyomo_acp.subsolvers.trust_region.models import BlackBoxModels

_NEAR = 3.0  # radii, within which a call counts
_MOST_SAMPLES = 120  # of those calls
_REACH = 0.3  # of the radius: how far a new call goes, unless there is noise
_COVERED = 0.03  # an axis needs no call if less of it than this is unexplored
_NEW_DIRECTION = 0.02  # the least share of a step's square that must be unexplored


def improve_geometry(
    models: BlackBoxModels, centre: Candidate, region: Region, radius: float, is_strict: bool = True
) -> bool:
    """Call along the unexplored directions; returns whether there were any. Unless strict, integers may differ."""
    frames = models.frames(centre)

    def probe(k: int, goal: np.ndarray, is_direct: bool) -> np.ndarray:
        """Arguments for call ``k`` near the goal, at a point that the algebraic rows allow; or else the centre's."""
        rows, here = models.problem.calls[k].arguments, frames[k].centre
        if is_direct:
            nodes, point = models.problem.tape.outputs[1 + rows][goal != here], centre.point.copy()
            if (nodes >= len(point)).any() or models.problem.is_result[nodes].any():
                return here
            point[nodes] = goal[goal != here]
            found = models.surrogate.evaluate(np.clip(point, region.lower, region.upper))
        else:
            goals = [goal if j == k else frame.centre for j, frame in enumerate(frames)]
            length = np.abs(frames[k].steps(goal)).max()
            found = models.surrogate.nearest(region, goals, [length * frame.scale for frame in frames])
        return found.levels[rows] if models.is_allowed(found) else here

    def plan(k: int, unexplored: np.ndarray, reach: float) -> list[np.ndarray]:
        """Arguments for call ``k`` that would cover the unexplored directions, and that are not known to fail."""
        frame, smooth, probes = frames[k], models.smooth[k], []
        models.freeze_at(centre)
        for axis in np.argsort(-np.diag(unexplored), kind="stable"):
            for is_direct, sign in ((True, 1), (True, -1), (False, 1), (False, -1)):
                if unexplored[axis, axis] < _COVERED:
                    break
                goal = frame.arguments(sign * reach * (np.arange(len(smooth)) == axis))
                arguments = probe(k, goal, is_direct)
                step = frame.steps(arguments) * smooth
                rest = _without(unexplored, step) if np.linalg.norm(step) >= 0.1 * reach else unexplored
                known = models.callers[k].known(arguments)
                if rest is not unexplored and (known is None or np.isfinite(known.values).all()):
                    unexplored = rest
                    probes.append(arguments)
                    break
        return probes

    has_called = False
    for k, caller in enumerate(models.callers):
        unexplored = _unexplored(models, k, frames[k], radius, is_strict)
        while True:  # the calls are made at once, and where one fails another is planned in its place
            probes = plan(k, unexplored, radius * (1.0 if models.is_noisy else _REACH))
            if all(np.isfinite(answer.values).all() for answer in caller.answer_all(probes)):
                break
        has_called |= bool(probes)
    return has_called


def _unexplored(models: BlackBoxModels, k: int, frame: Frame, radius: float, is_strict: bool) -> np.ndarray:
    """The projection onto the directions that no near call has taken."""
    caller, smooth = models.callers[k], models.smooth[k]
    projection = np.diag(1.0 * smooth)
    answer = caller.answer(frame.centre)
    if answer.jacobian is not None or np.isnan(answer.values).any():
        return 0.0 * projection
    steps = frame.steps(caller.samples()[0])
    steps = (steps[~steps[:, ~smooth].any(axis=1)] if is_strict else steps) * smooth
    lengths = np.linalg.norm(steps, axis=1)
    order = np.argsort(lengths, kind="stable")
    least = radius * (0.2 if caller.source.is_noisy else 1e-3)
    for step in steps[order[(lengths[order] <= _NEAR * radius) & (lengths[order] >= least)]][:_MOST_SAMPLES]:
        projection = _without(projection, step)
    return projection


def _without(projection: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The projection without the direction that ``step`` adds, or the same object if that is too little."""
    new = projection @ step
    size = float(new @ new)
    return projection - np.outer(new, new) / size if size > _NEW_DIRECTION * float(step @ step) else projection
