"""A local quadratic model of a black box, from its gradients or from the calls made so far."""

import itertools
from typing import NamedTuple

import numpy as np

from pyomo_acp.subsolvers.caller import Caller
from pyomo_acp.subsolvers.trust_region.frame import Frame

_MOST_SAMPLES = 70  # calls in one fit, beyond a few for each argument
_REACHES = (0.1, 0.5, 3.0, 30.0)  # steps over which the higher terms may catch up with the slopes
_ROUGHNESS = 1e-2  # the variance, per squared step, that is tried for a function with kinks
_NOISES = (1e-6, 1e-4, 1e-2)  # the variances that are tried for a noisy one
_METRIC_ITERATIONS = 3
_LEAST_STRETCH, _MOST_STRETCH = 3.0, 1e4  # of a metric's longest axis against its shortest


class Quadratic(NamedTuple):
    """A model of the change in each result, or in its logarithm, for steps in the frame."""

    frame: Frame
    slopes: np.ndarray
    curvatures: np.ndarray
    is_logarithmic: np.ndarray

    @classmethod
    def flat(cls, frame: Frame, count: int) -> "Quadratic":
        size = len(frame.centre)
        return cls(frame.even(), np.zeros((count, size)), np.zeros((count, size, size)), np.zeros(count, dtype=bool))


def fit(caller: Caller, frame: Frame) -> Quadratic:
    """Fit a model around the frame's centre, which must have been called."""
    answer, size = caller.answer(frame.centre), len(frame.centre)
    if np.isnan(answer.values).any():  # it failed where nothing needs it
        return Quadratic.flat(frame, len(answer.values))
    points, results = caller.samples()
    lengths = np.linalg.norm(frame.steps(points), axis=1)
    count = min((size + 1) * (size + 2) // 2 + 2 * size, _MOST_SAMPLES + 2 * size)
    order = np.argsort(lengths, kind="stable")
    order = order[lengths[order] > 1e-11][: _MOST_SAMPLES + 3 * size if caller.source.is_noisy else count]
    if answer.jacobian is not None:
        return _from_gradients(caller, frame.even(), answer.jacobian, points[order[: 2 * size]])
    if not len(order):
        return Quadratic.flat(frame, len(answer.values))
    frames = [frame, frame.even()] if frame.bend.any() else [frame]
    calls = points[order], results[order], answer.values, caller.source.is_noisy
    cost, model = min((_from_values(each, *calls) for each in frames), key=lambda pair: pair[0])
    if not caller.source.is_noisy and (metric := _metric(model.frame.steps(points[order]))) is not None:
        other_cost, other = _from_values(model.frame, *calls, metric)
        return other if other_cost < cost else model
    return model


def _metric(steps: np.ndarray) -> np.ndarray | None:
    """The map under which the steps point evenly in all directions (Tyler, 1987), if they are far from doing so.

    The calls of a descent lie along its valley, so this makes a narrow valley round.
    """
    count, size = steps.shape
    if count <= 2 * size:
        return None
    metric = np.eye(size)
    for _ in range(_METRIC_ITERATIONS):
        directions = steps @ metric
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        _, spreads, axes = np.linalg.svd(directions, full_matrices=False)
        axes, stretches, _ = np.linalg.svd(metric @ axes.T / np.maximum(spreads, spreads[0] / _MOST_STRETCH))
        stretches = np.minimum(stretches / stretches[-1], _MOST_STRETCH)
        metric = axes * stretches
    return metric if stretches[0] > _LEAST_STRETCH else None


def _from_gradients(caller: Caller, frame: Frame, jacobian: np.ndarray, points: np.ndarray) -> Quadratic:
    """Symmetric rank-one updates, with the nearest call last."""
    model = Quadratic.flat(frame, len(jacobian))._replace(slopes=jacobian * frame.scale)
    for point in points[::-1]:
        other, step = caller.answer(point).jacobian, frame.steps(point)
        if other is not None:
            surprise = other * frame.scale - model.slopes - model.curvatures @ step
            along = surprise @ step
            is_safe = np.abs(along) > 1e-2 * np.linalg.norm(surprise, axis=1) * np.linalg.norm(step) + 1e-200
            weights = np.divide(1.0, along, out=np.zeros(len(along)), where=is_safe)
            model.curvatures[:] += np.einsum("k,ki,kj->kij", weights, surprise, surprise)
    return model


def _from_values(
    frame: Frame,
    points: np.ndarray,
    results: np.ndarray,
    values: np.ndarray,
    is_noisy: bool,
    metric: np.ndarray | None = None,
) -> tuple[float, Quadratic]:
    """Fit the likeliest of several forms to each result. Returns their negative log-likelihood too.

    Simulators abound in power laws, which are linear in logarithms, so those are among the forms. With a ``metric``,
    it is in the mapped steps that all directions are expected to be alike.
    """
    steps, count = frame.steps(points), len(values)
    if metric is not None:
        steps = steps @ metric
    has_one_sign = (np.sign(results) * np.sign(values) > 0).all(axis=0)
    logarithms = np.log(np.abs(np.where(has_one_sign, np.vstack([values, results]), 1.0)))
    changes = np.hstack([results - values, logarithms[1:] - logarithms[0]])
    sizes = np.abs(changes).max(axis=0) + 1e-150
    changes = changes / sizes
    offsets = len(steps) * np.log(sizes)
    offsets[count:] += np.where(has_one_sign, logarithms[1:].sum(axis=0), np.inf)
    is_constant = (results == values).all(axis=0)

    costs, weights, reaches = np.full(2 * count, np.inf), np.zeros(changes.shape), np.ones(2 * count)
    doubts = [(0.0, noise) for noise in _NOISES] if is_noisy else [(0.0, 0.0), (_ROUGHNESS, 0.0)]
    for reach, (roughness, noise) in itertools.product(_REACHES, doubts):
        cost, solved = _regress(steps / reach, changes, roughness, noise / reach**2)
        is_better = cost + offsets < costs
        costs[is_better], reaches[is_better] = (cost + offsets)[is_better], reach
        weights[:, is_better] = solved[:, is_better]
    is_logarithmic = (costs[count:] < costs[:count]) & ~is_constant
    chosen = np.arange(count) + count * is_logarithmic
    weights, reaches = (weights * sizes)[:, chosen].T, reaches[chosen, None]
    slopes = weights @ steps / reaches**2
    curvatures = (weights[:, None, :] * steps.T) @ steps / reaches[:, None] ** 4
    diagonal = np.arange(steps.shape[1])
    curvatures[:, diagonal, diagonal] *= 1 + 2 * _own_curvature(steps)
    if metric is not None:
        slopes, curvatures = slopes @ metric.T, metric @ curvatures @ metric.T
    return float(costs[chosen][~is_constant].sum()), Quadratic(frame, slopes, curvatures, is_logarithmic)


def _own_curvature(steps: np.ndarray) -> float:
    """The extra weight of the Hessian's diagonal: among many arguments, most pairs do not interact."""
    return steps.shape[1] ** 2 / 10


def _regress(steps: np.ndarray, changes: np.ndarray, roughness: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian-process regression on a Taylor series with random terms, so that far calls count for less."""
    products = steps @ steps.T
    squares = np.diag(products)
    kernel = products * (1 + products * (1 / 2 + products * (1 / 6 + products / 24))) + noise  # the centre's noise
    kernel += _own_curvature(steps) * steps**2 @ steps.T**2
    kernel += np.diag(squares**5 / 120 + roughness * squares + noise)
    norms = np.sqrt(np.diag(kernel))
    system = kernel / np.outer(norms, norms) + 1e-12 * np.eye(len(norms))
    weights = np.linalg.solve(system, changes / norms[:, None]) / norms[:, None]
    spreads = np.maximum((weights * changes).sum(axis=0), 1e-300)
    return 0.5 * (len(steps) * np.log(spreads) + np.linalg.slogdet(system)[1]) + np.log(norms).sum(), weights
