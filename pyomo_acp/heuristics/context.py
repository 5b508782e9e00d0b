"""All that a heuristic sees of a solve."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_acp.heuristics.encoding import Encoding
from pyomo_acp.heuristics.pseudocosts import Pseudocosts
from pyomo_acp.kinds.kind import Kind
from pyomo_acp.methods.modes import Modes
from pyomo_acp.presolve.elimination import eliminate
from pyomo_acp.presolve.fbbt import Propagator
from pyomo_acp.presolve.step import Presolved
from pyomo_acp.problem.incumbent import Incumbent
from pyomo_acp.problem.linear import Rows
from pyomo_acp.problem.outcome import Outcome
from pyomo_acp.problem.problem import Candidate, Problem
from pyomo_acp.relaxation.relaxation import LinearRelaxation
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.resumable import Resumable
from pyomo_acp.subsolvers.highs import LinearSolves
from pyomo_acp.subsolvers.relaxation import Relaxation
from pyomo_acp.subsolvers.subnlp import SubNlp


class Context(Resumable):
    """The scaled problem, the incumbent, the subsolvers, the random numbers and the budget.

    A subsolver is built when it is first needed, so that a short time limit is not spent on set-up.
    """

    SAVED = (
        "kind",
        "incumbent",
        "subnlp",
        "reduced_space",
        "full_space",
        "relaxation",
        "pseudocosts",
        "linear",
        "near_miss",
    )

    def __init__(
        self,
        kind: Kind,
        incumbent: Incumbent,
        random: np.random.Generator,
        methods: Sequence[Modes],
        solve: Callable[[Problem, Budget], Outcome] | None,
    ) -> None:
        """``solve`` runs the engine on a subproblem. Inside such a run it is None."""
        self.kind, self.incumbent, self.random, self.methods = kind, incumbent, random, methods
        self.problem, self.options, self.budget = kind.problem, kind.options, kind.budget
        self.highs = LinearSolves(kind.dispatcher)
        self.near_miss: Candidate | None = None  # the last infeasible completion of a promising assignment
        self._solve = solve

    @property
    def propagator(self) -> Propagator:
        """Feasibility-based bound tightening."""
        return self.kind.propagator

    @functools.cached_property
    def subnlp(self) -> SubNlp:
        return SubNlp(self.problem, self.propagator, self.kind.local, self.incumbent, self.budget, self.random)

    @functools.cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self.problem, self.propagator, self.kind.local, self.kind.dispatcher, self.options.feas_tol)

    @functools.cached_property
    def linear(self) -> LinearRelaxation:
        return LinearRelaxation(self.problem, self.propagator, self.budget)

    @functools.cached_property
    def pseudocosts(self) -> Pseudocosts:
        return Pseudocosts(self.problem.n_variables)

    @functools.cached_property
    def reduced_space(self) -> Encoding:
        """The variables that are left to search once equalities have defined the others."""
        return self._encoding(self.kind.eliminates)

    @functools.cached_property
    def full_space(self) -> Encoding:
        """Every free variable, unless the user or a call needs some to be computed."""
        ranges = self.propagator.variables
        is_same = len(self.reduced_space.reduction.kept) == np.count_nonzero(ranges.lower < ranges.upper)
        if is_same or (self.problem.decisions | self.problem.is_result).any():
            return self.reduced_space
        return self._encoding(use_equalities=False)

    def _encoding(self, use_equalities: bool) -> Encoding:
        reduction = eliminate(self.problem, self.propagator.root, self.budget, use_equalities)
        encoding = Encoding(self.problem, reduction, self.budget, self.options, self.random, self.kind.callees)
        encoding.box.include(encoding.inputs(self.kind.start))
        return encoding

    def no_good(self, values: np.ndarray, most_changes: float = math.inf) -> Rows:
        """The row that lets so many binaries differ from these values, and one at least if all integers are binary."""
        integers, (lower, upper) = self.subnlp.integers, self.propagator.variables
        binaries = integers[(lower[integers] == 0) & (upper[integers] == 1)]
        row = Rows.no_good(binaries, values[binaries], most_changes)
        return row if len(binaries) == len(integers) else row._replace(lower=np.array([-math.inf]))

    @property
    def has_reals(self) -> bool:
        """Whether there is anything for a local solver to move."""
        return self.subnlp.has_reals(self.propagator.variables)

    @property
    def needs_completion(self) -> bool:
        """Whether the polish is on, and a trial leaves it reals to solve for or rows to repair."""
        return self.options.polish and (self.has_reals or self.problem.n_rows > 0)

    @property
    def can_solve(self) -> bool:
        """Whether ``solve`` may be called. A subproblem's heuristics may not start subproblems of their own."""
        return self._solve is not None

    def solve(self, subproblem: Presolved, max_evals: int) -> Candidate | None:
        """Run the engine on a subproblem, with a part of the budget. Returns its best point as one of the problem."""
        assert self._solve is not None
        optima = self._solve(subproblem.problem, self.budget.child(max_evals)).optima
        return self.kind.local.evaluate(subproblem.original_point(optima[0].point)) if optima else None

    def state(self) -> dict[str, Any]:
        return super().state() | {"random": self.random.bit_generator.state}

    def restore(self, state: dict[str, Any]) -> None:
        """Building a part may draw random numbers, so those are restored last."""
        super().restore(state)
        self.random.bit_generator.state = state["random"]
