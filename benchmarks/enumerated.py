"""Random small models whose optimum is known by enumeration. It needs only Pyomo and NumPy.

Each piece is written twice: into the Pyomo model, and as arithmetic on a grid of all the discrete choices. A row has at
most one real, and is linear in it, so every choice leaves each real an interval. All data are exact in binary.
"""

import contextlib
import math
import operator
import random
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

RIGHT, SUBOPTIMAL = "right", "suboptimal"
BROKEN, TOO_GOOD, MISSED = (
    "infeasible point called feasible",
    "better than the truth",
    "feasible model called infeasible",
)
WRONG = (BROKEN, TOO_GOOD, MISSED)
_FEASIBLE = 1e-5
_GAP = 1e-4
_MOST_INDICATORS = 9
_DEEPEST = 3
_SLOPES = (-2, -1, -0.5, 0.5, 1, 2)


class Term(NamedTuple):
    """A Pyomo expression, and its values on the grid."""

    expression: Any
    values: Any


class Real(NamedTuple):
    """A variable that equals ``slope * reals[base] + offset``."""

    variable: Any
    base: int
    slope: float
    offset: Any


class Place(NamedTuple):
    """A block, and where on the grid its components hold."""

    block: Any
    holds: Any
    depth: int


class Instance:
    """``model`` is random, and ``optimum`` is its best objective, or None if it is infeasible."""

    def __init__(self, seed: int) -> None:
        self._random = draw = random.Random(seed)
        self.model = pyo.ConcreteModel(name=f"random {seed}")
        self._axes: list[Term] = []  # each discrete variable varies along an axis of its own
        self._booleans: list[Term] = []
        self._indicators: list[Term] = []  # as binaries
        self._planted: list[int] = []  # a grid point that most rows are made to allow
        self._allowed: Any = np.array(True)
        self._lower: list[Any] = []
        self._upper: list[Any] = []
        self._planted_reals: list[float] = []
        self._names = 0
        self._places = [Place(self.model, True, 0)]
        for _ in range(draw.randint(0, 2)):
            self._add_block()
        self._integers = [self._integer() for _ in range(draw.randint(1, 3))]
        self._reals = [self._real() for _ in range(draw.randint(0, 2))]
        if self._reals and draw.random() < 0.4:
            self._reals.append(self._defined_real())
        for _ in range(draw.randint(0, 4)):
            self._add_disjunction()
        if draw.random() < 0.3:
            self._booleans.append(self._axis(self._put(self.model, pyo.BooleanVar()), [False, True]))
        for _ in range(draw.randint(0, 2)):
            self._add_block()
        for _ in range(draw.randint(1, 4)):
            self._add_row(draw.choice(self._places))
        for _ in range(draw.randint(0, 2) if self._booleans else 0):
            self._add_logic(draw.choice(self._places))
        self._add_objective()

    def _put(self, block: Any, component: Any) -> Any:
        self._names += 1
        block.add_component(f"{component.ctype.__name__.lower()}_{self._names}", component)
        return component

    def _maybe_refer(self, component: Any) -> None:
        """A Reference from the top is only a view, unless it reaches into something that is deactivated."""
        block = component.parent_block()
        while block is not None and block.active:
            block = block.parent_block()
        if block is None and self._random.random() < 0.15:
            self._put(self.model, pyo.Reference(component))

    def _at_planted(self, values: Any) -> float:
        values = np.asarray(values)
        spots = zip(values.shape, self._planted[: values.ndim][::-1], strict=True)
        return float(values[tuple(spot if size > 1 else 0 for size, spot in spots)])

    def _axis(self, variable: Any, values: Sequence[Any], planted: int | None = None) -> Term:
        self._planted.append(self._random.randrange(len(values)) if planted is None else planted)
        self._axes.append(Term(variable, np.reshape(values, [-1] + [1] * len(self._axes))))
        return self._axes[-1]

    def _require(self, place: Place, truth: Any) -> None:
        self._allowed = self._allowed & (truth | np.logical_not(place.holds))

    def _add_block(self) -> None:
        outer = self._random.choice(self._places)
        block = self._put(outer.block, pyo.Block())
        if self._random.random() < 0.2:
            block.deactivate()
        self._maybe_refer(block)
        self._places.append(Place(block, outer.holds & block.active, outer.depth))

    def _integer(self) -> Term:
        draw = self._random
        first, count = draw.randint(-3, 2), draw.randint(2, 5)
        values: list[float] = list(range(first, first + count))
        kind = draw.random()
        if kind < 0.15:
            values, variable = [0, 1], pyo.Var(domain=pyo.Binary)
        elif kind < 0.25:
            values = sorted(draw.sample([-2, -0.5, 0, 1, 1.5, 3, 4], count))
            variable = pyo.Var(domain=self._put(self.model, pyo.Set(initialize=values)))
        elif kind < 0.35:
            values = [first + 2 * k for k in range(count)]
            variable = pyo.Var(domain=self._put(self.model, pyo.RangeSet(first, values[-1], 2)))
        else:
            spare = draw.choice([0, 0, 0.5])
            variable = pyo.Var(domain=pyo.Integers, bounds=(first - spare, values[-1] + spare))
        self._put(draw.choice(self._places).block, variable)
        if draw.random() < 0.3:
            variable.value = draw.choice(values)
        if draw.random() < 0.12:
            values = [draw.choice(values)]
            variable.fix(values[0])
        return self._axis(variable, values)

    def _real(self) -> Real:
        draw = self._random
        lower, upper = float(draw.randint(-6, 0)), float(draw.randint(1, 8))
        variable = self._put(draw.choice(self._places).block, pyo.Var(bounds=(lower, upper)))
        self._planted_reals.append(draw.randint(int(2 * lower), int(2 * upper)) / 2)
        if draw.random() < 0.3:
            variable.value = draw.uniform(lower, upper)
        if draw.random() < 0.1:
            lower = upper = self._planted_reals[-1]
            variable.fix(lower)
        self._lower.append(lower)
        self._upper.append(upper)
        return Real(variable, len(self._lower) - 1, 1.0, 0.0)

    def _defined_real(self) -> Real:
        base, slope, offset = self._random.choice(self._reals), self._random.choice(_SLOPES), self._discrete_term()
        variable = self._put(self.model, pyo.Var(bounds=(-300, 300)))  # wider than it can get
        self._put(self.model, pyo.Constraint(expr=variable == slope * base.variable + offset.expression))
        return Real(variable, base.base, slope, offset.values)

    def _discrete_term(self) -> Term:
        draw, weight = self._random, self._random.choice(_SLOPES)
        is_indicator = self._indicators and draw.random() < 0.2
        first, second = draw.choice(self._indicators if is_indicator else self._integers), draw.choice(self._integers)
        if draw.random() < 0.25:
            return Term(weight * first.expression * second.expression, weight * first.values * second.values)
        return Term(weight * first.expression, weight * first.values)

    def _discrete_sum(self, count: int) -> Term:
        terms = [self._discrete_term() for _ in range(count)]
        return Term(sum(term.expression for term in terms), sum(term.values for term in terms))

    def _add_row(self, place: Place) -> None:
        draw = self._random
        real = draw.choice(self._reals) if self._reals and draw.random() < 0.55 else None
        if draw.random() < 0.35:  # a bare variable
            weight, rest = 1.0, draw.choice(self._integers) if real is None else Term(0, 0)
        else:
            weight, rest = draw.choice(_SLOPES), self._discrete_sum(draw.randint(1, 3))
        body, levels, slope = rest.expression, rest.values, 0.0
        if real is not None:
            body, levels, slope = weight * real.variable + body, levels + weight * real.offset, weight * real.slope
        centre = self._at_planted(levels) + (0.0 if real is None else slope * self._planted_reals[real.base])
        if draw.random() < (0.08 if self._at_planted(place.holds) else 0.8):
            centre += draw.randint(-6, 6) / 2
        below, above = centre - draw.randint(0, 3) / 2, centre + draw.randint(0, 3) / 2
        lower, upper = draw.choice([(below, math.inf), (-math.inf, above)] * 2 + [(below, above), (centre, centre)])
        ends = [None if math.isinf(end) else end for end in (lower, upper)]
        row = self._put(place.block, pyo.Constraint(expr=body == lower if lower == upper else (ends[0], body, ends[1])))
        self._maybe_refer(row)
        if draw.random() < 0.05:
            row.deactivate()
        elif real is None:
            self._require(place, (lower <= levels) & (levels <= upper))
        else:
            least, most = ((end - levels) / slope for end in ((lower, upper) if slope > 0 else (upper, lower)))
            self._lower[real.base] = np.maximum(self._lower[real.base], np.where(place.holds, least, -math.inf))
            self._upper[real.base] = np.minimum(self._upper[real.base], np.where(place.holds, most, math.inf))

    def _add_disjunction(self) -> None:
        draw, size = self._random, self._random.choice([2, 2, 3])
        if len(self._indicators) + size > _MOST_INDICATORS:
            return
        outer = draw.choice([place for place in self._places if place.depth < _DEEPEST])
        disjuncts, chosen, count = self._put(outer.block, Disjunct(range(size))), draw.randrange(size), 0
        for number, disjunct in disjuncts.items():
            fate = draw.random()
            if fate < 0.06 and number != chosen:
                disjunct.deactivate()
            elif fate < 0.14:
                disjunct.indicator_var.fix((number == chosen) != (draw.random() < 0.15))
            is_fixed, binary = disjunct.indicator_var.fixed, disjunct.binary_indicator_var
            values = [int(binary.value)] if is_fixed else [0, 1]
            indicator = self._axis(binary, values, 0 if is_fixed else int(number == chosen))
            count = count + indicator.values
            self._indicators.append(indicator)
            self._booleans.append(Term(disjunct.indicator_var, indicator.values == 1))
            self._places.append(Place(disjunct, outer.holds & (indicator.values == 1), outer.depth + 1))
            for _ in range(draw.randint(0, 2)):
                self._add_row(self._places[-1])
        xor = draw.random() < 0.8
        self._maybe_refer(self._put(outer.block, Disjunction(expr=list(disjuncts.values()), xor=xor)))
        self._maybe_refer(disjuncts)
        self._require(outer, count == 1 if xor else count >= 1)

    def _proposition(self, depth: int) -> Term:
        draw = self._random
        if depth == 0:
            term = draw.choice(self._booleans)
            return Term(~term.expression, ~term.values) if draw.random() < 0.3 else term
        if draw.random() < 0.25:
            terms, limit = draw.sample(self._booleans, min(len(self._booleans), 3)), draw.randint(1, 2)
            counter, test = draw.choice(
                [(pyo.exactly, operator.eq), (pyo.atmost, operator.le), (pyo.atleast, operator.ge)]
            )
            count = sum(term.values.astype(int) for term in terms)
            return Term(counter(limit, *(term.expression for term in terms)), test(count, limit))
        first, second = self._proposition(depth - 1), self._proposition(draw.randrange(depth))
        connectives: list[tuple[Callable[..., Any], Callable[..., Any]]] = [
            *((pyo.land, operator.and_), (pyo.lor, operator.or_), (pyo.xor, operator.ne)),
            *((pyo.implies, operator.le), (pyo.equivalent, operator.eq)),
        ]
        connect, test = draw.choice(connectives)
        return Term(connect(first.expression, second.expression), test(first.values, second.values))

    def _add_logic(self, place: Place) -> None:
        term = self._proposition(self._random.randint(0, 2))
        if not self._at_planted(term.values) and self._random.random() < 0.85:
            term = Term(~term.expression, ~term.values)
        self._maybe_refer(self._put(place.block, pyo.LogicalConstraint(expr=term.expression)))
        self._require(place, term.values)

    def _add_objective(self) -> None:
        draw = self._random
        expression, costs = self._discrete_sum(draw.randint(1, 4))
        for real, lower, upper in zip(self._reals, self._lower, self._upper, strict=False):
            self._allowed = self._allowed & (lower <= upper)
            if draw.random() < 0.5:
                goal = draw.randint(-8, 8) / 2
                expression += (real.variable - goal) ** 2
                costs = costs + (np.minimum(np.maximum(goal, lower), upper) - goal) ** 2
            else:
                price = draw.choice(_SLOPES)
                expression, costs = expression + price * real.variable, costs + price * (lower if price > 0 else upper)
        self._sign = draw.choice([1, 1, -1])
        self._objective = self._put(self.model, pyo.Objective(expr=self._sign * expression, sense=self._sign))
        self._maybe_refer(self._objective)
        best = float(np.where(self._allowed, costs, math.inf).min())
        self.optimum = self._sign * best if best < math.inf else None

    def holds_a_feasible_point(self) -> bool:
        """Judged on the grid. A variable without a value may take any."""
        matches = self._allowed
        for variable, values in self._axes:
            if variable.value is not None:
                matches = matches & (np.abs(values - float(variable.value)) <= _FEASIBLE)
        for variable, base, slope, offset in self._reals:
            level = self._reals[base].variable.value
            if level is None or variable.value is None:
                return False
            matches = matches & (self._lower[base] - _FEASIBLE <= level) & (level <= self._upper[base] + _FEASIBLE)
            matches = matches & (np.abs(slope * level + offset - variable.value) <= _FEASIBLE)
        return bool(np.any(matches))

    def judge_value(self, objective: float | None) -> str:
        """``objective`` is None where a solver found no feasible point."""
        if objective is None:
            return RIGHT if self.optimum is None else MISSED
        if self.optimum is None:
            return BROKEN
        loss = self._sign * (objective - self.optimum) / max(abs(self.optimum), 1.0)
        return TOO_GOOD if loss < -_GAP else SUBOPTIMAL if loss > _GAP else RIGHT

    def judge(self, is_called_feasible: bool) -> str:
        """The outcome of a solve that left its point in ``model``."""
        if not is_called_feasible:
            return self.judge_value(None)
        with contextlib.suppress(ValueError):  # a variable of the objective was given no value
            if self.holds_a_feasible_point():
                return self.judge_value(pyo.value(self._objective))
        return BROKEN

    def is_refuted(self, bound: float) -> bool:
        """Whether the optimum is better than this bound, which is in the model's own sense."""
        return self.optimum is not None and self._sign * (bound - self.optimum) > 1e-6 * max(abs(self.optimum), 1.0)
