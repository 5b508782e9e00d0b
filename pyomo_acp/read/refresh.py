"""Bring a Reading up to date with its model's Params, fixed values, bounds and starts, without reading it again."""

import dataclasses
import math
import operator
from typing import Any

import numpy as np

from pyomo_acp.expression.varying import VaryingBuilder
from pyomo_acp.read.constant_rows import check_constant_row, check_fixed_variables
from pyomo_acp.read.domains import declared_bounds, is_global, outside_each
from pyomo_acp.read.draft import Column, Draft, ProvedInfeasible, Row
from pyomo_acp.read.reading import Reading
from pyomo_acp.read.snapshot import is_same

_is_fixed, _value, _domain, _expression, _name = map(operator.attrgetter, ("fixed", "value", "domain", "expr", "name"))


class _Changed(Exception):
    """The model must be read again."""


def is_regular(column: Column) -> bool:
    """Whether the column is a Boolean, or a variable with an interval or evenly spaced values."""
    return column.variable is not None and (len(column.pieces) == 1 or column.variable.is_logical_type())


def _numbering(column: Column) -> tuple[float, float]:
    """The variable's value where the column is 0, and its change per unit of the column."""
    piece = column.pieces[0] if column.pieces and column.integer else None
    return (0.0, 1.0) if piece is None else (piece.origin, piece.step)


def _numbers(values: list[Any]) -> np.ndarray:
    if not all(hasattr(kind, "__float__") for kind in set(map(type, values))):  # NumPy would take text and None
        raise _Changed
    return np.fromiter(map(float, values), float, len(values))


class _Rows:
    """The bounds of some rows, of which those that were read from Params are nodes of the builder."""

    def __init__(self, rows: list[Row]) -> None:
        self._bounds = np.array([(row.lower, row.upper) for row in rows], dtype=float).reshape(-1, 2)
        self._places = np.flatnonzero([row.ends is not None for row in rows])
        self._ends = np.array([row.ends for row in rows if row.ends is not None], dtype=np.int64).reshape(-1, 2)

    def bounds(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bounds = self._bounds.copy()
        bounds[self._places] = values[self._ends]
        if (bounds[:, 0] > bounds[:, 1]).any():
            raise _Changed
        return bounds[:, 0].copy(), bounds[:, 1].copy()


class _Columns:
    """The variables' bounds and starts. Only one whose bounds or domain may have changed is read again."""

    def __init__(self, reading: Reading) -> None:
        self._columns = columns = reading.columns
        self.variables = [column.variable for column in columns]
        self._numeric = np.flatnonzero([bool(column.pieces) for column in columns])
        self._numeric_variables = [column.variable for column in columns if column.pieces]
        self._origins, self._steps = np.array(list(map(_numbering, columns))).reshape(-1, 2).T
        self._bounds = np.array([reading.problem.lower, reading.problem.upper])
        self._note_declarations(declared_bounds(self._numeric_variables))

    def _note_declarations(self, declared: np.ndarray) -> None:
        self._declared, self._domains = declared, list(map(_domain, self._numeric_variables))
        self._has_own_domain = np.array([not is_global(domain) for domain in self._domains], dtype=bool)

    def bounds(self) -> np.ndarray:
        declared, domains = declared_bounds(self._numeric_variables), list(map(_domain, self._numeric_variables))
        is_stale = (declared != self._declared).any(axis=0) | self._has_own_domain
        if not is_same(domains, self._domains):
            is_stale |= np.array(list(map(operator.is_not, domains, self._domains)))
        if is_stale.any():
            draft, bounds = Draft(), self._bounds.copy()
            for k in self._numeric[is_stale].tolist():
                draft.read(self.variables[k])
                new, old = draft.columns[-1], self._columns[k]
                if not (is_regular(new) and new.integer == old.integer and _numbering(new) == _numbering(old)):
                    raise _Changed
                bounds[:, k] = new.lower, new.upper
            self._bounds = bounds
            self._note_declarations(declared)
        return self._bounds.copy()

    def starts(self) -> np.ndarray:
        values = np.array(list(map(_value, self.variables)), dtype=float)
        return (np.where(np.isfinite(values), values, math.nan) - self._origins) / self._steps


class Refresher:
    """Knows where each number of an algebraic Reading came from. A snapshot must vouch for the model's components."""

    def __init__(self, reading: Reading, draft: Draft, tolerance: float) -> None:
        assert isinstance(draft.build, VaryingBuilder)
        self._reading = dataclasses.replace(reading, model=None)  # which must be free to die
        self._recipe, self._tolerance = draft.build.recipe(), tolerance
        self._data, self._named, self._fixed = draft.read.data, draft.read.named, draft.read.fixed
        self._columns, self._rows = _Columns(reading), _Rows(reading.rows)
        self._constant_rows = [row for row in draft.rows if row.node in draft.build.known]
        self._constant_bounds = _Rows(self._constant_rows)
        self._variables = [*self._columns.variables, *(boolean for boolean, _ in reading.twins)]
        self._booleans = [variable for variable in self._variables if variable.is_logical_type()]
        self._variables += [datum for datum in self._data if datum.is_variable_type()]
        # The snapshot of a part of a model does not show the names of what is around it.
        parts = (*self._columns.variables, *(statement.component for statement in reading.statements))
        owners = {id(owner): owner for owner in (part.parent_component() for part in parts) if owner is not None}
        self._outsiders = [owner for owner in owners.values() if owner.model() is not reading.model]
        self._marks, self._names = self._present_marks(), list(map(_name, self._outsiders))

    def _present_marks(self) -> list[Any]:
        binaries = (boolean.get_associated_binary() for boolean in self._booleans)
        return [*map(_is_fixed, self._variables), *map(_expression, self._named), *binaries]

    def refreshed(self, model: Any) -> Reading | None:
        """What reading the model again would give, or None where only that can tell."""
        try:
            return self._refreshed(model)
        except (_Changed, ProvedInfeasible, ValueError, TypeError, ArithmeticError):  # the reader words the errors
            return None

    def _refreshed(self, model: Any) -> Reading:
        if not is_same(self._present_marks(), self._marks) or list(map(_name, self._outsiders)) != self._names:
            raise _Changed
        values = self._recipe.values_for(_numbers([datum() for datum in self._data]))
        if values is None:
            raise _Changed
        if outside_each(self._fixed, _numbers(list(map(_value, self._fixed)))).any():
            check_fixed_variables(Draft(), self._fixed, self._tolerance)
        old = self._reading
        (lower, upper), (row_lower, row_upper) = self._columns.bounds(), self._rows.bounds(values)
        problem = dataclasses.replace(
            old.problem,
            tape=old.problem.tape.with_varying(values[self._recipe.on_tape]),
            lower=lower,
            upper=upper,
            row_lower=row_lower,
            row_upper=row_upper,
            start=self._columns.starts(),
        )
        origins = old.origins._replace(constant_units=self._check_constant_rows(values))
        return dataclasses.replace(old, problem=problem, model=model, origins=origins)

    def _check_constant_rows(self, values: np.ndarray) -> dict[int, float]:
        units = {}
        bounds = (side.tolist() for side in self._constant_bounds.bounds(values))
        for row, lower, upper in zip(self._constant_rows, *bounds, strict=True):
            component, level = self._reading.origins.components[id(row)], float(values[row.node])
            units[id(component)] = check_constant_row(Row(row.node, lower, upper), level, component, self._tolerance)
        return units
