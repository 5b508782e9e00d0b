"""A text ``.nl`` file (D. M. Gay, "Writing .nl Files", 2005) to a Pyomo model."""

import codecs
import functools
import logging
import operator
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.mpec import Complementarity, complements

from pyomo_acp.errors import ModelError

logger = logging.getLogger("pyomo.acp")

LARGEST_FILE = 200_000_000  # bytes
_LIST = -1  # the number of operands stands on the next line
# AMPL's suffix "sos" has the set's number above four bits of flags. A helper is no member, but one of the binaries
# with which the file also states the set in rows.
_SOS_TYPE_2, _SOS_HELPER, _SOS_FLAGS = 1, 2, 4

Range = tuple[float | None, float | None]


def _truth(condition: Any) -> Any:
    return pyo.Expr_if(IF=condition, THEN=1, ELSE=0)


def _compared(compare: Callable[[Any, Any], Any]) -> tuple[int, Callable[..., Any]]:
    return 2, lambda a, b: _truth(compare(a, b))


_FUNCTION_CODES = {
    **{13: "floor", 14: "ceil", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10"},
    **{43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "atanh", 49: "atan", 50: "asinh", 51: "asin"},
    **{52: "acosh", 53: "acos"},
}
# Truth values are 0 and 1 throughout.
_OPERATORS: dict[int, tuple[int, Callable[..., Any]]] = {
    0: (2, operator.add),
    1: (2, operator.sub),
    2: (2, operator.mul),
    3: (2, operator.truediv),
    5: (2, operator.pow),
    6: (2, lambda a, b: numeric_expr.MaxExpression((a - b, 0))),
    11: (_LIST, lambda *terms: numeric_expr.MinExpression(terms)),
    12: (_LIST, lambda *terms: numeric_expr.MaxExpression(terms)),
    15: (1, abs),
    16: (1, operator.neg),
    20: (2, lambda a, b: numeric_expr.MaxExpression((a, b))),
    21: (2, operator.mul),
    22: _compared(operator.lt),
    23: _compared(operator.le),
    24: _compared(operator.eq),
    28: _compared(operator.ge),
    29: _compared(operator.gt),
    30: _compared(lambda a, b: relational_expr.NotEqualExpression((a, b))),
    34: (1, lambda a: 1 - a),
    35: (3, lambda test, then, otherwise: pyo.Expr_if(IF=test >= 0.5, THEN=then, ELSE=otherwise)),
    54: (_LIST, lambda *terms: sum(terms)),
    **{code: (1, getattr(pyo, name)) for code, name in _FUNCTION_CODES.items()},
}
_ENCODINGS = {  # by the first two bytes
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"g\0": "utf-16-le",
    b"\0g": "utf-16-be",
}
_REFUSED_SEGMENTS = {"F": "imported functions", "L": "logical constraints"}


def _text(path: Path) -> str:
    if path.stat().st_size > LARGEST_FILE:
        raise ModelError(f"it is larger than the limit of {LARGEST_FILE // 10**6} MB")
    with path.open("rb") as file:
        data = file.read(LARGEST_FILE)
    if data.startswith(b"b"):
        raise ModelError("it is in the binary format. Export it as text (in AMPL: write gNAME;)")
    # Only comments can hold other than ASCII, so their encoding does not matter.
    text = data.decode(_ENCODINGS.get(data[:2], "utf-8-sig"), errors="replace")
    if not text.lstrip().startswith("g"):
        raise ModelError("it is not a text .nl file, which starts with the letter g" if text else "it is empty")
    return text


class _Parser:
    def __init__(self, text: str, name: str) -> None:
        self.line_number = 0
        self._all_lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        self._lines = self._fields()
        self.model = pyo.ConcreteModel(name=name)
        self._defined: dict[int, Any] = {}
        self._bodies: dict[int, Any] = {}
        self._objectives: dict[int, Any] = {}
        self._senses: dict[int, Any] = {}
        self._ranges: list[list[str]] = []
        self._has_bounds = False
        self._linear_terms = 0
        self._suffixes: dict[str, dict[int, float]] = {}

    def _fields(self) -> Iterator[list[str]]:
        for self.line_number, line in enumerate(self._all_lines, 1):  # noqa: B020
            if fields := line.partition("#")[0].split():
                yield fields

    def _next(self) -> list[str]:
        fields = next(self._lines, None)
        if fields is None:
            raise ModelError("it ends too early, so it has probably been truncated")
        return fields

    def _pairs(self, count: str | int) -> list[tuple[int, float]]:
        return [(int(index), float(number)) for index, number in (self._next() for _ in range(int(count)))]

    def _term(self, index: int) -> Any:
        return self._defined[index] if index in self._defined else self.model.x[index]

    def _linear(self, count: str) -> Any:
        return sum(factor * self._term(index) for index, factor in self._pairs(count) if factor)

    def _expression(self) -> Any:
        """One expression in prefix order. There is no recursion, since nesting can be deep."""
        pending: list[tuple[Callable[..., Any], int, list[Any]]] = []
        while True:
            token = self._next()[0]
            if token[0] == "o" and int(token[1:]) in _OPERATORS:
                count, function = _OPERATORS[int(token[1:])]
                pending.append((function, int(self._next()[0]) if count == _LIST else count, []))
            elif token[0] in "nslv":
                value = self._term(int(token[1:])) if token[0] == "v" else float(token[1:])
                if not pending:
                    return value
                pending[-1][2].append(value)
            else:
                raise ModelError(f"the expression code '{token}' is not supported")
            while len(pending[-1][2]) == pending[-1][1]:
                function, _, operands = pending.pop()
                if not pending:
                    return function(*operands)
                pending[-1][2].append(function(*operands))

    def _segment(self, head: str, arguments: list[str], n_rows: int) -> None:
        kind, number = head[0], int(head[1:] or 0)
        if kind == "b":
            self._has_bounds = True
            for variable in self.model.x.values():
                variable.bounds = _range(self._next())
        elif kind == "r":
            self._ranges = [self._next() for _ in range(n_rows)]
        elif kind == "x":
            for index, value in self._pairs(number):
                self.model.x[index].set_value(value, skip_validation=True)
        elif kind == "V":
            self._defined[number] = self._linear(arguments[0]) + self._expression()
        elif kind in "COJG":
            sums = self._bodies if kind in "CJ" else self._objectives
            part = self._expression() if kind in "CO" else self._linear(arguments[0])
            sums[number] = sums.get(number, 0) + part
            if kind == "O":
                self._senses[number] = pyo.maximize if arguments[0] == "1" else pyo.minimize
            self._linear_terms += int(arguments[0]) if kind in "JG" else 0
        elif kind == "S":
            values = dict(self._pairs(arguments[0]))
            if number % 4 == 0:  # a suffix of variables
                self._suffixes[arguments[1]] = values
        elif kind in "kd":  # column counts and starting multipliers, which we do not need
            for _ in range(number):
                self._next()
        else:
            raise ModelError(f"{_REFUSED_SEGMENTS.get(kind, f'segments of kind {kind!r}')} are not supported")

    def parse(self) -> None:
        self._next()
        header = [[int(field) for field in self._next()] for _ in range(9)]
        n_variables, n_rows, n_objectives = header[0][:3]
        if not 0 <= min(header[0]) <= max(header[0][:3]) <= len(self._all_lines):
            raise ModelError(
                f"its header declares {n_variables} variables and {n_rows} constraints, more than its "
                f"{len(self._all_lines)} lines can hold, so it has probably been truncated"
            )
        self.model.x = pyo.Var(range(n_variables))
        for head, *arguments in self._lines:
            self._segment(head, arguments, n_rows)
        found = (len(self._bodies), len(self._ranges), len(self._senses), self._linear_terms)
        declared = (n_rows, n_rows, n_objectives, sum(header[6][:2]))
        if found != declared or (n_variables and not self._has_bounds):
            raise ModelError("it lacks parts that its header declares, so it has probably been truncated")
        for index in _integer_indices(header):
            variable = self.model.x[index]
            variable.domain = pyo.Binary if variable.bounds == (0, 1) else pyo.Integers
        self._add_rows()
        self._add_special_ordered_sets()
        if n_objectives:  # like AMPL's solvers, optimise the first
            self.model.obj = pyo.Objective(expr=self._objectives[0], sense=self._senses[0])

    def _add_rows(self) -> None:
        model = self.model
        model.c = pyo.Constraint(range(len(self._ranges)))
        conditions = {}
        for row, fields in enumerate(self._ranges):
            body = self._bodies[row]
            if fields[0] == "5":
                variable = model.x[int(fields[2]) - 1]
                conditions[row] = _complement(variable, body)
                continue
            lower, upper = _range(fields)
            if not pyo.is_potentially_variable(body):
                body = numeric_expr.SumExpression([body])
            model.c[row] = body == lower if lower is not None and lower == upper else (lower, body, upper)
        if conditions:
            model.complementarity = Complementarity(list(conditions), rule=lambda _, row: conditions[row])

    def _add_special_ordered_sets(self) -> None:
        """Add the modeller's sets from ``sosno``, where a negative number means type 2, and AMPL's from ``sos``."""
        sets: dict[tuple[str, int], list[tuple[float, int]]] = {}
        weights, breakpoints = self._suffixes.get("ref", {}), self._suffixes.get("sosref", {})
        for index, number in self._suffixes.get("sosno", {}).items():
            if int(number):
                key = f"sos{int(number)}", 1 if number > 0 else 2
                sets.setdefault(key, []).append((weights.get(index, 0), index))
        for index, number in self._suffixes.get("sos", {}).items():
            bits = int(number)
            if bits and not bits & _SOS_HELPER:
                key = f"piecewise{bits >> _SOS_FLAGS}", 2 if bits & _SOS_TYPE_2 else 1
                sets.setdefault(key, []).append((breakpoints.get(index, 0), index))
        for (name, level), members in sets.items():
            # Only the order matters, and Pyomo refuses a negative weight.
            items = [self.model.x[index] for _, index in sorted(members)], list(range(1, len(members) + 1))
            rule = functools.partial(lambda items, model: items, items)
            self.model.add_component(name, pyo.SOSConstraint(rule=rule, sos=level))


def _complement(variable: Any, body: Any) -> Any:
    lower, upper = variable.bounds
    if lower is None and upper is None:
        return complements(body == 0, variable)
    if lower is None or upper is None:
        return complements(variable <= upper, body <= 0) if lower is None else complements(variable >= lower, body >= 0)
    return complements(pyo.inequality(lower, variable, upper), body)


def _integer_indices(header: list[list[int]]) -> set[int]:
    """The indices of the integer variables. The format marks them only by position, at the end of each group."""
    in_rows, in_objectives, in_both = header[3][:3]
    binary, integer, of_both, of_rows, of_objectives = header[5][:5]
    groups = [
        (in_both, of_both),
        (in_rows, of_rows),
        (max(in_rows, in_objectives), of_objectives),
        (header[0][0], binary + integer),
    ]
    if any(not 0 <= count <= end <= header[0][0] for end, count in groups):
        raise ModelError("its header counts more integer or nonlinear variables than variables")
    return {index for end, count in groups for index in range(end - count, end)}


def _range(fields: list[str]) -> Range:
    match fields:
        case ["0", lower, upper]:
            return float(lower), float(upper)
        case ["1", upper]:
            return None, float(upper)
        case ["2", lower]:
            return float(lower), None
        case ["3"]:
            return None, None
        case ["4", value]:
            return float(value), float(value)
    raise ModelError(f"'{' '.join(fields)}' is not a valid pair of bounds")


def read_nl(path: str | os.PathLike[str]) -> pyo.ConcreteModel:
    """Build the model in a text ``.nl`` file, as AMPL, GAMS, JuMP and Pyomo write them.

    It has variables ``x[i]`` and constraints ``c[i]`` in the order of the file, and the objective
    ``obj``. A file that cannot be read raises a ValueError that gives the cause.
    """
    path = Path(path)
    try:
        text = _text(path)
    except ValueError as error:
        raise ModelError(f"Cannot read '{path}': {error}.") from None
    parser = _Parser(text, path.stem)
    try:
        parser.parse()
    except (ValueError, LookupError, ArithmeticError, TypeError) as error:
        cause = "an index is out of range or a field is missing" if isinstance(error, LookupError) else error
        raise ModelError(f"Cannot read '{path}' at line {parser.line_number}: {cause}.") from None
    if not text[-1].isspace():
        logger.warning(f"'{path}' ends without a line break. Check that its last number is not truncated.")
    return parser.model
