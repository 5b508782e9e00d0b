"""Decide which scalarised solve comes next.

Searches find the anchors, where one objective is best. Local solves then follow the front from them, and each branch
is tried where its neighbour holds the front, as are the structures near it. Audits search for what lies beyond, until
several find nothing. Last, local solves put points at even distances.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pyomo_acp.drivers.pareto import rays
from pyomo_acp.drivers.pareto.archive import SAME, Archive, Frame, Point
from pyomo_acp.drivers.pareto.selection import select
from pyomo_acp.drivers.pareto.solves import Found, Solves
from pyomo_acp.drivers.pareto.structures import Structures, Trial
from pyomo_acp.engine.stage import Stage
from pyomo_acp.problem.problem import Candidate
from pyomo_acp.runtime.budget import OutOfBudget, Stop
from pyomo_acp.runtime.resumable import Resumable

# Multiples of the option ``patience``. A search that misses is made good by the others, so each can be short.
_ANCHOR_PATIENCE, _AUDIT_PATIENCE, _POLISH_PATIENCE = 0.05, 0.01, 0.002
# Shares of what is left of each limit.
_ANCHORS_SHARE, _AUDIT_SHARE = 0.4, 0.15
_KEPT_FOR_SPACING = 0.25  # of the whole of each limit
# Rays for each point that is wanted, by the number of objectives: where the model is algebra, and where it has calls.
_RAYS, _COSTLY_RAYS = {2: 1.5, 3: 8.0}, {2: 0.35, 3: 2.0}
_FEWEST_RAYS = 7
_MOST_HALVINGS = 3  # of the rays' distance, while a surface has too few points
# In a row without a gain, after which they end. They matter most where moves leave structures untried.
_QUIET_AUDITS, _QUIET_AUDITS_WITH_MOVES, _QUIET_AUDITS_WITHOUT_MOVES = 2, 3, 8
_MOST_AUDITS_PER_POINT, _MOST_DESCENTS_PER_POINT = 4, 200
_TRIALS_PER_POINT, _RIVALS_PER_POINT = 15, 5  # local solves of structures that are behind the front
_RIVAL_ROUNDS = 2
_SPACING_ROUNDS = 2
_STOPS_PER_POINT, _MOST_STOPS = 12, 1000  # on the curve, among which the even positions are chosen
# In ranges of the objectives.
_GAIN = 1e-3  # by which a point must be better in all of them to show something new
_ON_THE_RAY = 5e-3
_STALE_FRAME = 0.02
# In place of a branch that has been tried at a point: the point itself, a neighbour of its own branch, and a search.
_ITSELF, _OWN_BRANCH, _A_SEARCH = 0, -1, -2
_LIMITS = (Stop.TIME, Stop.EVALUATIONS)


class Sweep(Resumable):
    SAVED = (
        "archive",
        "solves",
        "_anchored",
        "_queue",
        "_tried",
        "_challenged",
        "_structures",
        "_audits",
        "_quiet",
        "_counts",
    )

    def __init__(self, solves: Solves, points: int, stage: Stage, on_step: Callable[["Sweep"], None]) -> None:
        self.solves, self.archive = solves, Archive()
        self._points, self._stage, self._on_step, self._budget = points, stage, on_step, solves.budget
        self._n_objectives = len(solves.criteria.rows)
        self._frame: Frame | None = None  # the local solver is built for it, so it follows the archive's in jumps
        self._anchored: list[int] = []
        # References are points of rays, in the objectives' own units, since the frame changes.
        self._queue: list[tuple[np.ndarray, int, int]] = []  # a reference, a start and a rival, or 0 for none
        self._tried: list[tuple[np.ndarray, bool]] = []  # where a ray met the front, and whether at a point
        self._challenged: set[tuple[int, int]] = set()  # a point, and a branch
        self._structures = Structures(solves.criteria.problem, solves.moved)
        self._keeps_structures = solves.has_integers and not solves.criteria.problem.calls
        self._audits: list[tuple[np.ndarray, int, np.ndarray]] = []  # a reference, an objective, and a void's corner
        self._quiet = 0
        self._counts = {
            "descents": 0,
            "moves": 0,
            "steps": 0,
            "rivals": 0,
            "rivalries": 0,
            "halvings": 0,
            "spacings": 0,
            "polishes": 0,
        }
        self._limit: Stop | None = None  # that has cut a search short
        self._reserve = (0.0, 0.0)
        self.activity = "finding the ends"
        self.unbounded: int | None = None  # an objective that improves without limit

    def run(self) -> Stop:
        """Fill the archive. Returns why that ended."""
        budget = self._budget
        if self._stage.has_progress:
            self._stage.resume(self)
        self._reserve = _KEPT_FOR_SPACING * budget.time_limit, _KEPT_FOR_SPACING * budget.max_evals
        with contextlib.suppress(OutOfBudget):
            self._find_anchors()
            while self.archive.front and not budget.exhausted() and self._step():
                self._rest()
            self._rest(at_once=True)
        if self.unbounded is not None:
            return Stop.DIVERGED
        return budget.exhausted() or self._limit or Stop.STALLED

    def chosen(self) -> list[Point]:
        """The points to present."""
        archive = self.archive
        places = select(archive.frame.normalised(archive.values), self._points) if archive.front else []
        return [archive.front[k] for k in places]

    def repair(self, point: Point) -> None:
        """Replace a point that has failed its check by the result of a more exact solve."""
        frame = self._present_frame()
        self.archive.discard(point)
        with contextlib.suppress(OutOfBudget):
            self._budget.require()
            if found := self.solves.descend(frame, frame.normalised(point.values), point.candidate, exactly=True):
                self._add(found, point.branch)

    def _rest(self, at_once: bool = False) -> None:
        if not self._budget.exhausted():  # or the last step may be half done
            self._stage.rest(self, at_once=at_once)
        self._on_step(self)

    def _step(self) -> bool:
        """Make one solve, or plan some. False when nothing is left to do."""
        if self._queue:
            self._descend(*self._queue.pop(0))
            return True
        has_reals = self.solves.has_reals
        if has_reals and self._may_descend and (self._plan_challenges() or self._plan_holes()):
            return True
        if self._try_structures() or self._audit():
            return True
        return has_reals and (self._plan_spacing() or self._try_rivals() or self._polish())

    @property
    def _may_descend(self) -> bool:
        return self._counts["descents"] < _MOST_DESCENTS_PER_POINT * self._points

    def _add(self, candidate: Candidate, branch: int | None) -> Point:
        values = self.solves.criteria.values(candidate)
        point = self.archive.add(values, candidate, branch)
        if self._keeps_structures:
            self._structures.note(point._replace(values=values, candidate=candidate))
        return point

    def _take(self, found: Found) -> None:
        if found.candidates and not self.archive.front and not self._budget.exhausted():
            self.archive.usual = self.solves.usual_sizes(found.candidates[0])
        for candidate in found.candidates:
            self._add(candidate, None)
        self._limit = found.stop if found.stop in _LIMITS else self._limit

    def _present_frame(self) -> Frame:
        if self._frame is None or not self._frame.is_near(self.archive.frame, _STALE_FRAME):
            self._frame = self.archive.frame
        return self._frame

    def _normalised_front(self) -> tuple[Frame, np.ndarray]:
        frame = self._present_frame()
        return frame, frame.normalised(self.archive.values)

    def _structure(self, point: Point) -> bytes:
        return self._structures.key(point.candidate.point)

    def _find_anchors(self) -> None:
        """Search for each anchor. One that gives no feasible point is tried again at full length, after the others."""
        count = self._n_objectives
        waiting = [(k, _ANCHOR_PATIENCE) for k in range(count) if k not in self._anchored]
        for primary, patience in waiting:
            self._budget.require()
            front, is_retry = self.archive.front, patience != _ANCHOR_PATIENCE
            starts = [min(front, key=lambda point: point.values[primary]).candidate] if front else []
            share = 1 - _KEPT_FOR_SPACING if is_retry and not front else _ANCHORS_SHARE / count
            found = self.solves.anchor(primary, starts, patience, share)
            if found.stop is Stop.DIVERGED:
                self.unbounded, self.archive = primary, Archive()
                return
            self._take(found)
            if found.candidates and found.stop not in (*_LIMITS, Stop.INTERRUPTED):
                self._anchored.append(primary)  # otherwise a resumed run searches again
            self._rest()
            if not self.archive.front and (is_retry or found.stop is Stop.PROVED):
                return
            if not (found.candidates or is_retry):
                waiting.append((primary, 1.0))

    def _descend(self, reference: np.ndarray, start: int, rival: int) -> None:
        """Solve along a ray: from a given point against its rival, or else from the nearest on either side."""
        archive = self.archive
        frame, front = self._normalised_front()
        target, members = frame.normalised(reference), {point.number: point for point in archive.front}
        if rival:
            if start in members and rival in members:
                self._challenge(members[start], members[rival], frame)
            return
        offsets = rays.ray_through(front - target)
        order = np.argsort((offsets**2).sum(axis=1), kind="stable")
        across = order[(offsets[order] * offsets[order[0]]).sum(axis=1) < 0]
        starts = [archive.front[k] for k in (order[0], *across[:1])]
        if len(starts) == 2 and self._structure(starts[0]) == self._structure(starts[1]):
            starts.append(_between(*starts))  # the flat end of a concave front is a local optimum on every ray
        for point in starts:
            self._solve_from(point, frame, target)
            front = frame.normalised(archive.values)
            (met,), (member,), _ = rays.attained(rays.ray_through(target[None]), front)
            if is_hit := bool(np.ptp(front[member] - target) <= _ON_THE_RAY):
                break
        self._tried.append((frame.original(met), is_hit))

    def _solve_from(self, start: Point, frame: Frame, target: np.ndarray) -> Point | None:
        self._counts["descents"] += 1
        found = self.solves.descend(frame, target, start.candidate)
        point = None if found is None else self._add(found, start.branch)
        if point is not None:
            self._challenged |= {(point.number, start.branch), (point.number, _ITSELF)}
        return point

    def _is_new_challenge(self, start: Point, rival: Point) -> bool:
        is_doubtful = start.candidate.converged and not rival.candidate.converged
        is_promising = start is rival or start.branch != rival.branch or is_doubtful
        return is_promising and _challenge_key(start, rival) not in self._challenged

    def _challenge(self, start: Point, rival: Point, frame: Frame) -> None:
        if not self._is_new_challenge(start, rival):
            return
        self._challenged.add(_challenge_key(start, rival))
        found = self._solve_from(start, frame, frame.normalised(rival.values))
        if found is not None and found.number == rival.number and self._structure(start) == self._structure(rival):
            self.archive.merge(start.branch, rival.branch)

    def _plan_challenges(self) -> bool:
        """Plan a solve at each point from its neighbours of other branches, and from itself if a search found it."""
        points, front = self.archive.front, self._normalised_front()[1]
        pairs = [(point, point) for point in points]
        if self._n_objectives == 2:
            for left, right in itertools.pairwise(np.argsort(front[:, 0]).tolist()):
                pairs += [(points[left], points[right]), (points[right], points[left])]
        else:
            nearest = np.argsort(rays.distances(front, front), axis=1, kind="stable")[:, 1 : 2 * self._n_objectives]
            pairs += [(points[k], point) for point, row in zip(points, nearest.tolist(), strict=True) for k in row]
        self._queue = [
            (rival.values, start.number, rival.number) for start, rival in pairs if self._is_new_challenge(start, rival)
        ]
        return bool(self._queue)

    def _plan_holes(self) -> bool:
        """Plan solves along the rays that are far from every point, and from every ray that was tried."""
        frame, front = self._normalised_front()
        count, counts = self._n_objectives, self._counts
        if len(front) == 1 and count == 2:
            return False
        # A ray counts as tried only until something better has turned up there.
        self._tried = [each for each in self._tried if not _is_beaten(frame.normalised(each[0]), front)]
        taken = rays.ray_through(np.array([*front, *(frame.normalised(met) for met, _ in self._tried)]))
        density = (_COSTLY_RAYS if self.solves.criteria.problem.calls else _RAYS)[count]
        radius = rays.spread(count, max(round(density * self._points), _FEWEST_RAYS))[1]
        lattice, radius = rays.lattice(count), radius * (1 + 2 * _STALE_FRAME)
        if counts["halvings"]:  # only beside the points, since the front has proved to be thin
            lattice = lattice[rays.distances(lattice, rays.ray_through(front)).min(axis=1) <= radius]
        holes = lattice[rays.farthest_first(lattice, taken, len(lattice), radius / 2 ** counts["halvings"])[0]]
        if len(holes):
            self.activity = "following the front"
            self._queue = [(frame.original(met), 0, 0) for met in rays.attained(holes, front)[0]]
            return True
        is_sparse = count > 2 and 1 < len(front) < self._points and counts["halvings"] < _MOST_HALVINGS
        counts["halvings"] += is_sparse
        return is_sparse

    def _try_structures(self) -> bool:
        """Try the neighbours of one structure, or follow those near the front. Those behind get only so many solves."""
        if not self._keeps_structures or self._is_in_the_reserve() or not self._may_descend:
            return False
        structures, (frame, front) = self._structures, self._normalised_front()
        most = _TRIALS_PER_POINT * self._points
        if self._try("moves", structures.moves(frame, front, leaders_only=self._counts["moves"] >= most), frame):
            return True
        steps = itertools.islice(structures.steps(frame, front), most - self._counts["steps"])
        return self.solves.has_reals and self._try("steps", steps, frame)

    def _try_rivals(self) -> bool:
        """Give the structures that are close to the front a chance against each point that would be presented."""
        if not self._keeps_structures or self._counts["rivalries"] >= _RIVAL_ROUNDS:
            return False
        self._counts["rivalries"] += 1
        frame, front = self._normalised_front()
        trials = self._structures.rivals(frame, front, self.chosen())
        return self._try("rivals", itertools.islice(trials, _RIVALS_PER_POINT * self._points), frame)

    def _try(self, sort: str, trials: Iterable[Trial], frame: Frame) -> bool:
        """Make the solves. False if there are none."""
        before = self._counts[sort]
        for start, reference, branch in trials:
            self.activity = "trying other structures"
            self._budget.require()
            self._counts["descents"] += 1
            self._counts[sort] += 1
            if found := self.solves.try_out(frame, frame.normalised(reference), start, has_moved=branch is None):
                self._add(found, branch)
        return self._counts[sort] > before

    def _is_in_the_reserve(self) -> bool:
        """Whether what is left of a limit is needed for the spacing."""
        budget = self._budget
        if budget.seconds_left() < self._reserve[0]:
            self._limit = Stop.TIME
        elif budget.max_evals - budget.evaluations < self._reserve[1]:
            self._limit = Stop.EVALUATIONS
        else:
            return False
        return True

    def _audit(self) -> bool:
        """Search for a point that is better in every objective than the front is at some place."""
        solves = self.solves
        is_short = solves.has_integers and len(self.archive.front) < self._points
        quiet = _QUIET_AUDITS_WITHOUT_MOVES if solves.has_integers else _QUIET_AUDITS
        quiet = _QUIET_AUDITS_WITH_MOVES if self._structures.are_all_moves_tried and self._keeps_structures else quiet
        if not solves.preset.heuristics or len(self._audits) >= _MOST_AUDITS_PER_POINT * self._points:
            return False
        if (self._quiet >= quiet and not is_short) or self._is_in_the_reserve():
            return False
        ray = self._least_audited_ray()
        if ray is None:
            return False
        self.activity = "searching for better designs"
        if solves.has_reals:  # so that the search has to beat the front itself, and not the steps between its points
            self._descend(self._present_frame().original(rays.attained(ray, self._normalised_front()[1])[0][0]), 0, 0)
        # A front of separate points has voids between them, and a search from the corner settles a whole one.
        self._search_at(ray, to_the_corner=is_short and self._quiet > 0)
        return True

    def _search_at(self, ray: np.ndarray, to_the_corner: bool) -> None:
        frame, front = self._normalised_front()
        met, member, primary = (each[0] for each in rays.attained(ray, front))
        if np.ptp(met - front[member]) <= _ON_THE_RAY:  # at a point any objective will do, so they take turns
            met, primary = front[member], len(self._audits) % self._n_objectives
        limits = np.maximum(rays.corner(met, primary, front) - SAME, met) if to_the_corner else met
        nearest = np.argsort(rays.distances(met[None], front)[0], kind="stable")[: self._n_objectives].tolist()
        starts = [self.archive.front[k].candidate for k in dict.fromkeys([int(member), *nearest])]
        found = self.solves.search(frame, int(primary), limits, starts, _AUDIT_PATIENCE, _AUDIT_SHARE)
        before = {point.number for point in self.archive.front}
        self._take(found)
        after = frame.normalised(self.archive.values)
        new = after[[point.number not in before for point in self.archive.front]]
        has_gained = any((point < front - _GAIN).any(axis=1).all() for point in new)
        self._quiet = 0 if has_gained else self._quiet + 1
        if has_gained:  # a ray that met nothing may do so from the new points
            self._counts |= {"spacings": 0, "rivalries": 0}
            self._tried = [(point, is_hit) for point, is_hit in self._tried if is_hit]
        void, is_other = limits.copy(), np.arange(len(limits)) != primary
        void[primary] = after[(after <= limits + SAME / 2)[:, is_other].all(axis=1), primary].min(initial=met[primary])
        self._audits.append((frame.original(met), int(primary), frame.original(void)))

    def _least_audited_ray(self) -> np.ndarray | None:
        """The ray that is farthest from the searches and the points, of those where no search has shown a void."""
        frame, front = self._normalised_front()
        lattice = rays.lattice(self._n_objectives)
        met = rays.attained(lattice, front)[0]
        is_open = (met > _GAIN).all(axis=1)  # nothing lies beyond an anchor
        for _, _, void in self._audits:
            is_open &= ~(met <= frame.normalised(void) + _GAIN).all(axis=1)
        if not is_open.any():
            return None
        searched = np.array([*front[front.argmin(axis=0)], *(frame.normalised(each[0]) for each in self._audits)])
        lattice = lattice[is_open]
        scores = sum(rays.distances(lattice, rays.ray_through(each)).min(axis=1) for each in (searched, front))
        return lattice[[np.argmax(scores)]]

    def _plan_spacing(self) -> bool:
        """Plan solves at the positions that would be chosen if every point of a curve were at hand."""
        rounds = (
            1 if self.solves.criteria.problem.calls and len(self.archive.front) >= self._points else _SPACING_ROUNDS
        )
        if self._n_objectives > 2 or self._counts["spacings"] >= rounds:
            return False
        self._counts["spacings"] += 1
        self.activity = "spacing the points"
        frame, front = self._normalised_front()
        stops = np.array([*front, *self._between_points(frame, front)])
        wanted = stops[[k for k in select(stops, self._points) if k >= len(front)]]
        order = rays.farthest_first(wanted, front, len(wanted))[0] if len(wanted) else []  # in case a limit cuts in
        self._queue = [(frame.original(wanted[k]), 0, 0) for k in order]
        return True

    def _polish(self) -> bool:
        """Search at a chosen point where no local solve has converged, as at a kink."""
        solves, (frame, front) = self.solves, self._normalised_front()
        if solves.criteria.problem.calls or not solves.preset.heuristics or self._counts["polishes"] >= self._points:
            return False
        for point in self.chosen():
            limits = frame.normalised(point.values)
            is_an_end = np.count_nonzero(limits <= front.min(axis=0) + _GAIN) >= self._n_objectives - 1
            if not (point.candidate.converged or is_an_end or (point.number, _A_SEARCH) in self._challenged):
                self.activity = "polishing"
                self._counts["polishes"] += 1
                self._challenged.add((point.number, _A_SEARCH))
                self._take(solves.search(frame, 0, limits, [point.candidate], _POLISH_PATIENCE, _AUDIT_SHARE))
                return True
        return False

    def _between_points(self, frame: Frame, front: np.ndarray) -> list[np.ndarray]:
        """Points on the chords between neighbours of one structure, except where a ray has found a gap."""
        gaps = np.array([np.subtract(*frame.normalised(met)) for met, is_hit in self._tried if not is_hit])
        chords = [
            (front[left], front[right])
            for left, right in itertools.pairwise(np.argsort(front[:, 0]).tolist())
            if self._structure(self.archive.front[left]) == self._structure(self.archive.front[right])
            and not ((np.subtract(*front[left]) < gaps) & (gaps < np.subtract(*front[right]))).any()
        ]
        lengths = [math.dist(*chord) for chord in chords]
        step = sum(lengths) / min(_STOPS_PER_POINT * self._points, _MOST_STOPS)
        parts = [max(round(length / max(step, 2 * SAME)), 1) for length in lengths]
        return [stop for chord, n in zip(chords, parts, strict=True) for stop in np.linspace(*chord, n + 1)[1:-1]]

    def state(self) -> dict[str, Any]:
        return super().state() | {"frame": self._frame and tuple(self._frame)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._frame = state["frame"] and Frame(*state["frame"])


def _challenge_key(start: Point, rival: Point) -> tuple[int, int]:
    if start.branch != rival.branch:
        return rival.number, start.branch
    return rival.number, _ITSELF if start is rival else _OWN_BRANCH


def _between(first: Point, second: Point) -> Point:
    """A start halfway between two points. Its rows are only estimates."""
    ends = first.candidate, second.candidate
    point, levels = (ends[0].point + ends[1].point) / 2, (ends[0].levels + ends[1].levels) / 2
    return first._replace(candidate=dataclasses.replace(ends[0], point=point, levels=levels))


def _is_beaten(point: np.ndarray, front: np.ndarray) -> bool:
    return bool((front < point - _GAIN).all(axis=1).any())
