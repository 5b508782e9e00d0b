"""The columns of a relaxation: the variables, and one for each nonlinear term and for each of its operands."""

import enum
from collections.abc import Hashable
from typing import NamedTuple

from pyomo_acp.problem.linear import Form


class Relation(enum.IntEnum):
    """How a column follows from its operands a and b, and a number p."""

    SUM = enum.auto()  # its linear form
    PRODUCT = enum.auto()  # a * b
    QUOTIENT = enum.auto()  # a / b
    SWITCH = enum.auto()  # a if the binary b is on, or else 0
    AT_MOST = enum.auto()  # 1 if a <= b, or else 0
    LARGER = enum.auto()  # the larger of a and b; with p = -1 the smaller
    EITHER = enum.auto()  # the same, for binaries
    ROUNDED = enum.auto()  # a rounded down; with p = 1 up
    OPAQUE = enum.auto()  # only its range is known
    # The curves. With a column b > 0 they are perspectives, b * f(a / b).
    POWER = enum.auto()  # a ** p
    SIGNED_POWER = enum.auto()  # a * abs(a) ** (p - 1), as in a pipe's loss of pressure
    EXP = enum.auto()  # exp(p * a)
    LOG = enum.auto()
    ENTROPY = enum.auto()  # a * log(a)


class Term(NamedTuple):
    column: int
    relation: Relation
    a: int
    b: int
    p: float
    node: int  # of the tape, whose being defined makes the relation hold
    helper: int  # for LARGER the binary that says a <= b, and for a curve the column of a / b


class Alias(NamedTuple):
    """A node of the tape equals ``scale * column + shift``, which gives the column a range and a value."""

    column: int
    node: int
    scale: float
    shift: float


class Columns:
    """Collects the columns. The variables come first, then ``one``, which carries the constants of linear forms."""

    def __init__(self, is_whole: list[bool]) -> None:
        self.one = len(is_whole)
        self.is_whole = [*is_whole, True]
        self.terms: dict[int, Term] = {}  # by column, operands before their users
        self.sums: dict[int, Form] = {}
        self.aliases = [Alias(column, column, 1.0, 0.0) for column in range(self.one)]
        self._known: dict[Hashable, int] = {}

    def __len__(self) -> int:
        return len(self.is_whole)

    def term(
        self, relation: Relation, a: int, b: int, p: float, node: int, helper: int = -1, is_whole: bool = False
    ) -> int:
        """The column of a term. Equal terms share one."""
        key = relation, a, b, p
        if key not in self._known:
            column = self._known[key] = len(self)
            self.is_whole.append(is_whole)
            self.terms[column] = Term(column, relation, a, b, p, node, a if helper < 0 else helper)
        return self._known[key]

    def of_form(self, form: Form) -> int:
        """The column that equals a linear form."""
        if len(form) == 1 and 1.0 in form.values():
            return next(iter(form))
        key = tuple(sorted(form.items()))
        if key not in self._known:
            column = self._known[key] = len(self)
            self.is_whole.append(all(self.is_whole[each] and weight % 1 == 0 for each, weight in key))
            self.terms[column] = Term(column, Relation.SUM, self.one, self.one, 0.0, 0, self.one)
            self.sums[column] = form
        return self._known[key]

    def variables_of(self, form: Form) -> list[int]:
        """The columns of a form, without its constant."""
        return [column for column in form if column != self.one]

    def form_of(self, column: int) -> Form:
        return self.sums.get(column) or {column: 1.0}

    def needed_by(self, forms: list[Form]) -> list[Term]:
        """The terms that these forms rest on."""
        needed = {column for form in forms for column in form}
        for term in reversed(self.terms.values()):
            if term.column in needed:
                needed.update(self.sums.get(term.column, (term.a, term.b)))
                needed.update([term.helper] if term.relation is Relation.LARGER else ())
        return [term for term in self.terms.values() if term.column in needed]
