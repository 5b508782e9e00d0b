"""A ``.nl`` file (D. M. Gay, "Writing .nl Files", 2005) to a Pyomo model."""

import functools
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr
from pyomo.mpec import Complementarity, complements

from pyomo_acp.errors import ModelError
from pyomo_acp.read.nl_names import NamedConstraints, NamedModel, NamedObjective, NamedVariables, give_names, read_names
from pyomo_acp.read.nl_operators import LIST, OPERATORS
from pyomo_acp.read.nl_records import Records, open_records
from pyomo_acp.runtime.collector import without_collections

logger = logging.getLogger("pyomo.acp")

LARGEST_FILE = 200_000_000  # bytes
# AMPL's suffix "sos" has the set's number above four bits of flags. A helper is no member, but one of the binaries
# with which the file also states the set in rows.
_SOS_TYPE_2, _SOS_HELPER, _SOS_FLAGS = 1, 2, 4
_SUFFIX_OWNER, _SUFFIX_IS_REAL = 3, 4  # bits of a suffix's kind

# By the key that starts a record, the layout of its fields.
_SEGMENTS = {"b": "", "r": "", "V": "iii", "S": "iis", **dict.fromkeys("xdkC", "i"), **dict.fromkeys("OJG", "ii")}
_NODES = {"o": "i", "v": "i", "n": "d", "s": "h", "l": "l"}
_BOUNDS = {"0": "dd", "1": "d", "2": "d", "3": "", "4": "d"}
_COMPLEMENT = "5"
_ROW_BOUNDS = {**_BOUNDS, _COMPLEMENT: "ii"}
_REFUSED_SEGMENTS = {"F": "imported functions", "L": "logical constraints"}


class NlFile(NamedTuple):
    """The model, and what a ``.sol`` file must repeat of the header."""

    model: pyo.ConcreteModel
    options: list[str]  # their count, then AMPL's own settings


class _Parser:
    def __init__(self, records: Records, name: str) -> None:
        self._records = records
        self.model = NamedModel(name=name)
        self.header: list[list[int]] = []
        self._defined: dict[int, Any] = {}
        self._bodies: dict[int, Any] = {}
        self._objectives: dict[int, Any] = {}
        self._senses: dict[int, Any] = {}
        self._ranges: list[tuple[str, list[Any]]] = []
        self._has_bounds = False
        self._linear_terms = {"J": 0, "G": 0}
        self._suffixes: dict[str, dict[int, float]] = {}

    def _pairs(self, count: int, layout: str = "id") -> list[list[Any]]:
        return [self._records.fields(layout) for _ in range(count)]

    def _term(self, index: int) -> Any:
        return self._defined[index] if index in self._defined else self.model.x[index]

    def _linear(self, count: int) -> Any:
        return sum(factor * self._term(index) for index, factor in self._pairs(count) if factor)

    def _expression(self) -> Any:
        """One expression in prefix order. There is no recursion, since nesting can be deep."""
        pending: list[tuple[Callable[..., Any], int, list[Any]]] = []
        while True:
            key, fields = self._records.keyed(_NODES)
            if key == "o" and fields[0] in OPERATORS:
                count, function = OPERATORS[fields[0]]
                pending.append((function, self._records.fields("i")[0] if count == LIST else count, []))
            elif key in "nslv":
                value = self._term(fields[0]) if key == "v" else float(fields[0])
                if not pending:
                    return value
                pending[-1][2].append(value)
            else:
                code = key + "".join(map(str, fields))
                raise ModelError(f"the expression code {code!r} is not supported")
            while len(pending[-1][2]) == pending[-1][1]:
                function, _, operands = pending.pop()
                if not pending:
                    return function(*operands)
                pending[-1][2].append(function(*operands))

    def _segment(self, kind: str, fields: list[Any]) -> None:
        if kind == "b":
            self._has_bounds = True
            for variable in self.model.x.values():
                variable.bounds = _range(*self._records.keyed(_BOUNDS))
        elif kind == "r":
            self._ranges = [self._records.keyed(_ROW_BOUNDS) for _ in range(self.header[0][1])]
        elif kind == "x":
            for index, value in self._pairs(fields[0]):
                self.model.x[index].set_value(value, skip_validation=True)
        elif kind == "V":
            self._defined[fields[0]] = self._linear(fields[1]) + self._expression()
        elif kind in "COJG":
            sums = self._bodies if kind in "CJ" else self._objectives
            part = self._expression() if kind in "CO" else self._linear(fields[1])
            sums[fields[0]] = sums.get(fields[0], 0) + part
            if kind == "O":
                self._senses[fields[0]] = pyo.maximize if fields[1] == 1 else pyo.minimize
            if kind in "JG":
                self._linear_terms[kind] += fields[1]
        elif kind == "S":
            bits, count, name = fields
            pairs = self._pairs(count, "id" if bits & _SUFFIX_IS_REAL else "il")
            if not bits & _SUFFIX_OWNER:  # a suffix of variables
                self._suffixes[name] = dict(pairs)
        elif kind in "kd":  # column counts and starting multipliers, which we do not need
            self._pairs(fields[0], "i" if kind == "k" else "id")
        else:
            raise ModelError(f"{_REFUSED_SEGMENTS.get(kind, f'segments of kind {kind!r}')} are not supported")

    def parse(self) -> None:
        header = self.header = self._records.header()
        n_variables, n_rows, n_objectives = header[0][:3]
        if not 0 <= min(header[0]) <= max(header[0][:3]) <= self._records.most:
            raise ModelError(
                f"its header declares {n_variables} variables and {n_rows} constraints, more than a file of its "
                "size can hold, so it has probably been truncated"
            )
        self.model.x = NamedVariables(range(n_variables))
        kind = ""
        while not self._records.has_ended():
            kind, fields = self._records.keyed(_SEGMENTS)
            self._segment(kind, fields)
        in_rows, in_objectives = header[6][:2]
        if kind == "G":  # which follows J, so none was cut off. SCIP counts terms of nonlinear rows that J omits
            in_rows = min(in_rows, self._linear_terms["J"])
        found = (len(self._bodies), len(self._ranges), len(self._senses), *self._linear_terms.values())
        if found != (n_rows, n_rows, n_objectives, in_rows, in_objectives) or (n_variables and not self._has_bounds):
            raise ModelError("it lacks parts that its header declares, so it has probably been truncated")
        for index in _integer_indices(header):
            variable = self.model.x[index]
            variable.domain = pyo.Binary if variable.bounds == (0, 1) else pyo.Integers
        self._add_rows()
        self._add_special_ordered_sets()
        if n_objectives:  # like AMPL's solvers, optimise the first
            self.model.obj = NamedObjective(expr=self._objectives[0], sense=self._senses[0])

    def _add_rows(self) -> None:
        model = self.model
        model.c = NamedConstraints(range(len(self._ranges)))
        conditions = {}
        for row, (kind, fields) in enumerate(self._ranges):
            body = self._bodies[row]
            if kind == _COMPLEMENT:
                conditions[row] = _complement(model.x[fields[1] - 1], body)
                continue
            lower, upper = _range(kind, fields)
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


def _range(kind: str, numbers: list[float]) -> tuple[float | None, float | None]:
    if kind not in _BOUNDS:
        raise ModelError(f"{kind!r} is not a valid kind of bounds")
    return numbers[0] if kind in "024" else None, numbers[-1] if kind in "014" else None


def _add_names(model: Any, path: Path, header: list[list[int]]) -> None:
    """Name the variables and rows as the ``.col`` and ``.row`` files beside ``path`` do."""
    n_variables, n_rows, n_objectives = header[0][:3]
    # After the variables AMPL lists the defined ones, and after the rows come the objectives.
    give_names(model.x, read_names(path.with_suffix(".col"), n_variables, sum(header[8])))
    give_names(model.c, read_names(path.with_suffix(".row"), n_rows, n_objectives))
    if len(model.c.names) > n_rows:
        model.obj.label = model.c.names[n_rows]


@without_collections()
def read_file(path: Path) -> NlFile:
    """Read a ``.nl`` file, with its names."""
    try:
        if path.stat().st_size > LARGEST_FILE:
            raise ModelError(f"it is larger than the limit of {LARGEST_FILE // 10**6} MB")
        with path.open("rb") as file:
            records = open_records(file.read(LARGEST_FILE))
    except ValueError as error:
        raise ModelError(f"Cannot read '{path}': {error}.") from None
    parser = _Parser(records, path.stem)
    try:
        parser.parse()
    except (ValueError, LookupError, ArithmeticError, TypeError) as error:
        cause = "an index is out of range or a field is missing" if isinstance(error, LookupError) else error
        raise ModelError(f"Cannot read '{path}' at {records.place()}: {cause}.") from None
    if records.may_be_cut:
        logger.warning(f"'{path}' ends without a line break. Check that its last number is not truncated.")
    _add_names(parser.model, path, parser.header)
    return NlFile(parser.model, records.options)


def read_nl(path: str | os.PathLike[str]) -> pyo.ConcreteModel:
    """Build the model in a ``.nl`` file, text or binary, as AMPL, GAMS, JuMP, SCIP and Pyomo write them.

    It has variables ``x[i]`` and constraints ``c[i]`` in the order of the file, and the objective ``obj``. Their names
    come from the ``.col`` and ``.row`` files, if there are any. A file that cannot be read raises a ValueError that
    gives the cause.
    """
    return read_file(Path(path)).model
