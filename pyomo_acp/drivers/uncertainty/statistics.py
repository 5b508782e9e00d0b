"""Statistics of outcomes: smooth ones to optimise, and ones with a confidence interval to report."""

import math

import numpy as np
from scipy import special

from pyomo_acp.problem.uncertainty import Z95, Interval, Requirement, Statistic

_WINDOW = 0.25  # of the tail, over which a quantile is averaged so that it is smooth in the decisions


def _mean_between(values: np.ndarray, weights: np.ndarray, start: float, end: float) -> float:
    """The mean of the quantile function between two probabilities."""
    order = np.argsort(values)
    shares, totals = (np.append(0.0, np.cumsum(part[order])) for part in (weights, weights * values))
    return float(np.diff(np.interp([start, end], shares, totals))[0] / (end - start))


def estimate(
    statistic: Statistic, values: np.ndarray, weights: np.ndarray | None = None, is_upper: bool = True
) -> float:
    """A statistic of the values, under weights that sum to 1. ``is_upper`` says which tail a CVaR averages."""
    name, level = statistic
    weights = np.full(len(values), 1 / len(values)) if weights is None else weights
    if name == "cvar":
        return _mean_between(values, weights, *((level, 1.0) if is_upper else (0.0, 1 - level)))
    if name in ("quantile", "chance"):
        half = _WINDOW * min(level, 1 - level)
        return _mean_between(values, weights, level - half, level + half)
    mean = float(weights @ values)
    if name == "mean":
        return mean
    variance = float(weights @ (values - mean) ** 2)
    return variance if name == "variance" else math.sqrt(variance)


def tail_share(statistic: Statistic) -> float:
    """The share of the outcomes that a statistic depends on."""
    if statistic.name == "cvar":
        return 1 - statistic.level
    return min(statistic.level, 1 - statistic.level) if statistic.name in ("quantile", "chance") else 1.0


def toward_the_tail(statistic: Statistic, values: np.ndarray, is_upper: bool) -> np.ndarray:
    """The places of the values, from the end of the statistic's tail. Without a tail, as they come."""
    if tail_share(statistic) == 1:
        return np.arange(len(values))
    is_upper = is_upper if statistic.name == "cvar" else statistic.level > 0.5
    return np.argsort(-values if is_upper else values, kind="stable")


def excess(requirement: Requirement, values: np.ndarray) -> np.ndarray:
    return np.maximum(requirement.lower - values, values - requirement.upper)


def estimate_requirement(requirement: Requirement, values: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The statistic that a requirement limits. A chance is a quantile of the excess, which unlike it has a slope."""
    is_chance = requirement.statistic.name == "chance"
    watched = excess(requirement, values) if is_chance else values
    return estimate(requirement.statistic, watched, weights, is_upper=requirement.upper < math.inf)


def interval(statistic: Statistic, values: np.ndarray, is_upper: bool = True) -> Interval:
    """A statistic of independent draws, with its 95% confidence interval."""
    (name, level), count = statistic, len(values)
    if name in ("quantile", "chance"):
        spread = Z95 * math.sqrt(level * (1 - level) / count) + 0.5 / count
        return Interval(*np.quantile(values, np.clip([level, level - spread, level + spread], 0, 1)).tolist())
    value = estimate(statistic, values, is_upper=is_upper)
    influence = values
    if name == "cvar":
        beyond = values - np.quantile(values, level if is_upper else 1 - level)
        influence = np.maximum(beyond if is_upper else -beyond, 0.0) / (1 - level)
    elif name != "mean":
        value *= (count / (count - 1)) ** (1.0 if name == "variance" else 0.5)
        influence = (values - values.mean()) ** 2 / (1.0 if name == "variance" else 2 * value + 1e-300)
    half = float(special.stdtrit(count - 1, 0.975) * influence.std(ddof=1)) / math.sqrt(count)
    return Interval(value, value - half, value + half)


def probability(successes: int, count: int) -> Interval:
    """The share of successes, with Wilson's 95% interval."""
    share, pull = successes / count, Z95**2 / count
    middle = (share + pull / 2) / (1 + pull)
    half = Z95 * math.sqrt(share * (1 - share) / count + pull / (4 * count)) / (1 + pull)
    return Interval(share, max(middle - half, 0.0), min(middle + half, 1.0))
