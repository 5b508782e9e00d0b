"""Evaluate a tape some of whose inputs are the results of calls."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.evaluate.blackbox import Caller
from pyomo_acp.evaluate.evaluator import Evaluator
from pyomo_acp.evaluate.simulator import Simulator
from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.calls import Answer, Call, Opaque
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.problem.problem import Candidate, Problem

_WORK_PER_STAGE = 25_000.0

Callee = Caller | Simulator


def make_callees(problem: Problem, budget: Budget, integrator: str, seed: int) -> list[Callee]:
    """One for each call. Calls of one function share theirs, and with it the answers."""
    made: dict[Opaque | Dynamics, Callee] = {}
    for source in dict.fromkeys(call.source for call in problem.calls):
        if isinstance(source, Opaque):
            made[source] = Caller(source, budget, seed)
            continue
        simulator = made[source] = Simulator(source, budget, integrator)
        if problem.has_black_boxes:  # then the polish models the simulation as it does them
            made[source] = Caller(_as_opaque(simulator), budget, seed, is_costly=False)
    return [made[call.source] for call in problem.calls]


def _as_opaque(simulator: Simulator) -> Opaque:
    dynamics = simulator.dynamics
    count = len(dynamics.reading_stops) + len(dynamics.paths)
    return Opaque(dynamics.name, count, lambda arguments, seed: Answer(simulator(arguments)))


class _Stage(NamedTuple):
    """Calls whose arguments are known by now."""

    calls: list[int]
    known_rows: np.ndarray | None  # to be checked first, if the calls are costly


class Composite:
    """The tape's first outputs are the problem's. ``slots`` gives, by call, the inputs that take its results."""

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

    def __call__(self, inputs: np.ndarray, roughly: bool = False) -> Candidate:
        """``inputs`` need not hold the slots. ``roughly`` allows a simulation at the search's tolerance."""
        problem, evaluator = self._problem, self._evaluator
        nodes = evaluator.program.nodes
        nodes[: len(inputs)] = inputs
        for slots in self._slots:
            nodes[slots] = math.nan
        spared: list[int] = []
        for calls, known_rows in self._stages:
            outputs = evaluator.run(_WORK_PER_STAGE)
            levels = outputs[1 : 1 + problem.n_rows]
            if known_rows is not None:
                excess = np.maximum(problem.row_lower - levels, levels - problem.row_upper)
                excess = np.where(known_rows, np.where(np.isnan(excess), math.inf, excess), 0.0)
                violation = float(excess.max(initial=0.0))
                if violation > self._tolerance:
                    return Candidate(self._point(outputs), math.inf, violation, levels, excess, is_ruled_out=True)
            for k in calls:
                callee, arguments = self._callees[k], levels[problem.calls[k].arguments]
                nodes[self._slots[k]] = (
                    callee(arguments, roughly) if isinstance(callee, Simulator) else callee(arguments)
                )
                if math.isnan(nodes[self._slots[k][0]]) and not self._can_do_without(k, spared):
                    return problem.candidate(self._point(outputs), np.full(1 + problem.n_rows, math.nan))
        outputs = evaluator.run(_WORK_PER_STAGE)
        return problem.candidate(self._point(outputs), outputs[: 1 + problem.n_rows])

    def _can_do_without(self, k: int, spared: list[int]) -> bool:
        """Whether a failed call stands only in a Disjunct or a branch that is off. If so, it joins ``spared``."""
        if isinstance(self._problem.calls[k].source, Dynamics):
            return False
        spared.append(k)
        nodes = self._evaluator.program.nodes
        pending = [slots for j, slots in enumerate(self._slots) if j not in spared and math.isnan(nodes[slots[0]])]
        for slots in pending:
            nodes[slots] = 1.0
        outputs = self._evaluator.run(_WORK_PER_STAGE)
        for slots in pending:
            nodes[slots] = math.nan
        return bool(np.isfinite(outputs[: 1 + self._problem.n_rows]).all())

    def arguments(self, inputs: np.ndarray, call: Call) -> np.ndarray:
        """Of a call that needs no other's results."""
        self._evaluator.program.nodes[: len(inputs)] = inputs
        return self._evaluator.run()[1 + call.arguments]

    def _point(self, outputs: np.ndarray) -> np.ndarray:
        """A reduced tape gives the variables after the rows. The problem's own has them as its inputs."""
        n = self._problem.n_variables
        is_reduced = len(outputs) > 1 + self._problem.n_rows
        return outputs[-n:] if is_reduced else self._evaluator.program.nodes[:n].copy()
