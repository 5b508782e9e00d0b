"""Solve one equation of a tape for one of its variables, symbolically."""

from collections.abc import Sequence

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import TapeBuilder

_SUMS = (Op.ADD, Op.SUB)


class Equation:
    """The equation ``root == level``, over the nodes of a builder."""

    def __init__(self, build: TapeBuilder, root: int, level: float) -> None:
        self._build = build
        self.root = root
        self.level = level
        reached, frontier = {root}, [root]
        while frontier:
            _, left, right = build.nodes[frontier.pop()]
            for operand in (left, right):
                if operand not in reached:
                    reached.add(operand)
                    frontier.append(operand)
        self.nodes = sorted(reached)
        self.inputs = [node for node in self.nodes if build.nodes[node][0] == Op.INPUT]

    def slope_signs(self, signs: Sequence[int]) -> dict[int, int | None]:
        """For each node, the sign of the root's slope in it: 0 if it may vanish, None if not invertible.

        ``signs`` gives the sign of each node's value, or 0 where that can change.
        """
        slopes: dict[int, int | None] = {self.root: 1}
        for node in reversed(self.nodes):
            op, left, right = self._build.nodes[node]
            if op <= Op.CONSTANT:
                continue
            factors: tuple[int | None, ...] = (None, None)
            if op in _SUMS:
                factors = (1, 1 if op == Op.ADD else -1)
            elif op == Op.MUL:
                factors = (signs[right], signs[left])
            elif op == Op.DIV:
                factors = (signs[right], -signs[left])
            elif op in (Op.NEG, Op.EXP, Op.LOG, Op.SQRT):
                factors = (-1 if op == Op.NEG else 1,)
            elif op == Op.POW and right in self._build.known and signs[left] > 0:
                factors = (signs[right],)
            outer = slopes[node]
            for operand, factor in zip((left, right), factors, strict=False):
                slope = None if outer is None or factor is None else outer * factor
                earlier = slopes.get(operand, slope)
                slopes[operand] = slope if earlier == slope else None if None in (earlier, slope) else 0
            slopes.setdefault(right, None)
        return slopes

    def solve_for(self, variable: int) -> int | None:
        """The node that gives ``variable``, or None if the equation cannot be turned around."""
        build = self._build
        depends = {variable}
        for node in self.nodes:
            _, left, right = build.nodes[node]
            if left in depends or right in depends:
                depends.add(node)
        node, value = self.root, build.constant(self.level)
        while node != variable:
            op, left, right = build.nodes[node]
            if op < Op.NEG and left in depends and right in depends:
                return self._solve_affine(node, value, variable, depends)
            inverse = self._undo(op, value, left, right, left in depends)
            if inverse is None:
                return None
            node, value = (left if left in depends else right), inverse
        return value

    def _undo(self, op: int, value: int, left: int, right: int, for_left: bool) -> int | None:
        build, other = self._build, right if for_left else left
        if op in (Op.ADD, Op.MUL):
            return build.apply(Op.SUB if op == Op.ADD else Op.DIV, value, other)
        if op in (Op.SUB, Op.DIV):
            if for_left:
                return build.apply(Op.ADD if op == Op.SUB else Op.MUL, value, right)
            return None if op == Op.DIV and value == build.zero else build.apply(op, left, value)
        if op == Op.POW and for_left:
            return build.apply(Op.POW, value, build.apply(Op.DIV, build.one, right))
        inverses: dict[int, int] = {Op.NEG: Op.NEG, Op.EXP: Op.LOG, Op.LOG: Op.EXP, Op.SQRT: Op.SQUARE}
        return build.apply(inverses[op], value) if op in inverses else None

    def _solve_affine(self, top: int, value: int, variable: int, depends: set[int]) -> int | None:
        """Write each node as ``slope * variable + offset``."""
        build = self._build
        parts = {variable: (build.one, build.zero)}
        for node in self.nodes:
            if node not in depends or node == variable or node > top:
                continue
            op, left, right = build.nodes[node]
            if any(operand in depends and operand not in parts for operand in (left, right)):
                continue
            a, b = (parts.get(operand, (build.zero, operand)) for operand in (left, right))
            if op in _SUMS or op == Op.NEG:
                parts[node] = build.apply(op, a[0], b[0]), build.apply(op, a[1], b[1])
            elif op in (Op.MUL, Op.DIV) and right not in depends:
                parts[node] = build.apply(op, a[0], right), build.apply(op, a[1], right)
            elif op == Op.MUL and left not in depends:
                parts[node] = build.apply(op, left, b[0]), build.apply(op, left, b[1])
        if top not in parts or parts[top][0] == build.zero:
            return None
        slope, offset = parts[top]
        return build.apply(Op.DIV, build.apply(Op.SUB, value, offset), slope)
