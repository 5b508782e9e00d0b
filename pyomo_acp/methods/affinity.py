"""Affinity propagation (Frey and Dueck, 2007): clusters without saying how many."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.methods.chance import uniform
from pyomo_acp.methods.method import sort
from pyomo_acp.runtime.jit import kernel

_MOST_ROUNDS = 200
_SETTLED = 15  # rounds with the same exemplars
_DAMPING = 0.7  # at the usual 0.5, the messages oscillate on tight clusters


class Messages(NamedTuple):
    similarity: np.ndarray
    responsibility: np.ndarray
    availability: np.ndarray
    pairs: np.ndarray
    pair_order: np.ndarray
    is_exemplar: np.ndarray
    exemplar: np.ndarray  # the result: for each point, the point that heads its cluster


def messages_for(count: int) -> Messages:
    pairs = count * (count - 1) // 2
    similarity, responsibility, availability = np.zeros((3, count, count))
    return Messages(
        similarity,
        responsibility,
        availability,
        np.zeros(pairs),
        np.arange(pairs),
        np.zeros(count, dtype=bool),
        np.zeros(count, dtype=np.int64),
    )


@kernel
def _compare(messages: Messages, points: np.ndarray, random: np.ndarray) -> float:
    """Set up the messages. Returns the median similarity, which is every point's preference."""
    similarity, pairs, order = messages.similarity, messages.pairs, messages.pair_order
    count = 0
    for i in range(len(similarity)):
        for k in range(i):
            distance = 0.0
            for j in range(points.shape[1]):
                distance += (points[i, j] - points[k, j]) * (points[i, j] - points[k, j])
            similarity[i, k] = similarity[k, i] = pairs[count] = -distance
            count += 1
    sort(order, count, pairs, pairs)
    median = 0.5 * (pairs[order[count // 2]] + pairs[order[(count - 1) // 2]])
    for i in range(len(similarity)):
        similarity[i, i] = median
        messages.is_exemplar[i] = False
        for k in range(len(similarity)):
            similarity[i, k] += 1e-10 * median * uniform(random)  # ties would make the messages oscillate
            messages.responsibility[i, k] = messages.availability[i, k] = 0.0
    return median


@kernel
def _exchange(messages: Messages) -> bool:
    """One damped round. Returns whether there are exemplars, and the same as before."""
    s, r, a = messages.similarity, messages.responsibility, messages.availability
    count, changed, has_exemplar = len(s), False, False
    for i in range(count):
        first, second, favourite = -math.inf, -math.inf, 0
        for k in range(count):
            appeal = a[i, k] + s[i, k]
            if appeal > first:
                first, second, favourite = appeal, first, k
            elif appeal > second:
                second = appeal
        for k in range(count):
            r[i, k] += (1.0 - _DAMPING) * (s[i, k] - (second if k == favourite else first) - r[i, k])
    for k in range(count):
        support = -max(r[k, k], 0.0)
        for i in range(count):
            support += max(r[i, k], 0.0)
        for i in range(count):
            offer = support if i == k else min(r[k, k] + support - max(r[i, k], 0.0), 0.0)
            a[i, k] += (1.0 - _DAMPING) * (offer - a[i, k])
        is_exemplar = r[k, k] + a[k, k] > 0.0
        changed = changed or is_exemplar != messages.is_exemplar[k]
        has_exemplar = has_exemplar or is_exemplar
        messages.is_exemplar[k] = is_exemplar
    return has_exemplar and not changed


@kernel
def cluster(messages: Messages, points: np.ndarray, random: np.ndarray) -> None:
    """Give each point its exemplar. With no exemplar, or when most of the points coincide, they form one cluster."""
    preference = _compare(messages, points, random)
    unchanged = 0
    for _ in range(_MOST_ROUNDS if preference < 0.0 else 0):
        unchanged = unchanged + 1 if _exchange(messages) else 0
        if unchanged >= _SETTLED:
            break
    for i in range(len(points)):
        nearest, messages.exemplar[i] = -math.inf, 0
        for k in range(len(points)):
            closeness = math.inf if k == i else messages.similarity[i, k]
            if messages.is_exemplar[k] and closeness > nearest:
                nearest, messages.exemplar[i] = closeness, k
