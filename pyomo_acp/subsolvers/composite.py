"""Evaluate a tape some of whose inputs are the results of calls."""

import contextlib
import functools
import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.problem.calls import Call
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.runtime.black_box import Answer, Opaque
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.interleaving import interleave
from pyomo_acp.subsolvers.caller import Caller
from pyomo_acp.subsolvers.simulation.simulator import Simulator

_WORK_PER_STAGE = 25_000.0
_MOST_AT_ONCE = 4096  # points whose calls are interleaved
_MOST_SIMULATIONS = 256  # between looks at the clock

Callee = Caller | Simulator


def make_callees(problem: Problem, dispatcher: Dispatcher, integrator: str, seed: int) -> list[Callee]:
    """Make what answers each call. Calls of one function share it, and with it the answers."""
    made: dict[Opaque | Dynamics, Callee] = {}
    for source in dict.fromkeys(call.source for call in problem.calls):
        if isinstance(source, Opaque):
            made[source] = Caller(source, dispatcher, seed)
            continue
        simulator = made[source] = Simulator(source, dispatcher.budget, integrator)
        if problem.has_black_boxes:  # then the polish models the simulation as it does them
            made[source] = _SimulatingCaller(simulator, dispatcher, seed)
    return [made[call.source] for call in problem.calls]


class _SimulatingCaller(Caller):
    SAVED = (*Caller.SAVED, "_simulator")

    def __init__(self, simulator: Simulator, dispatcher: Dispatcher, seed: int) -> None:
        self._simulator, dynamics = simulator, simulator.dynamics
        count = len(dynamics.reading_stops) + len(dynamics.paths)
        source = Opaque(dynamics.name, count, lambda arguments, seed: Answer(simulator(arguments)))
        super().__init__(source, dispatcher, seed, is_costly=False)


def _results(callee: Callee, arguments: np.ndarray, roughly: bool, seed: int | None) -> np.ndarray:
    if isinstance(callee, Simulator):
        return callee(arguments, roughly)
    return callee.draw(arguments, seed).values if seed is not None and callee.source.is_noisy else callee(arguments)


class _Stage(NamedTuple):
    """Calls whose arguments are known by now."""

    calls: list[int]
    known_rows: np.ndarray | None  # to be checked first, if the calls are costly


class Composite:
    """Evaluates a problem with calls. ``slots`` gives, by call, the tape's inputs that take its results."""

    def __init__(
        self,
        problem: Problem,
        evaluator: Evaluator,
        slots: Sequence[np.ndarray],
        callees: Sequence[Callee],
        tolerance: float,
    ) -> None:
        self._problem, self._evaluator, self._slots = problem, evaluator, slots
        self._callees, self._tolerance = callees, tolerance
        needs = evaluator.tape.dependencies(slots)[1 : 1 + problem.n_rows]
        self.is_algebraic = np.array([need == 0 for need in needs], dtype=bool)
        self._stages = self._plan(needs)

    def _plan(self, needs: list[int]) -> list[_Stage]:
        calls, stages, done = self._problem.calls, [], 0
        waiting = list(range(len(calls)))
        while waiting:
            ready = [k for k in waiting if all(needs[row] & ~done == 0 for row in calls[k].arguments.tolist())]
            cheap = [k for k in ready if isinstance(calls[k].source, Dynamics)]
            known_rows = np.array([need & ~done == 0 for need in needs], dtype=bool)
            stages.append(_Stage(cheap or ready, None if cheap else known_rows))
            done |= sum(1 << k for k in cheap or ready)
            waiting = [k for k in waiting if not done >> k & 1]
        return stages

    def __call__(self, inputs: np.ndarray, roughly: bool = False, seed: int | None = None) -> Candidate:
        """Evaluate a point, whose slots need not be set. ``roughly`` allows the search's looser simulation.

        With a ``seed``, noisy black boxes use it and their answers are forgotten.
        """
        problem = self._problem
        given = np.full(self._evaluator.tape.n_inputs, math.nan)  # other tasks use the evaluator during a call
        given[: len(inputs)] = inputs
        for slots in self._slots:
            given[slots] = math.nan
        spared: list[int] = []
        for calls, known_rows in self._stages:
            outputs = self._run(given)
            levels = outputs[1 : 1 + problem.n_rows]
            if known_rows is not None:
                ruled_out = self._ruled_out(self._point(given, outputs), levels, known_rows)
                if ruled_out is not None:
                    return ruled_out
            for k in calls:
                given[self._slots[k]] = _results(self._callees[k], levels[problem.calls[k].arguments], roughly, seed)
                if math.isnan(given[self._slots[k][0]]) and not self._can_do_without(k, spared, given):
                    return problem.candidate(self._point(given, outputs), np.full(1 + problem.n_rows, math.nan))
        outputs = self._run(given)
        return problem.candidate(self._point(given, outputs), outputs[: 1 + problem.n_rows])

    def _ruled_out(self, point: np.ndarray, levels: np.ndarray, known_rows: np.ndarray) -> Candidate | None:
        """The point, if it breaks one of the rows that need no further call."""
        excess, units, *_ = self._problem.feasibility.measure(self._problem.inputs(point), levels)
        excess = np.where(known_rows, np.where(np.isnan(excess), math.inf, excess), 0.0)
        violation = float((excess / units).max(initial=0.0))
        if violation <= self._tolerance:
            return None
        return Candidate(point, math.inf, violation, levels, excess, units, is_ruled_out=True)

    def each(
        self, points: Sequence[np.ndarray] | np.ndarray, roughly: bool = False, seeds: Sequence[int] | None = None
    ) -> Generator[Candidate, None, None]:
        """Evaluate the points in order, with their calls made at once. Close it to give up the rest."""
        simulators = [callee for callee in self._callees if isinstance(callee, Simulator)]
        if len(simulators) == len(self._callees):
            for first in range(0, len(points), _MOST_SIMULATIONS):
                yield from self._simulated(simulators, np.array(points[first : first + _MOST_SIMULATIONS]), roughly)
            return
        tasks = [functools.partial(self, each, roughly, seeds[k] if seeds else None) for k, each in enumerate(points)]
        for first in range(0, len(tasks), _MOST_AT_ONCE):
            with contextlib.closing(interleave(tasks[first : first + _MOST_AT_ONCE])) as found:
                yield from found

    def _simulated(self, simulators: list[Simulator], points: np.ndarray, roughly: bool) -> list[Candidate]:
        """Evaluate the points by one ensemble of simulations for each call."""
        problem, evaluator, split = self._problem, self._evaluator, 1 + self._problem.n_rows
        given = np.full((len(points), evaluator.tape.n_inputs), math.nan)
        given[:, : points.shape[1]] = points
        given[:, np.concatenate(self._slots)] = math.nan
        for stage in self._stages:
            outputs = evaluator.many(given, is_counted=False)
            for k in stage.calls:
                given[:, self._slots[k]] = simulators[k].many(outputs[:, 1 + problem.calls[k].arguments], roughly)
        table = evaluator.many(given, is_counted=False)
        table[np.isnan(given[:, [slots[0] for slots in self._slots]]).any(axis=1), :split] = math.nan
        return [problem.candidate(self._point(*pair), pair[1][:split]) for pair in zip(given, table, strict=True)]

    def _run(self, given: np.ndarray) -> np.ndarray:
        self._evaluator.program.nodes[: len(given)] = given
        return self._evaluator.run(_WORK_PER_STAGE)

    def _can_do_without(self, k: int, spared: list[int], given: np.ndarray) -> bool:
        """Whether a failed call stands only in a Disjunct or a branch that is off. If so, it joins ``spared``."""
        if isinstance(self._problem.calls[k].source, Dynamics):
            return False
        spared.append(k)
        hopeful = given.copy()
        for j, slots in enumerate(self._slots):
            if j not in spared and math.isnan(given[slots[0]]):
                hopeful[slots] = 1.0
        return bool(np.isfinite(self._run(hopeful)[: 1 + self._problem.n_rows]).all())

    def arguments(self, inputs: np.ndarray, call: Call) -> np.ndarray:
        """The arguments of a call that needs no other's results."""
        self._evaluator.program.nodes[: len(inputs)] = inputs
        return self._evaluator.run()[1 + call.arguments]

    def _point(self, given: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The problem's variables: the inputs of its own tape, or the last outputs of a reduced one."""
        n = self._problem.n_variables
        is_reduced = len(outputs) > 1 + self._problem.n_rows
        return outputs[-n:] if is_reduced else given[:n]
