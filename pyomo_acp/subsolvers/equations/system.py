"""A problem's rows as equations, of which any block can be evaluated without the rest."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_acp.expression.slopes import Cones, Linearisation, differentiate_outputs
from pyomo_acp.expression.tape import Tape
from pyomo_acp.presolve.blocks import Part
from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.budget import Budget

_MOST_PASSES = 40  # over the tape, that evaluating the rows one by one may take
# Nanoseconds.
_WORK_PER_CALL = 50_000.0
_WORK_PER_NODE = 25.0
_WORK_PER_NODE_LISTED = 400.0


class TooEntangled(Exception):
    """The rows share such long expressions that evaluating them one by one does not pay."""


def _cones(tape: Tape, budget: Budget) -> Cones:
    left, right, cones, room = tape.left.tolist(), tape.right.tolist(), [], _MOST_PASSES * len(tape)
    for root in budget.watch(tape.outputs.tolist()):
        cone, waiting = {root}, [root]
        while waiting:
            node = waiting.pop()
            for operand in (left[node], right[node]):
                if operand not in cone:
                    cone.add(operand)
                    waiting.append(operand)
        cones.append(sorted(cone))
        if (room := room - len(cone)) < 0:
            raise TooEntangled
    nodes = np.fromiter(itertools.chain.from_iterable(cones), np.uint32)
    budget.spend(_WORK_PER_NODE_LISTED * len(nodes))
    return Cones(np.cumsum([0, *map(len, cones)]), nodes)


class Equations:
    """Each row as an equation at its lower bound. ``point`` is shared by all the blocks."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        self.at, self.cones = Linearisation.of(problem.tape), _cones(problem.tape, budget)
        self.point = self.at.values[: problem.n_variables]
        is_input = self.cones.nodes < problem.n_variables
        starts = np.append(0, np.cumsum(is_input))[self.cones.starts[1:]]
        variables = self.cones.nodes[is_input][starts[0] :].astype(np.int32)
        entries = np.ones(len(variables)), variables, (starts - starts[0]).astype(np.int32)
        self.pattern = sparse.csr_array(entries, shape=(problem.n_rows, problem.n_variables))
        self.lengths = np.diff(self.cones.starts)[1:]
        # Scaling may take a variable for far larger than it is, and it would then cost nothing to move.
        factors = problem.tolerances.applied.variables if problem.tolerances else np.ones(problem.n_variables)
        self.factors, self.ones = factors, np.minimum(factors, 1.0)
        self._uncounted = 0  # nodes

    def charge(self, nodes: int) -> None:
        """Count the evaluation of some rows. As many nodes as all the rows have make one evaluation of the model."""
        self.budget.require()
        whole = len(self.cones.nodes)
        self._uncounted += nodes
        runs = math.ceil(self._uncounted / whole)  # in advance, so that none is left out
        self._uncounted -= runs * whole
        self.budget.spend(_WORK_PER_CALL + _WORK_PER_NODE * nodes, runs)


class Values(NamedTuple):
    """A block at one point."""

    point: np.ndarray
    residuals: np.ndarray
    slopes: np.ndarray  # the entries of its Jacobian
    sizes: np.ndarray  # of each row's terms

    @property
    def is_defined(self) -> bool:
        return math.isfinite(self.residuals.sum())


class Block:
    """Some equations in some variables, with the others at their values in the shared point."""

    def __init__(self, equations: Equations, part: Part) -> None:
        self.equations, self.part, self.size = equations, part, len(part.variables)
        problem, pattern = equations.problem, equations.pattern
        self.lower, self.upper = problem.lower[part.variables], problem.upper[part.variables]
        self.ones = equations.ones[part.variables]  # for each variable, a value of ordinary size
        self._outputs, self._targets = part.rows.astype(np.int64) + 1, problem.row_lower[part.rows]
        used = [pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]] for row in part.rows.tolist()]
        places = dict(zip(part.variables.tolist(), itertools.count()))
        columns = np.array([places.get(variable, -1) for variable in np.concatenate(used).tolist()], dtype=np.int32)
        self._is_own = columns >= 0
        self.rows = np.repeat(np.arange(len(used), dtype=np.int32), list(map(len, used)))[self._is_own]
        self.columns = columns[self._is_own]
        self._nodes = int(equations.lengths[part.rows].sum())

    @property
    def point(self) -> np.ndarray:
        return self.equations.point[self.part.variables]

    def move_to(self, point: np.ndarray) -> None:
        self.equations.point[self.part.variables] = point

    def evaluate(self, point: np.ndarray) -> Values:
        equations, at = self.equations, self.equations.at
        equations.charge(self._nodes)
        self.move_to(point)
        entries, sizes = np.empty(len(self._is_own)), np.empty(len(self._outputs))
        differentiate_outputs(at, equations.cones, self._outputs, len(equations.point), entries, sizes)
        return Values(point, at.values[at.outputs[self._outputs]] - self._targets, entries[self._is_own], sizes)
