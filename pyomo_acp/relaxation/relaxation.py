"""The mixed-integer linear relaxation of a problem, over any box."""

import functools
import math

import numpy as np

from pyomo_acp.presolve.fbbt import Enclosure, Propagator, Ranges
from pyomo_acp.problem.linear import LinearProgram, Rows
from pyomo_acp.problem.problem import Problem
from pyomo_acp.relaxation.columns import Relation
from pyomo_acp.relaxation.convex import convex_terms
from pyomo_acp.relaxation.cover import Covers
from pyomo_acp.relaxation.curves import Curves
from pyomo_acp.relaxation.cuts import CutPool
from pyomo_acp.relaxation.envelopes import ENVELOPES, Box, Terms
from pyomo_acp.relaxation.lifting import Lifting
from pyomo_acp.relaxation.numerics import LARGEST_BOUND, safe_cuts, safe_model_rows
from pyomo_acp.relaxation.pressure import pressures
from pyomo_acp.relaxation.reformulation import Reformulation
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.collector import without_collections
from pyomo_acp.runtime.resumable import Resumable

# Nanoseconds.
_WORK_PER_NODE = 3000.0  # to reformulate
_WORK_PER_PROGRAM, _WORK_PER_ENTRY = 900_000.0, 150.0


class LinearRelaxation(Resumable):
    """Every feasible point of the problem, with the values of its terms, meets the programs that this gives."""

    SAVED = ("cuts", "tightened", "tightenings")

    @without_collections()
    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, propagator: Propagator, budget: Budget) -> None:
        self._propagator, self._budget = propagator, budget
        reformulation = Reformulation(problem, propagator.root, budget)
        columns, (objective, *rows) = reformulation.columns, reformulation.outputs
        terms = columns.needed_by(reformulation.outputs)
        self._one, self._terms = columns.one, Terms.of(terms)
        self._lifting = Lifting(problem.tape, columns, self._terms)
        lower, upper = self._lifting.ranges(propagator.root)
        self._cost = np.zeros(len(columns))
        self._cost[list(objective)] = list(objective.values())
        own = Rows.of_forms(rows, problem.row_lower, problem.row_upper)
        self._rows = safe_model_rows(Rows.joined([own, self._lifting.sums]), lower, upper)
        convex = convex_terms(columns, terms, lower)
        pressure, self._convex = pressures(columns, terms, convex, self._cost, own, Ranges(lower, upper))
        self.root = Box(lower, upper, np.array(columns.is_whole), propagator.is_defined, pressure)
        self.is_binary = self.root.is_whole & (lower >= 0) & (upper <= 1)
        self._integer = self.root.is_whole & (np.arange(len(columns)) < columns.one)
        self._integer[self._terms.having(Relation.AT_MOST, Relation.ROUNDED).column] = True
        pushed = self._terms.only(pressure[self._terms.column] > 0)
        self._groups = [(envelope, pushed.having(*relations)) for relations, envelope in ENVELOPES.items()]
        useful = [term for term in convex.values() if self.root.is_pushed(np.array(term.column), term.sign)]
        self.cuts = CutPool(pushed.curves, useful, self.root)
        self.tightened = Ranges(lower, upper)  # the columns' ranges at the points that are as good as the best one
        self.tightenings = 0
        budget.spend(_WORK_PER_NODE * len(problem.tape))

    @functools.cached_property
    @np.errstate(all="ignore")
    def nonconvex(self) -> Terms:
        """The terms that neither tangents nor whole values of the integers make exact."""
        terms, box = self._terms, self.root
        is_exact = self.is_binary | (box.lower == box.upper)
        is_nonconvex = np.isin(terms.relation, (Relation.QUOTIENT, Relation.OPAQUE))
        is_nonconvex |= (terms.relation == Relation.PRODUCT) & ~is_exact[terms.a] & ~is_exact[terms.b]
        curves = terms.curves
        curvature = Curves(curves.relation, curves.p, box.lower[curves.helper], box.upper[curves.helper]).curvature
        is_wrong_way = (curvature == 0) | box.is_pushed(curves.column, -curvature)
        is_nonconvex[terms.relation >= Relation.POWER] = is_wrong_way & ~is_exact[curves.a]
        return terms.only(is_nonconvex & (box.pressure[terms.column] > 0) & ~np.isin(terms.column, self._convex))

    @property
    def is_convex(self) -> bool:
        return not len(self.nonconvex.column)

    @functools.cached_property
    def covers(self) -> Covers:
        return Covers(self.nonconvex, self.is_binary, self.root.upper - self.root.lower)

    def _box(self, nodes: Enclosure | None) -> Box | None:
        if nodes is None:
            return None
        lower, upper = self._lifting.ranges(nodes)
        return self.root._replace(lower=lower, upper=upper, is_defined=nodes.is_defined)

    def box(self, ranges: Ranges, cutoff: float = math.inf) -> Box | None:
        """The columns' ranges within these of the variables. None if FBBT finds no point there under the cutoff."""
        return self._box(self._propagator.enclose(*ranges, cutoff))

    def best_box(self, cutoff: float) -> Box | None:
        """The tightest ranges that are known of the points under a cutoff that is not far above the best point."""
        lower, upper = self.tightened
        box = self.box(Ranges(lower[: self._one], upper[: self._one]), cutoff)
        if box is None:
            return None
        lower, upper = np.maximum(box.lower, lower), np.minimum(box.upper, upper)
        return box._replace(lower=np.minimum(lower, upper), upper=np.maximum(lower, upper))

    @np.errstate(all="ignore")
    def program(self, box: Box, is_bare: bool = False) -> LinearProgram:
        """The relaxation over a box, with the variables first. If it ``is_bare``, curves have only the learnt cuts."""
        groups = [(envelope, terms) for envelope, terms in self._groups if not (is_bare and terms.are_curves)]
        parts = [rows for envelope, terms in groups if len(terms.column) for rows in envelope(terms, box)]
        cuts = safe_cuts(Rows.joined(parts + self.cuts.rows(box)), box.lower, box.upper)
        is_term = np.arange(len(box.lower)) > self._one
        lower = np.where(is_term & (np.abs(box.lower) > LARGEST_BOUND), -math.inf, box.lower)
        upper = np.where(is_term & (np.abs(box.upper) > LARGEST_BOUND), math.inf, box.upper)
        rows = Rows.joined([self._rows, cuts])
        self._budget.spend(_WORK_PER_PROGRAM + _WORK_PER_ENTRY * len(rows.values))
        return LinearProgram(self._cost, lower, upper, self._integer, rows)

    def lifted(self, point: np.ndarray) -> np.ndarray:
        """The values of the columns at a point of the problem. Those that are undefined there are NaN."""
        return self._lifting.values(point)

    def touch(self, point: np.ndarray) -> None:
        """Learn the tangents at a point of the problem."""
        if self.cuts.has_terms:
            self.cuts.touch(self.lifted(point))

    @functools.cached_property
    def links(self) -> Rows:
        """The model's rows, and a row without bounds for each term: all that ties columns to each other."""
        terms = self._terms.only(self._terms.relation != Relation.SUM)
        return Rows.joined([self._rows, Rows.alike([(1.0, terms.column), (1.0, terms.a), (1.0, terms.b)])])
