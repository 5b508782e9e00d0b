"""Affinity propagation (Frey and Dueck, 2007): clusters without saying how many."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.jit import kernel
from pyomo_acp.search.chance import uniform
from pyomo_acp.search.method import sort

_MOST_ROUNDS = 200
_SETTLED = 15  # rounds with the same exemplars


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
def _compare(messages: Messages, points: np.ndarray, random: np.ndarray) -> None:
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


@kernel
def _exchange(messages: Messages) -> bool:
    """One damped round. Returns whether the exemplars changed."""
    s, r, a = messages.similarity, messages.responsibility, messages.availability
    count, changed = len(s), False
    for i in range(count):
        first, second, favourite = -math.inf, -math.inf, 0
        for k in range(count):
            appeal = a[i, k] + s[i, k]
            if appeal > first:
                first, second, favourite = appeal, first, k
            elif appeal > second:
                second = appeal
        for k in range(count):
            r[i, k] = 0.5 * (r[i, k] + s[i, k] - (second if k == favourite else first))
    for k in range(count):
        support = -max(r[k, k], 0.0)
        for i in range(count):
            support += max(r[i, k], 0.0)
        for i in range(count):
            offer = support if i == k else min(r[k, k] + support - max(r[i, k], 0.0), 0.0)
            a[i, k] = 0.5 * (a[i, k] + offer)
        is_exemplar = r[k, k] + a[k, k] > 0.0
        changed = changed or is_exemplar != messages.is_exemplar[k]
        messages.is_exemplar[k] = is_exemplar
    return changed


@kernel
def cluster(messages: Messages, points: np.ndarray, random: np.ndarray) -> None:
    """With no exemplar, as when all the points coincide, they form one cluster."""
    _compare(messages, points, random)
    unchanged = 0
    for _ in range(_MOST_ROUNDS):
        unchanged = 0 if _exchange(messages) else unchanged + 1
        if unchanged >= _SETTLED:
            break
    for i in range(len(points)):
        nearest, messages.exemplar[i] = -math.inf, 0
        for k in range(len(points)):
            closeness = math.inf if k == i else messages.similarity[i, k]
            if messages.is_exemplar[k] and closeness > nearest:
                nearest, messages.exemplar[i] = closeness, k
