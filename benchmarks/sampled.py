"""Random nonlinear models in three variables, each with its values on a dense grid, by NumPy's arithmetic."""

import math
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

_POINTS = 61  # for each real


class Function(NamedTuple):
    expression: Any
    values: np.ndarray  # NaN where it is undefined


def _same(rule: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return rule, rule


_RULES: list[tuple[Callable[..., Any], Callable[..., Any]]] = [
    *map(_same, (lambda a, b: a * b, lambda a, b: a * b + a, lambda a, b: a / b, lambda a, b: a - 2 * b)),
    *map(_same, (lambda a, b: a**2, lambda a, b: a**3, lambda a, b: abs(a), lambda a, b: a * abs(a))),
    *map(_same, (lambda a, b: a**0.6, lambda a, b: a**-1.5, lambda a, b: 2**a, lambda a, b: a / (4 + a))),
    *map(_same, (lambda a, b: a * a - a * b + b * b, lambda a, b: (a**2 + b**2) ** 0.5, lambda a, b: a**2 / b)),
    *map(_same, (lambda a, b: a**0.3 * b**0.5, lambda a, b: (b + 5) * (a / (b + 5)) ** 2)),
    (lambda a, b: pyo.exp(a / 3), lambda a, b: np.exp(a / 3)),
    (lambda a, b: pyo.log(a), lambda a, b: np.log(a)),
    (lambda a, b: a * pyo.log(a), lambda a, b: a * np.log(a)),
    (lambda a, b: pyo.sqrt(a), lambda a, b: np.sqrt(a)),
    (lambda a, b: pyo.sin(a), lambda a, b: np.sin(a)),
    (lambda a, b: pyo.floor(a + 0.0137), lambda a, b: np.floor(a + 0.0137)),
    (lambda a, b: pyo.Expr_if(a <= 0.4137, b, a), lambda a, b: np.where(a <= 0.4137, b, a)),
]


class Sampled:
    """``least`` is the best objective on the grid, so no true bound is above it. It is infinite without a point."""

    def __init__(self, seed: int) -> None:
        self._random, self.model = random.Random(seed), pyo.ConcreteModel()
        m, draw = self.model, self._random
        lows = [draw.choice((-3, -1, 0, 0, 0.5)) for _ in range(2)]
        m.x = pyo.Var(range(2), bounds=lambda m, j: (lows[j], lows[j] + draw.choice((1, 3, 6))))
        m.n = pyo.Var(domain=pyo.Integers, bounds=draw.choice(((0, 1), (-2, 2), (1, 4))))
        axes = [*(np.linspace(x.lb, x.ub, _POINTS) for x in m.x.values()), np.arange(m.n.lb, m.n.ub + 1.0)]
        self.grid = np.meshgrid(*axes, indexing="ij")
        self._leaves = list(map(Function, [*m.x.values(), m.n], self.grid))
        self._leaves[2:] = self._leaves[2:] if draw.random() < 0.6 else []
        with np.errstate(all="ignore"):
            cost = self._sum()
            m.cost, m.rows = pyo.Objective(expr=cost.expression), pyo.ConstraintList()
            self.is_feasible = np.isfinite(cost.values)
            for _ in range(draw.randint(0, 2)):
                row, holds = self._row()
                m.rows.add(row)
                self.is_feasible &= holds
            if draw.random() < 0.3:
                (first, in_first), (second, in_second) = self._row(), self._row()
                m.either = Disjunction(expr=[[first], [second]])
                self.is_feasible &= in_first | in_second
        self.least = float(np.min(cost.values, where=self.is_feasible, initial=math.inf))

    def _function(self, depth: int) -> Function:
        draw = self._random
        if depth == 0:
            leaf, scale, shift = draw.choice(self._leaves), draw.choice((1, 1, -1, 2.5)), draw.choice((0, 0, 1))
            return Function(scale * leaf.expression + shift, scale * leaf.values + shift)
        a, b = (self._function(draw.randrange(depth)) for _ in range(2))
        in_pyomo, in_numpy = draw.choice(_RULES)
        values = in_numpy(a.values, b.values)
        is_tame = (np.abs(values) < 1e6) & np.isfinite(a.values + b.values)
        return Function(in_pyomo(a.expression, b.expression), np.where(is_tame, values, math.nan))

    def _sum(self) -> Function:
        terms = [(self._random.choice((1, 1, -1, 0.3)), self._function(2)) for _ in range(self._random.randint(1, 3))]
        values = np.sum([weight * term.values for weight, term in terms], axis=0)
        return Function(sum(weight * term.expression for weight, term in terms), values)

    def _row(self) -> tuple[Any, np.ndarray]:
        body = self._sum()
        levels = body.values[np.isfinite(body.values)]
        limit = float(np.quantile(levels, self._random.uniform(0.05, 0.9))) + 1e-3 if len(levels) else 0.0
        return body.expression <= limit, body.values <= limit - 1e-9

    def is_refuted(self, bound: float) -> bool:
        return bound > self.least + 1e-6 * max(abs(self.least), 1.0)
