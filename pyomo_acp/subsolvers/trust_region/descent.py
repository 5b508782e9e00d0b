"""The trust-region iteration, from one start to a local optimum."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_acp.problem.problem import Candidate, Region
from pyomo_acp.subsolvers.trust_region.bracketing import bracket
from pyomo_acp.subsolvers.trust_region.geometry import improve_geometry
from pyomo_acp.subsolvers.trust_region.merit import PENALTY_MARGIN, Merit, is_at_a_row
from pyomo_acp.subsolvers.trust_region.models import BlackBoxModels
from pyomo_acp.subsolvers.trust_region.quadratic import Habit

_LAST_RADIUS, _LEAST_RADIUS = 1e-4, 1e-9  # for the criticality step, and for any step
_NOISY_RADIUS = 3e-2  # the last one, where noise would swamp shorter steps
_ROUGH_RADIUS = 1e-3  # the least one of a rough descent
_ACCURACY, _ROUGH_ACCURACY = 1e-7, 5e-4  # the relative gain that is worth a call
_NEARLY_ZERO = 1e-7  # of the first objective: below this, gains are no longer relative
_RELIABLE = 0.6, 1.6  # ratios between which the models are believed
_HOPE = 4.0  # times the gain that the model expects, or that the last steps have made
_ACCEPTED = 0.02  # eta_1: the least ratio of actual to predicted reduction
_SUCCESSFUL = 0.5  # eta_2: above this ratio, a step to the boundary doubles the radius
_CRITICAL_SHRINK = 0.03  # of the radius, in a criticality step
_EDGE_SHRINK = 0.9  # of the radius, after a failed call that has moved the edge
_TRUST_IN_EDGES = 3  # successes in a row, after which a step tests whether the failures were mere chance
_ROUND, _ROUND_PER_ARGUMENT = 60, 30  # iterations
_ROUND_GAIN = 1e-3  # the relative gain for which a round is followed by another
_POOR = 0.3  # a ratio
_MISSES, _MISSES_PER_ARGUMENT = 20, 1  # poor ones, after which a descent is handed over
_RIPPLE_RADIUS = 1e-3  # a model that still fails within it will not meet an equality
_BACKOFF = 0.3  # of a row's violation, by which the next step aims inside it


class _Proposal(NamedTuple):
    candidate: Candidate
    merit: Merit
    gain: float  # by the models
    length: float


class Descent:
    """One descent. Unless ``is_final``, it gives up when it cannot hope to beat the best point of the run.

    With ``is_rough`` it stops near the optimum, which is enough to compare choices of whole numbers.
    """

    def __init__(
        self, models: BlackBoxModels, centre: Candidate, region: Region, radius: float, is_final: bool, is_rough: bool
    ) -> None:
        self._models, self._centre, self._region, self._radius = models, centre, region, radius
        self._is_final, self._is_rough = is_final, is_rough
        self._best = centre
        # A last descent may start at an optimum of 0, which says nothing of the objective's size.
        self._size = max(abs(centre.objective), models.first_size if is_final else 0.0)
        self._prices = np.zeros(models.problem.n_rows)
        self._last_radius = _NOISY_RADIUS if models.is_noisy else _LAST_RADIUS
        self._least_radius = 0.3 * _NOISY_RADIUS if models.is_noisy else _ROUGH_RADIUS if is_rough else _LEAST_RADIUS
        self._is_poised = self._is_reliable = False
        self._centres: list[Candidate] = []  # at each trial
        self._seen = [centre]  # the points whose calls succeeded
        self.has_collapsed = self._has_bracketed = False
        self._trust_in_edges = _TRUST_IN_EDGES
        self._misses = 0  # steps with a poor prediction, away from the rows
        self._habits = [Habit() for _ in models.callers]
        self._dimension = sum(int(smooth.sum()) for smooth in models.smooth)

    def run(self, known_end: Callable[[Candidate], Candidate | None], hands_over: bool) -> Candidate:
        """Descend, and return the best point. ``known_end`` gives the optimum reached earlier from near a point.

        With ``hands_over`` it ends at the best point of the run, if no row binds and its models keep failing.
        """
        models = self._models
        improve_geometry(models, self._centre, self._region, self._radius, is_strict=False)
        length, mark = _ROUND + _ROUND_PER_ARGUMENT * self._dimension, self._centre
        for count in itertools.count(1):
            if models.is_stopped or models.budget.exhausted():
                return self._best
            is_slow = self._misses > _MISSES + _MISSES_PER_ARGUMENT * self._dimension
            if hands_over and is_slow and self._best.objective <= models.best:
                break
            proposal = self._propose()
            if count % length == 0:
                if not proposal.merit(mark) - proposal.merit(self._centre) > _ROUND_GAIN * abs(proposal.merit(mark)):
                    break
                mark = self._centre
            if not self._is_worth_a_call(proposal):
                if self._is_outclassed(proposal):
                    break
                if not self._criticality_step():
                    self._meet_the_equality()
                    return self._converged(proposal)
                continue
            if not self._is_final and self._is_hopeless(proposal):
                break
            self._try(proposal)
            if not self._is_final and (end := known_end(self._centre)) is not None:
                return self._better(end, self._best)
            if self._radius < _RIPPLE_RADIUS and not (self._is_reliable or self._has_bracketed):
                self._meet_the_equality()
            if self._radius < self._least_radius:
                self._meet_the_equality()
                self.has_collapsed = not self._is_rough
                # The models still see a way down, so only noise makes this an optimum.
                return self._converged(proposal) if models.is_noisy else self._best
        self._meet_the_equality()
        return self._best

    def _meet_the_equality(self) -> None:
        """Look for a feasible point beside a centre that is not, if that could be the best of the run."""
        models, centre = self._models, self._centre
        is_promising = centre.objective + _ROUGH_ACCURACY * abs(centre.objective) < models.best
        if is_promising and not (self._is_feasible or models.is_noisy):
            self._has_bracketed = True
            self._best = self._better(self._best, bracket(models, centre, self._seen, self._region))

    def _better(self, first: Candidate, second: Candidate) -> Candidate:
        return min(first, second, key=lambda candidate: candidate.rank(self._models.tolerance))

    @property
    def _is_feasible(self) -> bool:
        return self._centre.violation <= self._models.tolerance

    def _propose(self) -> _Proposal:
        models, centre = self._models, self._centre
        # Steps along a curved row always end outside it, unless they aim a little inside.
        backoffs = _BACKOFF * np.maximum(centre.excess, 0.0)
        heeds_edges = self._trust_in_edges > 0
        found, is_repair = models.step(centre, self._region, self._radius, backoffs, heeds_edges, self._habits)
        if found.multipliers is not None:
            self._prices = np.maximum(PENALTY_MARGIN * np.abs(found.multipliers.rows), 0.5 * self._prices)
        merit = Merit(centre, self._prices, models.tolerance, is_repair)
        merit.favour(centre, found)
        return _Proposal(found, merit, merit(centre) - merit(found), models.distance(centre, found))

    def _is_worth_a_call(self, proposal: _Proposal) -> bool:
        if not self._is_feasible:
            return proposal.gain > 1e-3 * proposal.merit.penalty(self._centre)
        accuracy = _ROUGH_ACCURACY if self._is_rough else _ACCURACY
        return proposal.gain > accuracy * (abs(self._centre.objective) + _NEARLY_ZERO * self._size + 1e-12)

    def _is_outclassed(self, proposal: _Proposal) -> bool:
        """Whether to give up a centre from which the models see no way down."""
        best = self._models.best
        if self._is_final:
            return False
        if self._is_rough:
            return self._is_poised or self._is_reliable or (proposal.merit.is_repair and best < np.inf)
        return self._is_poised and proposal.merit(self._centre) > best + 1e-2 * abs(best)

    def _is_hopeless(self, proposal: _Proposal) -> bool:
        merit = proposal.merit
        here = proposal.merit(self._centre)
        gap = here if merit.is_repair else here - self._models.best
        is_inside = proposal.length < 0.9 * self._radius or self._radius > 0.7
        if self._is_reliable and is_inside and _HOPE * proposal.gain < gap:
            return True
        if self._is_reliable and self._is_rough and self._models.best < np.inf and self._is_beaten_everywhere():
            return True
        window = 5 + self._dimension // 2
        if len(self._centres) < window:
            return False
        progress = merit(self._centres[-window]) - here
        return _HOPE * progress < gap or (self._is_rough and self._is_feasible and progress < 1e-3 * abs(here))

    def _is_beaten_everywhere(self) -> bool:
        """Whether the models, with no limit on the step, see nothing near the best objective."""
        models = self._models
        found = models.surrogate.minimise(self._region)
        return not (found.violation <= models.tolerance and found.objective < models.best + 0.02 * abs(models.best))

    def _criticality_step(self) -> bool:
        """Make sure of the models, in an ever smaller region. Returns False when that is done."""
        if self._is_poised:
            if self._radius <= (self._last_radius if self._is_feasible else 0.05):
                return False
            self._radius = max(_CRITICAL_SHRINK * self._radius, self._last_radius)
        improve_geometry(self._models, self._centre, self._region, self._radius)
        if not self._is_poised:
            self._trust_in_edges = 0
        self._is_poised = True
        return True

    def _try(self, proposal: _Proposal) -> None:
        models, radius, length = self._models, self._radius, proposal.length
        self._centres.append(self._centre)
        trial = models.visit(proposal.candidate.point, self._region)
        self._best = self._better(self._best, trial)
        self._trust_in_edges = self._trust_in_edges - 1 if trial.objective < math.inf else _TRUST_IN_EDGES
        if trial.objective < math.inf:
            self._seen.append(trial)
        elif models.is_beyond_an_edge(self._centre, proposal.candidate, _EDGE_SHRINK * radius):
            self._radius, self._is_reliable = _EDGE_SHRINK * radius, False
            return
        ratio = (proposal.merit(self._centre) - proposal.merit(trial)) / proposal.gain
        self._is_reliable = _RELIABLE[0] < ratio < _RELIABLE[1]
        self._misses += ratio < _POOR and not is_at_a_row(self._centre)
        if ratio > _ACCEPTED:
            self._centre, self._is_poised = trial, False
            is_cramped = ratio > _SUCCESSFUL and length > 0.8 * radius
            self._radius = min(2 * radius, 1.0) if is_cramped else max(min(radius, 4 * length), 0.5 * radius)
            return
        near = max(min(radius, 2 * length), self._least_radius)
        self._is_poised = not self._is_poised and improve_geometry(models, self._centre, self._region, near)
        self._radius = max(near, 0.3 * radius) if self._is_poised else 0.5 * min(radius, max(length, 0.1 * radius))

    def _converged(self, proposal: _Proposal) -> Candidate:
        best, centre = self._best, self._centre
        if self._is_rough or best.violation > self._models.tolerance:
            return best
        slack = (1e-2 if self._models.is_noisy else 1e-5) * abs(centre.objective)
        if abs(best.objective - centre.objective) > slack:
            return best
        return dataclasses.replace(best, converged=True, multipliers=proposal.candidate.multipliers)
