"""Optimality-based bound tightening (Gleixner, Berthold, Mueller and Weltge, 2017).

Each operand of a nonconvex term is minimised and maximised over the LP relaxation, among the points that are about as
good as the best one. Narrower ranges give tighter envelopes, and so a higher bound. It finds no points.
"""

import math

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.linear import Rows
from pyomo_acp.relaxation.envelopes import Box

_FIRST_WORK, _SLICE = 20e6, 10e6
_FEW_OPERANDS, _MOST_OPERANDS = 25, 120  # with more, a round takes long and a proof is out of reach
_ROOM = 1e-7  # by which a new bound is eased, as a share of its size or of 1
_LEAST_SHRINKAGE = 0.04  # of the mean range in a round, that makes another worth its cost


class Obbt(Heuristic):
    SAVED = ("_waiting", "_widths", "_gains")
    name = found_by = "bound tightening"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._waiting = np.zeros(0, dtype=int)  # twice a column, plus 1 for its upper bound
        self._widths = np.zeros(0)  # of the operands when the round began
        self._gains: float = 0  # the incumbent's when the rounds ended

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.options.polish and context.has_reals and context.problem.has_objective

    @property
    def first_work(self) -> float:
        return _FIRST_WORK

    @property
    def promise(self) -> float:
        return _FEW_OPERANDS / max(len(self._operands()), _FEW_OPERANDS)

    @property
    def is_idle(self) -> bool:
        return not self.context.incumbent.is_feasible or self.context.incumbent.gains <= self._gains

    def _operands(self) -> np.ndarray:
        linear = self.context.linear
        operands = np.unique([linear.nonconvex.a, linear.nonconvex.b, linear.nonconvex.helper])
        return operands[~linear.is_binary[operands]]

    def step(self) -> None:
        context, linear, operands = self.context, self.context.linear, self._operands()
        box = linear.best_box(context.incumbent.roomy_cutoff) if 0 < len(operands) <= _MOST_OPERANDS else None
        if box is None:
            self._gains = math.inf
        elif len(self._waiting):
            self._tighten(box)
        else:
            self._end_the_round(box, operands)

    def _tighten(self, box: Box) -> None:
        context, linear = self.context, self.context.linear
        program = linear.program(box)
        costly = np.flatnonzero(program.cost)
        cutoff = Rows.of_forms(
            [dict(zip(costly, program.cost[costly], strict=True))], -math.inf, context.incumbent.roomy_cutoff
        )
        columns, signs = self._waiting // 2, 1.0 - 2 * (self._waiting % 2)
        least = context.highs.minima(program.with_rows(cutoff), columns, signs, _SLICE)
        least = least - _ROOM * np.maximum(np.abs(least), 1.0)
        done, is_lower = columns[: len(least)], signs[: len(least)] > 0
        lower, upper = box.lower.copy(), box.upper.copy()
        np.fmax.at(lower, done[is_lower], least[is_lower])
        np.fmin.at(upper, done[~is_lower], -least[~is_lower])
        linear.tightened = Ranges(
            np.where(box.is_whole, np.ceil(lower), lower), np.where(box.is_whole, np.floor(upper), upper)
        )
        self._waiting = self._waiting[len(least) :]

    def _end_the_round(self, box: Box, operands: np.ndarray) -> None:
        """Prove what the ranges now give, and begin another round if they are still shrinking."""
        context, linear = self.context, self.context.linear
        widths = np.minimum(box.upper - box.lower, 1e100)[operands]
        is_shrinking = True
        if len(self._widths):
            is_open = self._widths > 0
            is_shrinking = bool(
                is_open.any() and np.mean(widths[is_open] / self._widths[is_open]) < 1 - _LEAST_SHRINKAGE
            )
            solve = context.highs.solved(linear.program(box))
            if solve.values is not None:
                linear.cuts.separate(solve.values)
                context.incumbent.prove(solve.bound)
        if is_shrinking:
            self._widths, self._waiting = widths, np.add.outer([0, 1], 2 * operands[widths > 0]).ravel()
        else:
            self._widths, self._gains = np.zeros(0), context.incumbent.gains
        linear.tightenings += 1
