"""A Problem under construction: its columns and rows, and the Pyomo objects that they stand for."""

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyomo_acp.errors import ModelError
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.read.domains import Domains, Piece, nearest
from pyomo_acp.read.expressions import ExpressionReader
from pyomo_acp.read.external import Site, expression_site
from pyomo_acp.runtime.black_box import Opaque

_LONGEST_LIST = 10_000  # the most values of a domain that are numbered one by one


class ProvedInfeasible(Exception):
    """The model contradicts itself before any search."""


class Row(NamedTuple):
    node: int
    lower: float
    upper: float
    constraint: Any = None  # the Constraint that gets this row's multiplier
    ends: tuple[int, int] | None = None  # the nodes of the bounds, where those were read from the model


@dataclass(slots=True)
class Column:
    """An input of the tape. Every discrete domain is numbered, so solvers see only reals and integers.

    Its bounds and start, like a row's bounds, are those that were read. A refreshed Problem has newer ones.
    """

    node: int
    lower: float
    upper: float
    integer: bool
    start: float
    variable: Any = None  # None for a choice that the reader added
    listed: Sequence[float] = ()  # the variable's values, where the input is a position in this list
    pieces: Sequence[Piece] = ()
    parameter: Any = None  # the uncertain Param that it stands for
    series: int | None = None  # for a profile's decision, the first node of its kind; negative if it has no order

    def user_value(self, value: float) -> float:
        if self.listed:
            return self.listed[int(value)]
        if len(self.pieces) > 1:
            return nearest(list(self.pieces), value)
        piece = self.pieces[0]
        return (piece.origin + piece.step * value if piece.step else value) + 0.0  # never -0.0


class DraftCall(NamedTuple):
    source: Opaque | Dynamics
    arguments: list[Row]
    results: list[int]


class Use(NamedTuple):
    """A place in the model that a call's results stand for."""

    site: Any  # an expression node or a grey-box block
    arguments: list[Any]
    call: DraftCall
    results: list[int]


class Draft:
    """Collects the columns, rows and calls. ``uncertain`` holds the ids of the Params that are not constants."""

    def __init__(self, uncertain: Collection[int] = (), build: TapeBuilder | None = None) -> None:
        self.uncertain = uncertain
        self.build = build or TapeBuilder()
        self.read = ExpressionReader(self.build, self._variable, self._shortcut)
        self.columns: list[Column] = []
        self.rows: list[Row] = []
        self.twins: list[tuple[Any, Any]] = []  # BooleanVars and the binaries that they follow
        self.calls: list[DraftCall] = []
        self.uses: list[Use] = []
        self.costs: list[int] = []  # grey boxes' own terms of the objective
        self.partitions: list[list[int]] = []
        self.stand_in: Callable[[Any], int | None] | None = None  # for the variables in time
        self._domains = Domains()
        self._sources: dict[Hashable, Opaque] = {}
        self._calls: dict[Hashable, DraftCall] = {}

    def _shortcut(self, node: Any) -> int | None:
        if id(node) in self.uncertain:
            nominal = self.build.known[ExpressionReader(self.build, self._variable)(node)]
            return self._add(Column(self.build.input(), -math.inf, math.inf, False, nominal, parameter=node))
        if isinstance(node, ExternalFunctionExpression):
            site = expression_site(node)
            return self.call(node, site, slice(site.position, site.position + 1))[0]
        return None if self.stand_in is None else self.stand_in(node)

    def call(self, place: Any, site: Site, wanted: slice = slice(None)) -> list[int]:
        """The nodes of a black box's results. Uses with the same arguments share one call."""
        arguments = [self.read(argument) for argument in site.arguments]
        if site.key not in self._sources:
            self._sources[site.key] = site.source()
        source, key = self._sources[site.key], (site.key, *arguments)
        if key not in self._calls:
            self._calls[key] = self.add_call(source, arguments, [self.add_result() for _ in range(source.n_results)])
        self.uses.append(Use(place, site.arguments, self._calls[key], self._calls[key].results[wanted]))
        return self.uses[-1].results

    def add_result(self) -> int:
        return self._add(Column(self.build.input(), -math.inf, math.inf, False, math.nan))

    def add_call(
        self, source: Opaque | Dynamics, arguments: list[int], results: list[int], is_first: bool = False
    ) -> DraftCall:
        """Add a call. Its arguments become rows without bounds, so that every tape computes them."""
        call = DraftCall(source, [Row(node, -math.inf, math.inf) for node in arguments], results)
        self.calls.insert(0 if is_first else len(self.calls), call)
        return call

    def add_series(
        self, lower: float, upper: float, integer: bool, starts: Sequence[float], is_ordered: bool = True
    ) -> list[int]:
        """New decisions that follow each other in time."""
        series = len(self.build.nodes) * (1 if is_ordered else -1)
        return [self._add(Column(self.build.input(), lower, upper, integer, start, series=series)) for start in starts]

    def add_row(self, row: Row, condition: int | None = None) -> None:
        """Add a row that must hold, or must hold where the node ``condition`` is true."""
        if row.lower == -math.inf and row.upper == math.inf:
            return
        if condition is not None and condition != self.build.one:
            row = self._guarded(row, condition)
        self.rows.append(row)

    def _guarded(self, row: Row, condition: int) -> Row:
        """The row behind a guard. One that is off gives 0, so the row is shifted to make 0 allowed."""
        build = self.build
        lower, upper = row.ends or (build.constant(row.lower), build.constant(row.upper))
        if build.pin(build.apply(Op.LT, upper, lower)) == build.one:
            return Row(condition, 0.0, 0.0)
        shift = lower if row.lower > -math.inf else upper
        body, lower, upper = (build.apply(Op.SUB, node, shift) for node in (row.node, lower, upper))
        guarded = build.apply(Op.GUARD, condition, body)
        return Row(guarded, build.known[lower], build.known[upper], row.constraint, (lower, upper))

    def add_choice(self, count: int, start: int) -> int:
        """A new integer input from 0 to ``count - 1``."""
        return self._add(Column(self.build.input(), 0, count - 1, True, start))

    def add_alternatives(self, alternatives: list[list[Row]], start: int, condition: int | None = None) -> None:
        """Require all the rows of one of the alternatives."""
        choice = self.add_choice(len(alternatives), start)
        for number, rows in enumerate(alternatives):
            chosen = self.build.apply(Op.EQ, choice, self.build.constant(number))
            for row in rows:
                self.add_row(row, chosen if condition is None else self.build.apply(Op.MIN, chosen, condition))

    def bounds(self, variable: Any) -> tuple[float, float]:
        """A variable's bounds as numbers. An error names the variable, where Pyomo's own would not."""
        self._domains.of(variable)  # refuses text, with which no bound can be compared
        for bound in (variable.lower, variable.upper):
            if bound is not None and not isinstance(bound, int | float):
                try:
                    if self.read(bound) not in self.build.known:
                        raise ModelError("It is uncertain. Write it as a Constraint, and give that a chance.")
                except ValueError as error:
                    raise ModelError(f"Variable '{variable.name}' has a bad bound. {error}") from None
        try:
            lower, upper = variable.bounds
        except (ValueError, ArithmeticError) as error:
            raise ModelError(f"Variable '{variable.name}' has a bad bound. {error}") from None
        return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)

    def _add(self, column: Column) -> int:
        self.columns.append(column)
        return column.node

    def _variable(self, variable: Any) -> int:
        start = math.nan if variable.value is None else float(variable.value)
        start = start if math.isfinite(start) else math.nan
        if variable.is_logical_type():
            binary = variable.get_associated_binary()
            if binary is None:
                return self._add(Column(self.build.input(), 0, 1, True, start, variable, (False, True)))
            self.twins.append((variable, binary))
            return self.read(binary)
        pieces = self._domains.allowed(variable, self.bounds)
        if not pieces:
            raise ProvedInfeasible(
                f"Variable '{variable.name}' can take no value: its lower bound is {variable.lb}, "
                f"its upper bound is {variable.ub} and its domain is {variable.domain}."
            )
        if len(pieces) == 1:
            return self._regular(variable, pieces[0], start)
        count = sum(
            (p.upper - p.lower) / p.step + 1 if p.step else 1 if p.lower == p.upper else math.inf for p in pieces
        )
        if count <= _LONGEST_LIST:
            return self._listed(variable, pieces, start)
        return self._with_gaps(variable, pieces, start)

    def _regular(self, variable: Any, piece: Piece, start: float) -> int:
        build = self.build
        if not piece.step:
            return self._add(Column(build.input(), piece.lower, piece.upper, False, start, variable, (), [piece]))
        lower, upper, start = ((value - piece.origin) / piece.step for value in (piece.lower, piece.upper, start))
        count = self._add(Column(build.input(), round(lower, 0), round(upper, 0), True, start, variable, (), [piece]))
        return build.apply(Op.ADD, build.constant(piece.origin), build.apply(Op.MUL, build.constant(piece.step), count))

    def _listed(self, variable: Any, pieces: list[Piece], start: float) -> int:
        build = self.build
        counts = [round((piece.upper - piece.lower) / (piece.step or 1)) + 1 for piece in pieces]
        values = sorted({p.lower + k * p.step for p, count in zip(pieces, counts, strict=True) for k in range(count)})
        if not math.isnan(start):
            start = values.index(min(values, key=lambda allowed: abs(allowed - start)))
        position = self._add(Column(build.input(), 0, len(values) - 1, True, start, variable, values))
        rounded = build.apply(Op.FLOOR, build.apply(Op.ADD, position, build.constant(0.5)))
        terms = [
            build.apply(Op.MUL, build.apply(Op.EQ, rounded, build.constant(k)), build.constant(value))
            for k, value in enumerate(values)
        ]
        return build.clip(build.chain(Op.ADD, terms), values[0], values[-1])

    def _with_gaps(self, variable: Any, pieces: list[Piece], start: float) -> int:
        """Add a variable whose domain has gaps, such as a semi-continuous one."""
        whole = all(piece.is_whole for piece in pieces)
        if len(pieces) > _LONGEST_LIST or (not whole and any(p.step and p.lower < p.upper for p in pieces)):
            raise ModelError(
                f"The domain of variable '{variable.name}' is not supported: it lists more than "
                f"{_LONGEST_LIST} values, or mixes intervals with stepped ranges. Use an integer variable."
            )
        lower, upper = pieces[0].lower, max(piece.upper for piece in pieces)
        node = self._add(Column(self.build.input(), lower, upper, whole, start, variable, (), pieces))
        home = next((k for k, piece in enumerate(pieces) if piece.lower <= start <= piece.upper), 0)
        self.add_alternatives([[Row(node, piece.lower, piece.upper)] for piece in pieces], home)
        return node
