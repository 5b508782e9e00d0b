"""Write a tape as linear forms over simple nonlinear terms (Smith and Pantelides, 1999).

Constant factors are taken out of the terms, so that ``2 * x * y`` and ``y * (3 * x)`` share a column.
"""

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.linear import Form
from pyomo_acp.problem.problem import Problem
from pyomo_acp.relaxation.columns import Alias, Columns, Relation, Term
from pyomo_acp.relaxation.quadratics import with_sums_of_squares
from pyomo_acp.runtime.budget import Budget

_MOST_DISTRIBUTED = 40  # binaries of one factor that are multiplied out


def _combined(parts: Iterable[tuple[float, Form]]) -> dict[int, float]:
    total: dict[int, float] = {}
    for weight, form in parts:
        for column, value in form.items():
            total[column] = total.get(column, 0.0) + weight * value
    return {column: value for column, value in total.items() if value}


class Reformulation:
    """Holds the ``columns``, and in ``outputs`` the forms of the objective and the rows."""

    def __init__(self, problem: Problem, root: Ranges, budget: Budget) -> None:
        tape, structure = problem.tape, problem.structure
        self._sums, self._root = structure.sums, root
        self.columns = columns = Columns(problem.integer.tolist())
        self._one = columns.one
        is_binary = problem.integer & (root.lower[: self._one] >= 0) & (root.upper[: self._one] <= 1)
        self._binaries = set(np.flatnonzero(is_binary).tolist())
        self._problem = problem
        self._magnitudes: dict[int, int] = {}  # the column whose absolute value each of these is
        self._forms: dict[int, Form] = {node: {node: 1.0} for node in range(tape.n_inputs)}
        self._forms |= {node: {self._one: value} for node, value in self._sums.constants.items()}
        rules: dict[int, Callable[[int, int, int], Form]] = {
            **dict.fromkeys((Op.LE, Op.LT, Op.EQ), self._comparison),
            **dict.fromkeys((Op.MIN, Op.MAX), self._extreme),
            **dict.fromkeys((Op.EXP, Op.LOG, Op.LOG10), self._transcendental),
            **dict.fromkeys((Op.POW, Op.SQUARE, Op.SQRT), self._power),
            **dict.fromkeys((Op.FLOOR, Op.CEIL), self._rounded),
            Op.ABS: self._magnitude,
            Op.MUL: self._product,
            Op.DIV: self._quotient,
            Op.GUARD: self._guard,
        }
        for node in budget.watch(structure.nonlinear_nodes.tolist()):
            rule = rules.get(self._sums.op[node], self._opaque)
            self._forms[node] = rule(node, self._sums.left[node], self._sums.right[node])
            self._note_alias(node, self._forms[node])
        self.outputs: list[Form] = [self._flattened(terms) for terms in budget.watch(structure.terms)]

    @functools.cached_property
    def _expansions(self) -> dict[int, Form]:
        """The variables that an equality makes a sum of binaries, as when one of several sizes is chosen."""
        problem, structure, found = self._problem, self._problem.structure, dict[int, Form]()
        is_candidate = (problem.row_lower == problem.row_upper) & structure.is_linear[1:]
        for row in np.flatnonzero(is_candidate).tolist() if self._binaries else ():
            form = self._flattened(structure.terms[1 + row])
            others = [column for column in self.columns.variables_of(form) if column not in self._binaries]
            if len(others) == 1 and len(form) <= _MOST_DISTRIBUTED:
                weight, rest = form[others[0]], {**form, others[0]: 0.0}
                found[others[0]] = _combined([(-1 / weight, rest), (problem.row_lower[row] / weight, {self._one: 1.0})])
        return found

    def _flattened(self, terms: Form) -> Form:
        form = _combined((weight, self._forms[node]) for node, weight in terms.items())
        return with_sums_of_squares(form, self.columns) if max(form, default=0) > self._one else form

    def _form(self, node: int) -> Form:
        if node not in self._forms:
            self._forms[node] = self._flattened(self._sums.terms(node))
        return self._forms[node]

    def _note_alias(self, node: int, form: Form) -> None:
        varying = self.columns.variables_of(form)
        if len(varying) == 1 and varying[0] > self._one:
            self.columns.aliases.append(Alias(varying[0], node, form[varying[0]], form.get(self._one, 0.0)))

    def _column(self, node: int, scale: float = 1.0) -> int:
        """The column that equals the node over ``scale``."""
        column = self.columns.of_form({each: value / scale for each, value in self._form(node).items()})
        self._note_alias(node, {column: scale})
        if self.columns.is_whole[column] and scale == 1 and self._root.lower[node] >= 0 <= 1 - self._root.upper[node]:
            self._binaries.add(column)
        return column

    def _scaled(self, node: int) -> tuple[float, int]:
        """The node as a multiple of a column."""
        form = self._form(node)
        varying = self.columns.variables_of(form)
        scale = max((form[column] for column in sorted(varying)), key=abs, default=1.0)
        return scale, self._column(node, scale)

    def _factor(self, node: int) -> Form:
        """A factor of a product: multiplied out where that loses nothing, and otherwise one column."""
        form = self._form(node)
        varying = self.columns.variables_of(form)
        if len(varying) <= 1 or (len(varying) <= _MOST_DISTRIBUTED and self._binaries.issuperset(varying)):
            self._note_alias(node, form)
            return form
        scale, column = self._scaled(node)
        return {column: scale}

    def _plain(self, column: int, relation: Relation) -> Term | None:
        """The column's term, if it is this curve and no perspective."""
        term = self.columns.terms.get(column)
        return term if term and term.relation is relation and term.b == self._one else None

    def _times(self, a: int, b: int, node: int) -> int:
        """The column of the product of two columns."""
        columns, one = self.columns, self._one
        if one in (a, b) or (a == b and a in self._binaries):
            return b if a == one else a
        powers = [self._plain(each, Relation.POWER) for each in (a, b)]
        (first, p), (second, q) = (
            (term.a, term.p) if term and term.p % 1 == 0 < term.p else (each, 1.0)
            for each, term in zip((a, b), powers, strict=True)
        )
        if first == second:
            return columns.term(Relation.POWER, first, one, p + q, node)
        for factor, other in ((a, b), (b, a)):
            if (logarithm := self._plain(other, Relation.LOG)) and logarithm.a == factor:
                return columns.term(Relation.ENTROPY, factor, one, 0.0, node)
            power = self._plain(other, Relation.POWER)
            if self._magnitudes.get(power.a if power and power.p > 0 else other) == factor:
                return columns.term(Relation.SIGNED_POWER, factor, one, 1 + (power.p if power else 1.0), node)
        return columns.term(Relation.PRODUCT, min(a, b), max(a, b), 0.0, node)

    def _product(self, node: int, left: int, right: int) -> Form:
        for scale, scaled in ((left, right), (right, left)):
            if self._root.lower[scale] > 0 and (form := self._perspective(node, scale, scaled)) is not None:
                return form
        first, second = self._factor(left), self._factor(right)
        for factor, other in ((first, second), (second, first)):
            varying = self.columns.variables_of(factor)
            if len(varying) == 1 and varying[0] in self._expansions and not self._binaries.issuperset(other):
                expanded = _combined(
                    (weight, self._expansions.get(each, {each: 1.0})) for each, weight in factor.items()
                )
                return self._multiplied(expanded, other, node)  # products with binaries are exact
        return self._multiplied(first, second, node)

    def _multiplied(self, first: Form, second: Form, node: int) -> Form:
        return _combined((v * w, {self._times(a, b, node): 1.0}) for a, v in first.items() for b, w in second.items())

    def _cancelled(self, column: int, divisor: int) -> Form | None:
        """The column times the divisor, if it is a linear form of quotients by that divisor."""
        parts = []
        for each, weight in self.columns.form_of(column).items():
            term = self.columns.terms.get(each)
            if each == self._one:
                parts.append((weight, self.columns.form_of(divisor)))
            elif term and term.relation is Relation.QUOTIENT and term.b == divisor:
                parts.append((weight, self.columns.form_of(term.a)))
            else:
                return None
        return _combined(parts)

    def _perspective(self, node: int, factor: int, other: int) -> Form | None:
        """Multiply out t * f(x / t), as a hull reformulation writes it. It is convex where f is."""
        columns = self.columns
        terms = [columns.terms.get(column) for column in self._form(other)]
        if not any(term and (term.relation is Relation.QUOTIENT or term.relation >= Relation.POWER) for term in terms):
            return None
        scale, divisor = self._scaled(factor)
        parts, rest = [], {}
        for (column, weight), term in zip(self._form(other).items(), terms, strict=True):
            is_curve = term is not None and term.relation >= Relation.POWER and term.b == self._one and scale > 0
            linear = self._cancelled(term.a if term and is_curve else column, divisor) if term else None
            if linear is not None and term and is_curve:
                linear = {columns.term(term.relation, columns.of_form(linear), divisor, term.p, node, term.a): 1.0}
            if linear is None:
                rest[column] = weight
            else:
                parts.append((weight * scale, linear))
        return _combined([*parts, (1.0, self._multiplied(self._factor(factor), rest, node))]) if parts else None

    def _quotient(self, node: int, left: int, right: int) -> Form:
        columns, above, below = self.columns, self._form(left), self._form(right)
        varying = columns.variables_of(below)
        if not varying:
            return self._opaque(node, left, right)
        scale, divisor = self._scaled(right)
        if not columns.variables_of(above) or (len(varying) == 1 and columns.variables_of(above) == varying):
            # x / (K + x) is 1 - K / (K + x), whose curvature shows.
            ratio = above.get(varying[0], 0.0) / below[varying[0]]
            remainder = above.get(self._one, 0.0) - ratio * below.get(self._one, 0.0)
            reciprocal = columns.term(Relation.POWER, divisor, self._one, -1.0, node)
            return _combined([(ratio, {self._one: 1.0}), (remainder / scale, {reciprocal: 1.0})])
        weight, dividend = self._scaled(left)
        return {columns.term(Relation.QUOTIENT, dividend, divisor, 0.0, node): weight / scale}

    def _power(self, node: int, left: int, right: int) -> Form:
        op, constants = self._sums.op[node], self._sums.constants
        exponent = 2.0 if op == Op.SQUARE else 0.5 if op == Op.SQRT else constants.get(right)
        if exponent == 2:
            scale, base = self._scaled(left)
            return {self._times(base, base, node): scale * scale}
        if exponent is not None and exponent not in (0, 1):
            return {self.columns.term(Relation.POWER, self._column(left), self._one, exponent, node): 1.0}
        if constants.get(left, 0.0) > 0 and constants[left] != 1:
            rate = math.log(constants[left])
            return {self.columns.term(Relation.EXP, self._column(right), self._one, rate, node): 1.0}
        return self._opaque(node, left, right)

    def _transcendental(self, node: int, left: int, right: int) -> Form:
        op = self._sums.op[node]
        relation = Relation.EXP if op == Op.EXP else Relation.LOG
        column = self.columns.term(relation, self._column(left), self._one, 1.0, node)
        return {column: 1 / math.log(10) if op == Op.LOG10 else 1.0}

    def _at_most(self, a: int, b: int, node: int) -> Form:
        if a == self._one and b in self._binaries:  # the condition of a Disjunct
            return {b: 1.0}
        column = self.columns.term(Relation.AT_MOST, a, b, 0.0, node, is_whole=True)
        self._binaries.add(column)
        return {column: 1.0}

    def _comparison(self, node: int, left: int, right: int) -> Form:
        op, a, b, one = self._sums.op[node], self._column(left), self._column(right), {self._one: 1.0}
        if op == Op.LE:
            return self._at_most(a, b, node)
        if op == Op.LT:
            return _combined([(1.0, one), (-1.0, self._at_most(b, a, node))])
        return _combined([(1.0, self._at_most(a, b, node)), (1.0, self._at_most(b, a, node)), (-1.0, one)])

    def _larger(self, a: int, b: int, sign: float, node: int) -> int:
        columns = self.columns
        if a in self._binaries and b in self._binaries:
            column = columns.term(Relation.EITHER, a, b, sign, node, is_whole=True)
            self._binaries.add(column)
            return column
        order = columns.term(Relation.AT_MOST, a, b, 0.0, node, is_whole=True)
        return columns.term(Relation.LARGER, a, b, sign, node, order, columns.is_whole[a] and columns.is_whole[b])

    def _extreme(self, node: int, left: int, right: int) -> Form:
        sign = -1.0 if self._sums.op[node] == Op.MIN else 1.0
        return {self._larger(self._column(left), self._column(right), sign, node): 1.0}

    def _magnitude(self, node: int, left: int, right: int) -> Form:
        scale, base = self._scaled(left)
        column = self._larger(base, self._column(left, -scale), 1.0, node)
        self._magnitudes[column] = base
        return {column: abs(scale)}

    def _guard(self, node: int, left: int, right: int) -> Form:
        condition = self._column(left)
        if condition not in self._binaries:
            return self._opaque(node, left, right)
        return {self.columns.term(Relation.SWITCH, self._column(right), condition, 0.0, node): 1.0}

    def _rounded(self, node: int, left: int, right: int) -> Form:
        is_up = float(self._sums.op[node] == Op.CEIL)
        return {self.columns.term(Relation.ROUNDED, self._column(left), self._one, is_up, node, is_whole=True): 1.0}

    def _opaque(self, node: int, left: int, right: int) -> Form:
        return {self.columns.term(Relation.OPAQUE, self._column(left), self._column(right), node, node): 1.0}
