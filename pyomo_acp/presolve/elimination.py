"""Take variables that equalities define out of the search, and make pick-one binaries one choice.

A defined variable is clipped to its bounds and its equation stays as a row. So a value that would
break a bound shows as a violation, and the expressions that use it stay within their domains.
"""

import dataclasses
import heapq
import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.expression.isolate import Equation
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.collector import without_collections

_ATTEMPTS = 4  # variables tried per equation
_EFFORT = 20  # passes over the tape; equations that share long expressions could cost far more


class Reduction(NamedTuple):
    """The problem in what is left to search: the kept variables, then the choices, then the results of the calls."""

    problem: Problem
    tape: Tape  # that problem's own, with all the original variables as further outputs
    kept: np.ndarray
    groups: list[np.ndarray]  # each choice picks one of these binaries
    results: np.ndarray  # the original variables that they are

    def presolved_point(self, point: np.ndarray) -> np.ndarray:
        choices = [np.argmax(point[group]) for group in self.groups]
        return np.concatenate([point[self.kept], choices, point[self.results]])

    def original_point(self, point: np.ndarray) -> np.ndarray:
        return Evaluator(self.tape, Budget())(point)[1 + self.problem.n_rows :]


def _pick_one(equation: Equation, build: TapeBuilder, is_binary: np.ndarray) -> bool:
    """Whether the equation says that its variables are binaries which sum to one."""
    if len(equation.inputs) < 2 or not is_binary[equation.inputs].all():
        return False
    weights = dict.fromkeys(equation.nodes, 0.0)
    weights[equation.root] = 1.0
    level = equation.level
    for node in reversed(equation.nodes):
        op, left, right = build.nodes[node]
        if op == Op.CONSTANT:
            level -= weights[node] * build.known[node]
        elif op in (Op.ADD, Op.SUB):
            weights[left] += weights[node]
            weights[right] += weights[node] if op == Op.ADD else -weights[node]
        elif op == Op.NEG:
            weights[left] -= weights[node]
        elif op == Op.MUL and left in build.known:
            weights[right] += weights[node] * build.known[left]
        elif op != Op.INPUT:
            return False
    return level != 0 and all(weights[variable] == level for variable in equation.inputs)


def _behind_results(problem: Problem) -> dict[int, set[int]]:
    """For each result of a call, the variables that it depends on. A call's arguments use only earlier calls."""
    behind: dict[int, set[int]] = {}
    for call in problem.calls:
        direct = problem.sources(call).tolist()
        behind |= dict.fromkeys(call.results.tolist(), set(direct).union(*(behind.get(j, ()) for j in direct)))
    return behind


class _Matching:
    """Orders equations from last to first: one can define a variable that no earlier one uses."""

    def __init__(self, problem: Problem, ranges: Ranges, budget: Budget) -> None:
        self._problem, self._budget = problem, budget
        n = problem.n_variables
        # In this builder variable j is node j + offset.
        self.build = build = TapeBuilder()
        self.inputs = [build.input() for _ in range(n)]
        self._offset = len(build.nodes) - n
        self.nodes = build.copy(problem.tape, self.inputs)
        signs = np.zeros(len(build.nodes), dtype=int)
        signs[self.nodes] = (ranges.lower > 0).astype(int) - (ranges.upper < 0)
        self._signs = signs.tolist()
        self._width = problem.upper - problem.lower
        self._taken = (ranges.lower[:n] == ranges.upper[:n]) | problem.decisions | problem.is_result
        self._behind = _behind_results(problem)
        self._is_binary = np.concatenate(
            [np.zeros(self._offset, dtype=bool), problem.integer & (problem.lower == 0) & (problem.upper == 1)]
        )
        self.groups: list[np.ndarray] = []
        self.definitions: list[tuple[int, int]] = []  # variable and node, last to be computed first
        self._match(self._equations())

    def _columns(self, equation: Equation) -> list[int]:
        return [node - self._offset for node in equation.inputs]

    def _hidden_columns(self, equation: Equation) -> set[int]:
        """What the equation depends on through calls, and so cannot define."""
        return set().union(*(self._behind.get(column, ()) for column in self._columns(equation)))

    def _all_columns(self, equation: Equation) -> set[int]:
        return self._hidden_columns(equation).union(self._columns(equation))

    def _equations(self) -> list[Equation]:
        problem, equations = self._problem, []
        effort = _EFFORT * len(problem.tape)
        for row in np.flatnonzero(problem.row_lower == problem.row_upper).tolist():
            if effort < 0:
                break
            self._budget.require()
            equation = Equation(self.build, self.nodes[problem.tape.outputs[row + 1]], problem.row_lower[row])
            effort -= len(equation.nodes)
            columns = self._columns(equation)
            if _pick_one(equation, self.build, self._is_binary) and not self._taken[columns].any():
                self._taken[columns] = True
                self.groups.append(np.array(columns))
            else:
                equations.append(equation)
        return equations

    def _costs(self, equation: Equation) -> dict[int, float]:
        """For each variable that the equation might define, how poor a choice it is."""
        integer = self._problem.integer
        columns = self._columns(equation)
        slopes = equation.slope_signs(self._signs)
        all_integer = integer[columns].all()
        costs = {}
        for column in set(columns) - self._hidden_columns(equation):
            slope = slopes[column + self._offset]
            if slope is not None and not self._taken[column] and (all_integer or not integer[column]):
                # Best is a slope that cannot vanish, then bounds so wide that they are seldom broken.
                costs[column] = (0.0 if slope else 2.0) + 1 / (1 + math.log1p(self._width[column]))
        return costs

    def _match(self, equations: list[Equation]) -> None:
        costs = [self._costs(equation) for equation in equations]
        uses: dict[int, set[int]] = {}
        for number, equation in enumerate(equations):
            for column in self._all_columns(equation):
                uses.setdefault(column, set()).add(number)
        # A variable in k equations is freed by leaving k - 1 of them to the polish, so few uses come first.
        heap = [(len(uses[column]), cost, -column, k) for k, row in enumerate(costs) for column, cost in row.items()]
        heapq.heapify(heap)
        attempts = [0] * len(equations)
        while heap:
            count, _, column, number = heapq.heappop(heap)
            column = -column
            if number not in uses[column] or count != len(uses[column]) or attempts[number] >= _ATTEMPTS:
                continue
            self._budget.require()
            attempts[number] += 1
            node = equations[number].solve_for(column + self._offset)
            if node is None:
                continue
            self.definitions.append((column, node))
            touched = set()
            for done in list(uses[column]):
                for other in self._all_columns(equations[done]):
                    uses[other].discard(done)
                    touched.add(other)
            for other in sorted(touched):
                if len(uses[other]) <= 8:  # pushing again for a variable used everywhere would be quadratic
                    for k in uses[other]:
                        if other in costs[k]:
                            heapq.heappush(heap, (len(uses[other]), costs[k][other], -other, k))


@without_collections()
def eliminate(problem: Problem, ranges: Ranges, budget: Budget, use_equalities: bool) -> Reduction:
    """Take out the variables that have a single value in ``ranges``, and those that equalities define."""
    n = problem.n_variables
    lower, upper = ranges.lower[:n], ranges.upper[:n]
    has_equalities = (problem.row_lower == problem.row_upper).any()
    matching = _Matching(problem, ranges, budget) if use_equalities and has_equalities else None
    groups = matching.groups if matching else []
    searched = (lower < upper) & ~problem.is_result
    searched[[column for column, _ in matching.definitions] if matching else []] = False
    for group in groups:
        searched[group] = False
    kept = np.flatnonzero(searched)

    build = TapeBuilder()
    inputs = [build.input() for _ in range(len(kept) + len(groups))]
    variables = dict(zip(kept.tolist(), inputs, strict=False))
    variables.update((column, build.constant(lower[column])) for column in np.flatnonzero(lower == upper).tolist())
    for group, choice in zip(groups, inputs[len(kept) :], strict=True):
        for position, column in enumerate(group.tolist()):
            variables[column] = build.apply(Op.EQ, choice, build.constant(position))
    calls = []
    for call in problem.calls:
        calls.append(call._replace(results=len(inputs) + np.arange(len(call.results))))
        inputs += [build.input() for _ in call.results]
        variables.update(zip(call.results.tolist(), inputs[-len(call.results) :], strict=True))
    if matching:
        mapped = {matching.inputs[column]: node for column, node in variables.items()}
        for column, definition in reversed(matching.definitions):
            node = build.substitute(matching.build, mapped, definition)
            if problem.integer[column]:
                node = build.apply(Op.FLOOR, build.apply(Op.ADD, node, build.constant(0.5)))
            node = build.clip(build.apply(Op.DEFINED, node), problem.lower[column], problem.upper[column])
            variables[column] = mapped[matching.inputs[column]] = node
    budget.require()
    point = [variables[column] for column in range(n)]
    nodes = build.copy(problem.tape, point)
    tape = build.finish(inputs, [*(nodes[node] for node in problem.tape.outputs.tolist()), *point])
    results = np.array([j for call in problem.calls for j in call.results], dtype=int)

    def by_input(values: np.ndarray, of_choices: Any) -> np.ndarray:
        return np.concatenate([values[kept], np.full(len(groups), of_choices, dtype=values.dtype), values[results]])

    reduced = Problem(
        dataclasses.replace(tape, outputs=tape.outputs[: 1 + problem.n_rows]),
        lower=by_input(lower, 0),
        upper=by_input(upper, [len(group) - 1 for group in groups]),
        integer=by_input(problem.integer, True),
        row_lower=problem.row_lower,
        row_upper=problem.row_upper,
        start=by_input(problem.start, math.nan),
        series=by_input(problem.series, -1 - np.arange(len(groups))),
        decisions=by_input(problem.decisions, False),
        calls=tuple(calls),
        partitions=tuple(np.searchsorted(kept, each) for each in problem.partitions if searched[each].all()),
    )
    return Reduction(reduced, tape, kept, groups, results)
