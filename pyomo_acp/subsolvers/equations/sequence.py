"""Solve all of a problem's equalities, block after block."""

import numpy as np
from scipy import sparse

from pyomo_acp.presolve.blocks import Part, cheapest_matching, triangular_blocks
from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.equations.peers import Peers
from pyomo_acp.subsolvers.equations.restarts import Restarts
from pyomo_acp.subsolvers.equations.system import Block, Equations, TooEntangled

_MOST_ATTEMPTS = 16
_ATTEMPTS_AFTER_A_FAILURE = 2  # the point will not be feasible, but it may be a good start
_MOST_DRAWN = 0.5  # the share of the blocks that a later pass may start at random
# The costs of computing a variable and not holding it: if it has a value, and more if no other has that value.
_COST_OF_A_START, _COST_OF_A_CHOICE, _COST_OF_CHANCE = 100, 400, 100
_WORK_PER_ENTRY = 3000.0  # nanoseconds, to find the blocks


class Sequence:
    """Where there are more variables than equalities, those whose values look chosen are held at them."""

    def __init__(self, problem: Problem, budget: Budget, random: np.random.Generator) -> None:
        self._problem, self._random = problem, random
        self._equations = Equations(problem, budget)
        with np.errstate(all="ignore"):
            self._peers = Peers(problem, self._equations.factors)

    def _blocks(self, is_first: bool) -> list[Part]:
        problem, peers, pattern = self._problem, self._peers, self._equations.pattern
        self._equations.budget.spend(_WORK_PER_ENTRY * pattern.nnz)
        rows = np.flatnonzero(problem.row_lower == problem.row_upper)
        variables = np.flatnonzero(problem.lower < problem.upper)
        costs = 1 + ~peers.is_unset * (_COST_OF_A_START + _COST_OF_A_CHOICE // peers.counts)
        costs += 0 if is_first else self._random.integers(_COST_OF_CHANCE, size=len(costs))
        free = pattern[rows][:, variables]
        free = sparse.csr_array((costs[variables][free.indices].astype(float), free.indices, free.indptr), free.shape)
        matched = cheapest_matching(free)
        return triangular_blocks(pattern, Part(rows[matched.rows], variables[matched.variables]))

    def solve(self, is_first: bool) -> tuple[np.ndarray, bool]:
        """Make one pass. Returns its point, and whether every block was solved.

        Later passes start some blocks at random, since the root that one has found may doom those after it.
        """
        equations, random = self._equations, self._random
        restarts, most_attempts = Restarts(self._peers, random), _MOST_ATTEMPTS
        drawn_share = 0.0 if is_first else _MOST_DRAWN * random.random() ** 2
        equations.point[:] = self._peers.start
        with np.errstate(all="ignore"):  # an overflow is a failed trial
            for part in self._blocks(is_first):
                block = Block(equations, part)
                is_drawn = drawn_share > 0 and random.random() < drawn_share
                if not ((is_drawn and restarts.solve(block, 1, False)) or restarts.solve(block, most_attempts)):
                    most_attempts = _ATTEMPTS_AFTER_A_FAILURE
        return equations.point.copy(), most_attempts == _MOST_ATTEMPTS


def sequence_of(problem: Problem, budget: Budget, random: np.random.Generator) -> Sequence | None:
    """None where evaluating the rows one by one does not pay."""
    try:
        return Sequence(problem, budget, random)
    except TooEntangled:
        return None
