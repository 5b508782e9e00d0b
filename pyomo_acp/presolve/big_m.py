"""A continuous relaxation that says something about disjunctions.

A guarded row is off while its indicator is a fraction, so branching on the problem itself would be blind. This adds
a big-M row for that case, where the bounds give an M. At whole numbers the added rows are off, and change nothing.
"""

import dataclasses
import math

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.problem import Problem

_LARGEST_M = 1e9


def with_big_m(problem: Problem, ranges: Ranges) -> Problem | None:
    """None if there is no row to add."""
    tape, build = problem.tape, TapeBuilder()
    guarded = np.flatnonzero((tape.op[tape.outputs[1:]] == Op.GUARD) & (tape.op[tape.left[tape.outputs[1:]]] == Op.LE))
    if not len(guarded) or problem.calls:
        return None
    inputs = [build.input() for _ in range(problem.n_variables)]
    nodes, added = build.copy(tape, inputs), []
    for row in guarded.tolist():
        condition, body = tape.left[tape.outputs[1 + row]], tape.right[tape.outputs[1 + row]]
        indicator = int(tape.right[condition])
        if nodes[tape.left[condition]] != build.one or not ranges.lower[indicator] <= 0 < ranges.upper[indicator] == 1:
            continue
        is_fraction = build.apply(
            Op.MIN, build.apply(Op.LT, build.zero, nodes[indicator]), build.apply(Op.LT, nodes[indicator], build.one)
        )
        for sign, bound, extreme in (
            (1.0, problem.row_upper[row], ranges.upper[body]),
            (-1.0, problem.row_lower[row], ranges.lower[body]),
        ):
            if abs(bound) < math.inf and 0 < sign * (extreme - bound) < _LARGEST_M:
                limit = build.apply(
                    Op.SUB,
                    build.constant(extreme),
                    build.apply(Op.MUL, build.constant(extreme - bound), nodes[indicator]),
                )
                excess = build.apply(Op.MUL, build.constant(sign), build.apply(Op.SUB, nodes[body], limit))
                added.append(build.apply(Op.GUARD, is_fraction, excess))
    if not added:
        return None
    return dataclasses.replace(
        problem,
        tape=build.finish(inputs, [*(nodes[node] for node in tape.outputs.tolist()), *added]),
        row_lower=np.append(problem.row_lower, np.full(len(added), -math.inf)),
        row_upper=np.append(problem.row_upper, np.zeros(len(added))),
        scaling=None,
    )
