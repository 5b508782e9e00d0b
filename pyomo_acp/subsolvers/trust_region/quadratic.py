"""A local quadratic model of a black box, from its gradients or from the calls made so far."""

import dataclasses
import importlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.subsolvers.caller import Caller
from pyomo_acp.subsolvers.trust_region.frame import Frame

_MOST_SAMPLES = 70  # calls in one fit, beyond a few for each argument
_REACHES = (0.1, 0.5, 3.0, 30.0)  # steps over which the higher terms may catch up with the slopes
_ROUGHNESS = 1e-2  # the variance, per squared step, that is tried for a function with kinks
_NOISES = (1e-6, 1e-4, 1e-2)  # the variances that are tried for a noisy one
_HABIT = 700  # a form serves for as many fits as this goes into the square of the calls in one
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


class _Prior(NamedTuple):
    reach: float
    roughness: float
    noise: float


@dataclasses.dataclass
class Habit:
    """The form that was likeliest at a descent's last comparison. It serves until many of the calls are new."""

    fits_left: int = 0
    is_even: bool = False
    has_metric: bool = False
    priors: tuple[_Prior, ...] = ()


class _Fit(NamedTuple):
    cost: float  # the negative log-likelihood
    model: Quadratic
    priors: tuple[_Prior, ...]  # those that some result has taken


def fit(caller: Caller, frame: Frame, habit: Habit) -> Quadratic:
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
    calls = points[order], results[order], answer.values
    if habit.fits_left > 0 and not caller.source.is_noisy:
        habit.fits_left -= 1
        frame = frame.even() if habit.is_even else frame
        metric = _metric(frame.steps(points[order])) if habit.has_metric else None
        return _from_values(frame, *calls, habit.priors, metric).model
    doubts = [(0.0, noise) for noise in _NOISES] if caller.source.is_noisy else [(0.0, 0.0), (_ROUGHNESS, 0.0)]
    priors = [_Prior(reach, *doubt) for reach, doubt in itertools.product(_REACHES, doubts)]
    frames = [frame, frame.even()] if frame.bend.any() else [frame]
    best = min((_from_values(each, *calls, priors) for each in frames), key=lambda found: found.cost)
    frame, habit.has_metric = best.model.frame, False
    if not caller.source.is_noisy and (metric := _metric(frame.steps(points[order]))) is not None:
        other = _from_values(frame, *calls, priors, metric)
        best, habit.has_metric = (other, True) if other.cost < best.cost else (best, False)
    habit.fits_left, habit.is_even, habit.priors = len(order) ** 2 // _HABIT, not frame.bend.any(), best.priors
    return best.model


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
    priors: Sequence[_Prior],
    metric: np.ndarray | None = None,
) -> _Fit:
    """Fit the likeliest of several forms to each result.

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

    products, own = steps @ steps.T, _own_curvature(steps) * steps**2 @ steps.T**2
    kernels = {reach: _kernel(products / reach**2, own / reach**4) for reach in {prior.reach for prior in priors}}
    fits = [_regress(kernels[prior.reach], products.diagonal(), changes, prior) for prior in priors]
    table = np.array([cost for cost, _ in fits]) + offsets
    costs, taken = table.min(axis=0), table.argmin(axis=0)
    is_logarithmic = (costs[count:] < costs[:count]) & ~is_constant
    chosen = np.arange(count) + count * is_logarithmic
    weights = np.array([fits[taken[column]][1][:, column] * sizes[column] for column in chosen])
    reaches = np.array([[priors[taken[column]].reach] for column in chosen])
    slopes = weights @ steps / reaches**2
    curvatures = (weights[:, None, :] * steps.T) @ steps / reaches[:, None] ** 4
    diagonal = np.arange(steps.shape[1])
    curvatures[:, diagonal, diagonal] *= 1 + 2 * _own_curvature(steps)
    if metric is not None:
        slopes, curvatures = slopes @ metric.T, metric @ curvatures @ metric.T
    model = Quadratic(frame, slopes, curvatures, is_logarithmic)
    return _Fit(float(costs[chosen][~is_constant].sum()), model, tuple(priors[k] for k in np.unique(taken[chosen])))


def _own_curvature(steps: np.ndarray) -> float:
    """The extra weight of the Hessian's diagonal: among many arguments, most pairs do not interact."""
    return steps.shape[1] ** 2 / 10


def _kernel(products: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The covariances of a Taylor series with random terms."""
    return np.asarray(products * (1 + products * (1 / 2 + products * (1 / 6 + products / 24))) + own)


def _regress(
    kernel: np.ndarray, squares: np.ndarray, changes: np.ndarray, prior: _Prior
) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian-process regression in which far calls count for less. Gives each column's cost, and the weights."""
    lapack = importlib.import_module("scipy.linalg.lapack")  # slow to load
    squares, noise = squares / prior.reach**2, prior.noise / prior.reach**2
    variances = kernel.diagonal() + squares**5 / 120 + prior.roughness * squares + 2 * noise  # the centre's noise too
    norms = np.sqrt(variances)[:, None]
    system = (kernel + noise) / (norms * norms.T)
    np.fill_diagonal(system, 1 + 1e-12)
    factor, weights, has_failed = lapack.dposv(system.T, changes / norms, lower=1, overwrite_a=1)
    if has_failed:
        return np.full(changes.shape[1], np.inf), np.zeros(changes.shape)
    weights /= norms
    spreads = np.maximum((weights * changes).sum(axis=0), 1e-300)
    return 0.5 * len(squares) * np.log(spreads) + np.log(factor.diagonal() * norms[:, 0]).sum(), weights
