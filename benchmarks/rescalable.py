"""Seeded random small models that are feasible by construction, each of which can be written in other units."""

import itertools
import math
import random
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo

KINDS = ("row", "variable", "objective", "all")
_MOST_DECADES = 9


class Variable(NamedTuple):
    lower: float | None
    upper: float | None
    is_integer: bool
    start: float | None


class Term(NamedTuple):
    weight: float
    shape: str
    first: int
    second: int

    def at(self, x: Sequence[Any]) -> Any:
        a, b = x[self.first], x[self.second]
        shapes = {
            "linear": lambda: a,
            "product": lambda: a * b,
            "exp": lambda: pyo.exp(-0.2 * a**2),
            "log": lambda: pyo.log(1 + a**2),
            "saturation": lambda: a / (2 + b**2),
        }
        return self.weight * shapes[self.shape]()


class Row(NamedTuple):
    terms: list[Term]
    sense: str
    bound: float


class Units(NamedTuple):
    """What each part is multiplied by."""

    objective: float
    variables: list[float]
    rows: list[float]


class Rescalable:
    def __init__(self, seed: int) -> None:
        self._random = draw = random.Random(seed)
        count = draw.randint(2, 4)
        has_integer, has_start = draw.random() < 0.25, draw.random() < 0.5
        self.variables = [self._variable(has_integer and k == 0, has_start) for k in range(count)]
        inside = [float(draw.randint(1, 3)) if each.is_integer else draw.uniform(1, 3) for each in self.variables]
        senses = ["=="] * draw.randint(0, min(count - has_integer - 1, 2)) + ["<="] * draw.randint(1, 2)
        self.rows = [self._row(sense, inside) for sense in senses]
        self._centres = [draw.uniform(-1, 5) for _ in range(count)]
        self._costs = [self._term(("linear", "exp", "log", "saturation")) for _ in range(2)]

    def _variable(self, is_integer: bool, has_start: bool) -> Variable:
        draw, start = self._random, float(self._random.randint(1, 3)) if has_start else None
        if is_integer:
            return Variable(0, 4, True, start)
        return Variable(draw.choice([0, 0, 0.5, -2, None]), draw.choice([4, 4, 10, None]), False, start)

    def _term(self, shapes: Sequence[str]) -> Term:
        draw, count = self._random, len(self.variables)
        weight = draw.choice([-1, 1]) * draw.uniform(0.5, 3)
        return Term(weight, draw.choice(shapes), draw.randrange(count), draw.randrange(count))

    def _row(self, sense: str, inside: list[float]) -> Row:
        draw = self._random
        terms = [self._term(("linear", "linear", "product", "exp", "log", "saturation")) for _ in range(2)]
        level = sum(term.at(inside) for term in terms) + (sense == "<=") * draw.uniform(0, 1)
        last = draw.randrange(1, len(inside))
        if draw.random() < 0.3:  # a balance, which has no constant
            return Row([*terms, Term(-level / inside[last], "linear", last, last)], sense, 0.0)
        return Row([*terms, Term(1.0, "linear", last, last)], sense, level + inside[last])

    def objective(self, x: Sequence[Any]) -> Any:
        squares = sum((value - centre) ** 2 for value, centre in zip(x, self._centres, strict=True))
        return squares + sum(term.at(x) for term in self._costs)

    def violation(self, x: Sequence[float]) -> float:
        """In the model's ordinary units."""
        misses = [sum(term.at(x) for term in row.terms) - row.bound for row in self.rows]
        misses = [abs(miss) if row.sense == "==" else miss for row, miss in zip(self.rows, misses, strict=True)]
        for value, (lower, upper, is_integer, _) in zip(x, self.variables, strict=True):
            misses += [0 if lower is None else lower - value, 0 if upper is None else value - upper]
            misses.append(abs(math.remainder(value, 1)) * is_integer)
        return max(0.0, *misses)

    def units(self, kind: str | None = None) -> Units:
        """Without a ``kind``, the ordinary ones. Otherwise random ones for a part of that kind."""
        draw = self._random

        def factors(own: str, allowed: list[bool]) -> list[float]:
            chosen = draw.choice(list(itertools.compress(range(len(allowed)), allowed)))
            is_scaled = [kind == "all" or (kind == own and k == chosen) for k in range(len(allowed))]
            decades = [draw.choice([draw.uniform(-1, 1), draw.choice([-1, 1])]) * _MOST_DECADES for _ in allowed]
            return [10**power if a and b else 1.0 for power, a, b in zip(decades, allowed, is_scaled, strict=True)]

        return Units(
            factors("objective", [True])[0],
            factors("variable", [not each.is_integer for each in self.variables]),
            factors("row", [True] * len(self.rows)),
        )

    def build(self, units: Units) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x, m.rows = pyo.Var(range(len(self.variables))), pyo.ConstraintList()
        for variable, factor, given in zip(m.x.values(), units.variables, self.variables, strict=True):
            lower, upper, start = (None if each is None else each * factor for each in (*given[:2], given.start))
            variable.domain = pyo.Integers if given.is_integer else pyo.Reals
            variable.bounds, variable.value = (lower, upper), start
        x = [variable / factor for variable, factor in zip(m.x.values(), units.variables, strict=True)]
        for row, factor in zip(self.rows, units.rows, strict=True):
            body, bound = sum(factor * term.at(x) for term in row.terms), factor * row.bound
            m.rows.add(body == bound if row.sense == "==" else body <= bound)
        m.cost = pyo.Objective(expr=units.objective * self.objective(x))
        return m

    def point(self, model: pyo.ConcreteModel, units: Units) -> list[float]:
        """The model's values in the ordinary units."""
        return [variable.value / factor for variable, factor in zip(model.x.values(), units.variables, strict=True)]
