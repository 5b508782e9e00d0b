"""Let a simulation rest on the edge of a function's domain, as a tank that has run dry does on sqrt(level).

An integrator lands a little past such an edge. Within a margin, a small multiple of its tolerance, the operand counts
as on the edge. Further out the function is undefined as ever, so a course that really crosses the edge still fails.
"""

import math

import numpy as np

from pyomo_acp.expression.operations import STEPS, Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.problem.dynamics import Dynamics

Edge = tuple[float, bool]  # its place, and whether it is an upper one

_ZERO: list[Edge] = [(0.0, False)]
_UNIT: list[Edge] = [(-1.0, False), (1.0, True)]
_ONE: list[Edge] = [(1.0, False)]
_EDGES: dict[int, list[Edge]] = {Op.SQRT: _ZERO, Op.POW: _ZERO, Op.ASIN: _UNIT, Op.ACOS: _UNIT, Op.ACOSH: _ONE}
_TOLERANCES, _LEAST_SHARE = 30.0, 1e-8  # a margin, relative to the size of the unknowns


def margin_inputs(tolerance: float, floor: np.ndarray) -> np.ndarray:
    """The last inputs of a ``tolerant`` tape. The final check must pass whatever the polish does."""
    return np.concatenate([[max(_TOLERANCES * tolerance, _LEAST_SHARE)], floor])


def _has_an_edge(op: int, exponent: float) -> bool:
    """Whether the operation's domain has an edge. The exponent is NaN unless it is a constant."""
    return op in _EDGES and not (op == Op.POW and (exponent < 0 or exponent % 1 == 0))


def _under_edges(tape: Tape) -> list[bool]:
    """By node, whether the operand of a function with an edge depends on it."""
    marks, constants = [False] * len(tape), dict(enumerate(tape.constants.tolist(), tape.n_inputs))
    for node, (op, left, right) in reversed(list(enumerate(tape.operations(), tape.first_operation))):
        marks[left] |= marks[node] or _has_an_edge(op, constants.get(right, math.nan))
        marks[right] |= marks[node]
    return marks


def has_edges(dynamics: Dynamics) -> bool:
    """Whether an unknown can bring some function to the edge of its domain."""
    return any(_under_edges(dynamics.tape)[: dynamics.n_unknowns])


class _Copy:
    """A tape in a builder, with a bound on what the unknowns' errors do to each node."""

    def __init__(self, tape: Tape, n_unknowns: int) -> None:
        self.build = build = TapeBuilder()
        self.inputs = [build.input() for _ in range(tape.n_inputs + 1 + n_unknowns)]
        share, *floors = self.inputs[tape.n_inputs :]
        self.nodes = [*self.inputs[: tape.n_inputs], *map(build.constant, tape.constants.tolist())]
        self._margins = dict.fromkeys(self.nodes, build.zero)
        for unknown, floor in zip(self.inputs[1:], floors, strict=False):
            self._margins[unknown] = build.apply(Op.MUL, share, build.apply(Op.ADD, floor, self._size(unknown)))
        self.edges: dict[int, list[Edge]] = {}  # by operand
        needs_margin = _under_edges(tape)[tape.first_operation :]
        for (op, left, right), is_needed in zip(tape.operations(), needs_margin, strict=True):
            a, b = self.nodes[left], self.nodes[right]
            self.nodes.append(node := self._apply(op, a, b))
            if is_needed:
                self._margins.setdefault(node, self._margin(op, a, b, node))

    def _size(self, node: int) -> int:
        return self.build.apply(Op.ABS, node)

    def _margin(self, op: int, a: int, b: int, result: int) -> int:
        build, apply, of_a, of_b = self.build, self.build.apply, self._margins[a], self._margins[b]
        if op in STEPS or of_a == of_b == build.zero:
            return build.zero
        if op in (Op.NEG, Op.ABS, Op.DEFINED):
            return of_a
        if op in (Op.ADD, Op.SUB, Op.MIN, Op.MAX):
            return apply(Op.ADD, of_a, of_b)
        if op == Op.GUARD:
            return apply(Op.GUARD, a, of_b)
        if op in (Op.MUL, Op.SQUARE):
            return apply(Op.ADD, apply(Op.MUL, self._size(a), of_b), apply(Op.MUL, self._size(b), of_a))
        if op == Op.DIV:
            return apply(Op.DIV, apply(Op.ADD, of_a, apply(Op.MUL, self._size(result), of_b)), self._size(b))
        moved = apply(op, apply(Op.ADD, a, of_a), b if op == Op.POW else None)
        return apply(Op.DEFINED, self._size(apply(Op.SUB, moved, result)))

    def _is_just_past(self, node: int, edge: Edge) -> int:
        apply, place = self.build.apply, self.build.constant(edge[0])
        inside = apply(Op.SUB, place, node) if edge[1] else apply(Op.SUB, node, place)
        is_near = apply(Op.LE, apply(Op.NEG, self._margins[node]), inside)
        return apply(Op.MUL, apply(Op.LE, inside, self.build.zero), is_near)

    def _choose(self, condition: int, then: int, otherwise: int) -> int:
        """Select by guards, not by clipping, so that the infinite slope at the edge stays out of the Jacobian."""
        apply = self.build.apply
        rest = apply(Op.GUARD, self.build.negate(condition), otherwise)
        return rest if then == self.build.zero else apply(Op.ADD, apply(Op.GUARD, condition, then), rest)

    def _apply(self, op: int, a: int, b: int) -> int:
        build = self.build
        result = build.apply(op, a, b)
        if not _has_an_edge(op, build.known.get(b, math.nan)) or self._margins[a] == build.zero:
            return result
        self.edges.setdefault(a, []).extend(_EDGES[op])
        for edge in _EDGES[op]:
            is_on = self._is_just_past(a, edge)
            if op == Op.POW:
                result = self._choose(build.apply(Op.MUL, is_on, build.apply(Op.LT, build.zero, b)), build.zero, result)
            else:
                result = self._choose(is_on, build.apply(op, build.constant(edge[0])), result)
        return result

    def on_its_edges(self, node: int) -> int:
        result = node
        for edge in dict.fromkeys(self.edges.get(node, ())):
            result = self._choose(self._is_just_past(node, edge), self.build.constant(edge[0]), result)
        return result


def tolerant(dynamics: Dynamics, tape: Tape) -> Tape:
    """An ``interval_tape`` of all rates, residuals and paths and some quantities, with margins at its edges.

    A quantity just past an edge or its own bound is given as on it, since the model may take its root. The new tape
    also takes ``margin_inputs``. If there is no edge, it is ``tape`` itself.
    """
    copy, first = _Copy(tape, dynamics.n_unknowns), dynamics.first_quantity
    for path in dynamics.paths:
        if path.state >= 0:
            copy.edges.setdefault(copy.inputs[1 + path.state], []).append((path.bound, path.is_upper))
    outputs = [copy.nodes[node] for node in tape.outputs.tolist()]
    outputs[first:] = map(copy.on_its_edges, outputs[first:])
    result = copy.build.finish(copy.inputs, outputs)
    return result if tape.n_inputs in result.sources(result.outputs) else tape
