"""One local solver for all rays, which differ only in the bounds of rows. It keeps its derivatives and its meshes."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pyomo_acp.drivers.pareto.archive import SAME, Frame
from pyomo_acp.drivers.pareto.scalarisation import RayProblem
from pyomo_acp.engine.presets import Preset
from pyomo_acp.engine.solve import context_for
from pyomo_acp.presolve.scaling import scale
from pyomo_acp.problem.problem import Candidate, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.subsolvers.local_solver import NEARBY, Tuning

_MOST_ITERATIONS = 200
_AT_A_BOUND = 1e-5  # of a variable's range, or of 1 if that is less


class Move(NamedTuple):
    """A step of one integer variable. The rows move the others that must follow."""

    variable: int
    step: int


class Continuation:
    def __init__(self, problem: RayProblem, frame: Frame, preset: Preset, budget: Budget) -> None:
        self.frame = frame
        self._scaled = scale(problem.at(frame, np.full(len(frame.ideal), np.inf)), preset.options.feas_tol)
        self.kind = context_for(self._scaled, preset, Dispatcher(budget)).kind
        self._integers = np.flatnonzero(self.kind.problem.integer)

    def moved(self, start: np.ndarray, move: Move) -> np.ndarray | None:
        """The point after the move, or None if the rows rule that out."""
        point, integers = self._scaled.presolved_point(start), self._integers
        point[move.variable] += move.step
        count, _ = self.kind.propagator.fix(point, integers[np.argsort(integers != move.variable, kind="stable")])
        moved = start.copy()
        moved[integers] = point[integers]  # integers are not scaled
        return moved if count == len(integers) else None

    def screen(self, reference: np.ndarray, start: np.ndarray, tuning: Tuning) -> Candidate:
        """Make one attempt along the ray through the reference."""
        point = self._scaled.presolved_point(start)
        return self._scaled.original(self.kind.local.screen(point, self._region(point, reference), tuning))

    def solve(self, reference: np.ndarray, start: np.ndarray) -> Candidate:
        """Solve along the ray through the reference."""
        kind, scaled, point = self.kind, self._scaled, self._scaled.presolved_point(start)
        region = self._region(point, reference)
        tries = [kind.local.screen(point, region, NEARBY)]
        if not tries[-1].converged and kind.has_second_solver and (pinned := _pinned(point, region)):
            tries.append(kind.local.screen(point, pinned, NEARBY))
        if not tries[-1].converged and kind.has_second_solver and not kind.budget.exhausted():
            tries.append(kind.local.settle(point, region, NEARBY, _MOST_ITERATIONS))
        best = tries[-1] if tries[-1].converged else min(tries, key=lambda each: self._rank(each, region))
        return scaled.original(self._snapped(best, region) if kind.has_second_solver else best)

    def _snapped(self, found: Candidate, region: Region) -> Candidate:
        """The point moved onto the bounds that it is near, if that is clearly better, as it is under a root."""
        pinned = _pinned(found.point, region)
        if pinned is None or self.kind.budget.exhausted():
            return found
        snapped = self.kind.local.evaluate(np.clip(found.point, pinned.lower, pinned.upper))
        gains = self._ray_rows(found) - self._ray_rows(snapped)
        is_better = snapped.violation <= self.kind.options.feas_tol and gains.max() > SAME and gains.min() > -SAME / 100
        return dataclasses.replace(snapped, converged=found.converged) if is_better else found

    def _ray_rows(self, candidate: Candidate) -> np.ndarray:
        return (candidate.levels / self._scaled.factors.rows)[-len(self.frame.ideal) :]

    def _rank(self, candidate: Candidate, region: Region) -> tuple[float, float]:
        """The candidate's rank, with the step that the ray's rows need, since the problem has no bounds on them."""
        count, tolerance = len(self.frame.ideal), self.kind.options.feas_tol
        shortfall = ((candidate.levels - region.row_upper) / self._scaled.factors.rows)[-count:].max()
        return candidate.rank(tolerance)[0], candidate.objective / self._scaled.factors.objective + shortfall

    def _region(self, point: np.ndarray, reference: np.ndarray) -> Region:
        """The bounds of the ray, with the integers fixed."""
        propagator, region = self.kind.propagator, self.kind.region_at(point)
        if len(self._integers) and (ranges := propagator.narrow(region.lower, region.upper)) is not None:
            region = propagator.region(*ranges)  # a unit that is off leaves no interior
        region.row_upper[-len(reference) :] = reference * self._scaled.factors.rows[-len(reference) :]
        return region


def _pinned(point: np.ndarray, region: Region) -> Region | None:
    """The region with the variables that are at a bound held there, since a root has no slope at 0. None if none is."""
    lower, upper = region.lower, region.upper
    near = _AT_A_BOUND * np.minimum(upper - lower, 1.0)
    is_low, is_high = point - lower < near, upper - point < near
    if not ((is_low | is_high) & (lower < upper)).any():
        return None
    return region._replace(lower=np.where(is_high, upper, lower), upper=np.where(is_low, lower, upper))
