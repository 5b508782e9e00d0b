"""One walk downhill in a trust region."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_acp.problem.problem import Candidate, Region
from pyomo_acp.subsolvers.trust_region.geometry import survey
from pyomo_acp.subsolvers.trust_region.merit import Merit
from pyomo_acp.subsolvers.trust_region.models import BlackBoxModels

_LAST_RADIUS, _LEAST_RADIUS = 1e-4, 1e-9
_NOISY_RADIUS = 3e-2
_ROUGH_RADIUS = 1e-3
_ACCURACY, _ROUGH_ACCURACY = 1e-7, 5e-4
_HOPE = 4.0  # times the gain that the model expects, or that the last steps have made


class _Proposal(NamedTuple):
    candidate: Candidate
    merit: Merit
    gain: float  # by the models
    length: float


class Descent:
    """Unless ``is_final``, it gives up when it cannot hope to beat the best point of the run.

    With ``is_rough`` it stops near the optimum, which is enough to compare choices of whole numbers.
    """

    def __init__(
        self, land: BlackBoxModels, centre: Candidate, region: Region, radius: float, is_final: bool, is_rough: bool
    ) -> None:
        self._land, self._centre, self._region, self._radius = land, centre, region, radius
        self._is_final, self._is_rough = is_final, is_rough
        self._best, self._size = centre, abs(centre.objective)
        self._prices = np.zeros(land.problem.n_rows)
        self._last_radius = _NOISY_RADIUS if land.is_noisy else _LAST_RADIUS
        self._least_radius = 0.3 * _NOISY_RADIUS if land.is_noisy else _ROUGH_RADIUS if is_rough else _LEAST_RADIUS
        self._is_surveyed = self._is_reliable = False
        self._trail: list[Candidate] = []  # the centre at each trial
        self._dimension = sum(int(smooth.sum()) for smooth in land.smooth)

    def run(self, known_end: Callable[[Candidate], Candidate | None]) -> Candidate:
        """``known_end`` gives the optimum that an earlier descent reached from near a point."""
        land = self._land
        survey(land, self._centre, self._region, self._radius, is_strict=False)
        for _ in range(60 + 30 * self._dimension):
            if land.is_stopped or land.budget.exhausted():
                break
            proposal = self._propose()
            if not self._is_worth_a_call(proposal):
                if self._is_outclassed(proposal):
                    break
                if not self._look_closer():
                    return self._converged(proposal)
                continue
            if not self._is_final and self._is_hopeless(proposal):
                break
            self._try(proposal)
            if not self._is_final and (end := known_end(self._centre)) is not None:
                return self._better(end, self._best)
            if self._radius < self._least_radius:
                return self._converged(proposal)
        return self._best

    def _better(self, first: Candidate, second: Candidate) -> Candidate:
        return min(first, second, key=lambda candidate: candidate.rank(self._land.tolerance))

    @property
    def _is_feasible(self) -> bool:
        return self._centre.violation <= self._land.tolerance

    def _propose(self) -> _Proposal:
        land, centre = self._land, self._centre
        # Steps along a curved row always end outside it, unless they aim a little inside.
        found, is_repair = land.step(centre, self._region, self._radius, 0.3 * np.maximum(centre.excess, 0.0))
        if found.multipliers is not None:
            self._prices = np.maximum(1.5 * np.abs(found.multipliers.rows), 0.5 * self._prices)
        merit = Merit(centre, self._prices, land.tolerance, is_repair)
        merit.favour(centre, found)
        return _Proposal(found, merit, merit(centre) - merit(found), land.distance(centre, found))

    def _is_worth_a_call(self, proposal: _Proposal) -> bool:
        if not self._is_feasible:
            return proposal.gain > 1e-3 * proposal.merit.penalty(self._centre)
        accuracy = _ROUGH_ACCURACY if self._is_rough else _ACCURACY
        return proposal.gain > accuracy * (abs(self._centre.objective) + 1e-4 * self._size + 1e-12)

    def _is_outclassed(self, proposal: _Proposal) -> bool:
        """For a centre from which the models see no way down."""
        best = self._land.best
        if self._is_final:
            return False
        if self._is_rough:
            return self._is_surveyed or self._is_reliable or (proposal.merit.is_repair and best < np.inf)
        return self._is_surveyed and proposal.merit(self._centre) > best + 1e-2 * abs(best)

    def _is_hopeless(self, proposal: _Proposal) -> bool:
        merit, here = proposal.merit, proposal.merit(self._centre)
        gap = here if merit.is_repair else here - self._land.best
        is_inside = proposal.length < 0.9 * self._radius or self._radius > 0.7
        if self._is_reliable and is_inside and _HOPE * proposal.gain < gap:
            return True
        if self._is_reliable and self._is_rough and self._land.best < np.inf and self._is_beaten_everywhere():
            return True
        window = 5 + self._dimension // 2
        if len(self._trail) < window:
            return False
        progress = merit(self._trail[-window]) - here
        return _HOPE * progress < gap or (self._is_rough and self._is_feasible and progress < 1e-3 * abs(here))

    def _is_beaten_everywhere(self) -> bool:
        """By the models, with no limit on the step."""
        land = self._land
        found = land.surrogate.minimise(self._region)
        return not (found.violation <= land.tolerance and found.objective < land.best + 0.02 * abs(land.best))

    def _look_closer(self) -> bool:
        """Make sure of the models, in an ever smaller region. Returns False when that is done."""
        if self._is_surveyed:
            if self._radius <= (self._last_radius if self._is_feasible else 0.05):
                return False
            self._radius = max(0.03 * self._radius, self._last_radius)
        survey(self._land, self._centre, self._region, self._radius)
        self._is_surveyed = True
        return True

    def _try(self, proposal: _Proposal) -> None:
        land, radius, length = self._land, self._radius, proposal.length
        self._trail.append(self._centre)
        trial = land.visit(proposal.candidate.point, self._region)
        self._best = self._better(self._best, trial)
        ratio = (proposal.merit(self._centre) - proposal.merit(trial)) / proposal.gain
        self._is_reliable = 0.6 < ratio < 1.6
        if ratio > 0.02:
            self._centre, self._is_surveyed = trial, False
            is_cramped = ratio > 0.5 and length > 0.8 * radius
            self._radius = min(2 * radius, 1.0) if is_cramped else max(min(radius, 4 * length), 0.5 * radius)
            return
        near = max(min(radius, 2 * length), self._least_radius)
        self._is_surveyed = not self._is_surveyed and survey(land, self._centre, self._region, near)
        self._radius = max(near, 0.3 * radius) if self._is_surveyed else 0.5 * min(radius, max(length, 0.1 * radius))

    def _converged(self, proposal: _Proposal) -> Candidate:
        best, centre = self._best, self._centre
        if self._is_rough or best.violation > self._land.tolerance:
            return best
        slack = (1e-2 if self._land.is_noisy else 1e-5) * abs(centre.objective)
        if abs(best.objective - centre.objective) > slack:
            return best
        return dataclasses.replace(best, converged=True, multipliers=proposal.candidate.multipliers)
