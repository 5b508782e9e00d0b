"""Judge a design on a fresh direct sample, which took no part in choosing it."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.drivers.uncertainty import statistics
from pyomo_acp.drivers.uncertainty.model_runs import Runs
from pyomo_acp.problem.uncertainty import Interval, Requirement, Uncertainty

_EQUALITY_ERRORS = 3.0  # standard errors; no sample can meet an equality exactly


class Finding(NamedTuple):
    """What the fresh sample shows about one requirement."""

    reported: Interval  # for a chance, the probability
    searched: Interval  # the quantity that the search limits
    violation: float


class Check(NamedTuple):
    objective: Interval  # of the uncertain terms
    findings: list[Finding]
    totals: np.ndarray  # of those terms, in the runs that succeeded
    failures: int


def _finding(requirement: Requirement, values: np.ndarray, count: int, tolerance: float) -> Finding:
    """Judge one requirement. A run that failed does not meet a chance constraint."""
    statistic = requirement.statistic
    if statistic.name == "chance":
        excess = statistics.excess(requirement, values)
        chance = statistics.probability(int((excess <= tolerance * requirement.unit).sum()), count)
        searched = statistics.interval(statistic, np.append(excess, np.full(count - len(excess), excess.max())))
        return Finding(chance, searched, max(statistic.level - chance.value, 0.0))
    found = statistics.interval(statistic, values, is_upper=requirement.upper < math.inf)
    allowance = _EQUALITY_ERRORS * found.error if requirement.lower == requirement.upper else 0.0
    below, above = requirement.lower - found.value, found.value - requirement.upper
    return Finding(found, found, max(below - allowance, above - allowance, 0.0))


def check(uncertainty: Uncertainty, runs: Runs, n_terms: int, tolerance: float) -> Check | None:
    """Estimate the objective and each requirement from the runs. None if fewer than two succeeded."""
    outputs, count = runs.outputs[runs.succeeded], len(runs.outputs)
    if len(outputs) < 2:
        return None
    totals = outputs[:, :n_terms].sum(axis=1)
    pairs = zip(uncertainty.requirements, outputs[:, n_terms:].T, strict=True)
    findings = [_finding(requirement, values, count, tolerance) for requirement, values in pairs]
    objective = statistics.interval(uncertainty.objective, totals, uncertainty.sign > 0)
    return Check(objective, findings, totals, count - len(outputs))
