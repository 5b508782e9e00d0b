"""Split the objective into the part that is certain, which needs no estimate, and terms with few inputs each."""

from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.problem.problem import Problem
from pyomo_acp.problem.uncertainty import Uncertainty

_MOST_TERMS = 12  # each gets a regression of its own, so more are merged into one
_MOST_ADDENDS = 10_000  # at which sums are no longer taken apart


class Terms(NamedTuple):
    """The objective in its certain and uncertain parts, in the user's sense."""

    tape: Tape  # gives 0, the problem's rows, the uncertain terms and the requirements
    certain: Tape  # gives the rest of the objective
    n_terms: int


def _addends(build: TapeBuilder, root: int, sign: float) -> list[int]:
    addends, pending = list[int](), [(root, sign)]
    while pending:
        node, factor = pending.pop()
        op, left, right = build.nodes[node]
        if op in (Op.ADD, Op.SUB) and len(addends) < _MOST_ADDENDS:
            pending += [(left, factor), (right, factor if op == Op.ADD else -factor)]
        elif op == Op.NEG:
            pending.append((left, -factor))
        elif op == Op.MUL and left in build.known:
            pending.append((right, factor * build.known[left]))
        else:
            addends.append(build.apply(Op.MUL, build.constant(factor), node))
    return addends


def split(problem: Problem, uncertainty: Uncertainty) -> Terms:
    build = TapeBuilder()
    inputs = [build.input() for _ in range(problem.n_variables)]
    nodes = build.copy(problem.tape, inputs)
    objective, *rows = (nodes[node] for node in problem.tape.outputs.tolist())
    addends = _addends(build, objective, uncertainty.sign)
    masks = build.finish(inputs, addends).dependencies([[j] for j in range(problem.n_variables)])
    varying, states = (
        sum(1 << j for j in np.flatnonzero(flags).tolist())
        for flags in (~uncertainty.is_decision | uncertainty.is_noisy, uncertainty.is_state)
    )
    groups: dict[int, list[int]] = {}
    for node, mask in zip(addends, masks, strict=True):
        groups.setdefault(0 if not mask & varying else -1 if mask & states else mask, []).append(node)
    certain = build.chain(Op.ADD, groups.pop(0, []))
    terms = [build.chain(Op.ADD, group) for group in groups.values()]
    terms = terms if 0 < len(terms) <= _MOST_TERMS else [build.chain(Op.ADD, terms)]
    outputs = [build.zero, *rows, *terms, *(nodes[requirement.node] for requirement in uncertainty.requirements)]
    return Terms(build.finish(inputs, outputs), build.finish(inputs, [certain]), len(terms))
