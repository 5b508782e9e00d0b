"""Solve one block from one start after another, each prepared and pursued in another way."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_acp.presolve.blocks import Part, cheapest_matching, torn_blocks, triangular_blocks
from pyomo_acp.subsolvers.equations.newton import Manner, continuation, least_squares, newton
from pyomo_acp.subsolvers.equations.peers import Peers
from pyomo_acp.subsolvers.equations.system import Block

_FINE, _COARSE = Manner(), Manner(least_size=1.0, to_the_bound=0.5)
_BRIEF = Manner(most_iterations=15)  # for the parts of a torn block
_LEAST_INFLUENCE = 1e-4  # of a variable on a row; all smaller ones count alike
_CHANCE = 0.3  # how far it may change the choice of the tears
_COST_STEPS = 100  # per decade of influence
_UNIT = 20  # equations, that may be solved together within a torn block
_FREE_VARIABLE_COST = 10  # against that of one that is held, in the choice of a defining row
_NUDGES = (0.01, 0.03, 0.1, 0.1, 0.3, 0.3, 1.0, 3.0)  # shares of each value
_WORK_PER_ENTRY = 30_000.0  # nanoseconds, to tear a block


def _solve_in_turn(block: Block, parts: list[Part]) -> None:
    """Solve each part that can be solved. The others stay as they were."""
    for part in parts:
        inner = Block(block.equations, part)
        before = inner.point
        if not newton(inner, _BRIEF):
            inner.move_to(before)


def compute_unset(block: Block, is_unset: np.ndarray) -> None:
    """Compute the variables that were given no value from the others, each by a row that seems to define it."""
    is_free = is_unset[block.part.variables][block.columns]
    if is_free.any():
        rows, columns = block.rows[is_free], block.columns[is_free]
        costs = (_FREE_VARIABLE_COST * np.bincount(rows, minlength=block.size) + np.bincount(block.rows))[rows]
        variables, rows = cheapest_matching(sparse.csr_array((costs.astype(float), (columns, rows))))
        matched = Part(block.part.rows[rows], block.part.variables[variables])
        _solve_in_turn(block, triangular_blocks(block.equations.pattern, matched))


def go_round(block: Block, largest: int, random: np.random.Generator) -> None:
    """Tear the block's loops and go round them once, as a sequential-modular simulator would."""
    values = block.evaluate(block.point)
    block.equations.budget.spend(_WORK_PER_ENTRY * len(block.rows))
    influence = abs(values.slopes) * _FINE.units(block, values.point)[block.columns]
    influence = np.fmax(influence / np.bincount(block.rows, influence)[block.rows], _LEAST_INFLUENCE)
    costs = 1 + np.round(_COST_STEPS * (_CHANCE * random.random(len(influence)) - np.log10(influence)))
    rows, variables = cheapest_matching(sparse.csr_array((costs, (block.rows, block.columns))))
    matched = Part(block.part.rows[rows], block.part.variables[variables])
    merits = 1 + _CHANCE * random.random(block.size)
    _solve_in_turn(block, torn_blocks(block.equations.pattern, matched, largest, merits))


class _Attempt(NamedTuple):
    method: Callable[[Block, Manner], bool]
    manner: Manner
    is_guessed: bool = False  # from the peers
    drawn_share: float = 0.0
    largest_part: int = 0  # of the torn block, or 0 to leave it whole


_OPENING = (
    _Attempt(newton, _FINE),
    _Attempt(least_squares, _COARSE, is_guessed=True),
    _Attempt(newton, _COARSE, largest_part=1),
    _Attempt(least_squares, _COARSE, is_guessed=True),  # now also from where the failed solves have gone
    _Attempt(least_squares, _FINE),
    _Attempt(continuation, _COARSE, is_guessed=True, largest_part=_UNIT),
)
_METHODS = (least_squares, least_squares, least_squares, newton, continuation)
_LARGEST_PARTS = (0, 0, 0, 1, _UNIT)


def _attempts(random: np.random.Generator, has_opening: bool) -> Iterator[_Attempt]:
    yield from _OPENING if has_opening else ()
    while True:
        method, largest_part = _METHODS[random.integers(len(_METHODS))], int(random.choice(_LARGEST_PARTS))
        is_fine, is_guessed = (random.random(2) < 0.5).tolist()
        yield _Attempt(method, _FINE if is_fine else _COARSE, is_guessed, random.random(), largest_part)


class Restarts:
    """Solves blocks in their order, and remembers which variables are ``solved``."""

    def __init__(self, peers: Peers, random: np.random.Generator) -> None:
        self._peers, self._random = peers, random
        self.solved = np.zeros(len(peers.start), dtype=bool)

    def solve(self, block: Block, most_attempts: int, has_opening: bool = True) -> bool:
        """Without its opening, it starts at random and may find another root. A failure ends at its best point."""
        variables, point = block.part.variables, block.equations.point
        tried = np.zeros(len(point), dtype=bool)
        best, least_error = block.point, np.inf
        for _, attempt in zip(range(most_attempts), _attempts(self._random, has_opening), strict=False):
            if self._make(attempt, block, tried):
                self.solved[variables] = True
                return True
            values = block.evaluate(block.point)
            error = np.mean(abs(values.residuals) / np.maximum(values.sizes, _FINE.least_size))
            if error < least_error:
                best, least_error, tried[variables] = values.point, error, True
            block.move_to(best)
        return False

    def _make(self, attempt: _Attempt, block: Block, tried: np.ndarray) -> bool:
        peers, random, point, manner = self._peers, self._random, block.equations.point, attempt.manner
        start = peers.guess(point, self.solved, tried) if attempt.is_guessed else peers.start
        if attempt.drawn_share:
            start = peers.drawn(start, attempt.drawn_share if block.size > 1 else 1.0, random.random() < 0.5, random)
        block.move_to(start[block.part.variables])
        if block.size > 1:
            compute_unset(block, peers.is_unset)
            if 0 < attempt.largest_part < block.size:
                go_round(block, attempt.largest_part, random)
            _leave_singularity(block, random)
            sizes = np.where(peers.is_sizeless[block.part.variables], _balancing_sizes(block), 0.0)
            sizes = np.maximum(sizes, peers.sizes(point)[block.part.variables]) if attempt.is_guessed else sizes
            manner = manner._replace(sizes=sizes)
        return attempt.method(block, manner)


def _balancing_sizes(block: Block) -> np.ndarray:
    """The size at which each variable would matter to its rows, as a geometric mean over them."""
    values = block.evaluate(block.point)
    logarithms = np.log(values.sizes[block.rows] / abs(values.slopes))
    columns, logarithms = block.columns[np.isfinite(logarithms)], logarithms[np.isfinite(logarithms)]
    counts = np.bincount(columns, minlength=block.size)
    return np.nan_to_num(np.exp(np.bincount(columns, logarithms, block.size) / counts))


def _leave_singularity(block: Block, random: np.random.Generator) -> None:
    """Move a little at random where the block is undefined, as equal defaults make a logarithmic mean."""
    start = block.point
    for reach in _NUDGES:
        if block.evaluate(block.point).is_defined:
            return
        nudge = reach * random.uniform(-1, 1, block.size) * _FINE.units(block, start)
        block.move_to(np.clip(start + nudge, (start + block.lower) / 2, (start + block.upper) / 2))
