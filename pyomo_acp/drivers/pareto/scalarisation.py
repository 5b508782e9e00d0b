"""Problems with one objective, made from one with several. Each has the same variables and rows first, and adds more."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_acp.drivers.pareto.archive import Frame
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.problem.feasibility import Scaling
from pyomo_acp.problem.problem import Candidate, Problem

_AUGMENTATION = 1e-3  # the weight of the other objectives, so that an optimum is not weakly dominated
_LONGEST_STEP = 100.0  # along a ray, in ranges of the objectives


class Criteria(NamedTuple):
    """A problem whose objectives are rows without bounds."""

    problem: Problem
    rows: np.ndarray
    signs: np.ndarray  # -1 where the row is maximised

    def values(self, candidate: Candidate) -> np.ndarray:
        """The minimised objectives."""
        return self.signs * candidate.levels[self.rows]

    def own(self, candidate: Candidate) -> Candidate:
        """A scalarised problem's candidate, without what was added."""
        n, m, estimate = self.problem.n_variables, self.problem.n_rows, candidate.estimate
        excess, units, violation = candidate.excess[:m], candidate.units[:m], candidate.violation
        if estimate is not None:  # then the violation holds a margin for noise
            estimate = estimate._replace(
                row_errors=estimate.row_errors[:m], variable_errors=estimate.variable_errors[:n]
            )
        elif candidate.objective < math.inf:
            violation = float((excess / units).max(initial=0.0))
        return Candidate(
            candidate.point[:n],
            0.0,
            violation if candidate.objective < math.inf else math.inf,
            candidate.levels[:m],
            excess,
            units,
            candidate.converged,
            estimate=estimate,
        )


class _Copy:
    """The problem's tape in a builder, with its minimised objectives."""

    def __init__(self, criteria: Criteria, frame: Frame | None) -> None:
        self._problem, self.build = criteria.problem, TapeBuilder()
        build = self.build
        self.inputs = [build.input() for _ in range(self._problem.n_variables)]
        self._rows = build.call(self._problem.tape, self.inputs)[1:]
        pairs = zip(criteria.rows.tolist(), criteria.signs.tolist(), strict=True)
        self.objectives = [self._rows[row] if sign > 0 else build.apply(Op.NEG, self._rows[row]) for row, sign in pairs]
        if frame is not None:
            self.objectives = [
                build.apply(Op.MUL, build.constant(1 / span), build.apply(Op.SUB, node, build.constant(ideal)))
                for node, ideal, span in zip(self.objectives, frame.ideal.tolist(), frame.span.tolist(), strict=True)
            ]

    def augmented(self, node: int) -> int:
        """The node with a little of every objective. It is raised by 1, since accuracies are relative."""
        build = self.build
        rest = build.apply(Op.MUL, build.constant(_AUGMENTATION), build.chain(Op.ADD, self.objectives))
        return build.chain(Op.ADD, [node, rest, build.one])

    def problem(self, objective: int, rows: Sequence[int] = ()) -> Problem:
        """The problem with this objective, and these further rows, which have no bounds yet."""
        problem, tape = self._problem, self.build.finish(self.inputs, [objective, *self._rows, *rows])
        return _extended(problem, tape, len(self.inputs) - problem.n_variables, len(rows))


def _extended(problem: Problem, tape: Tape, variables: int, rows: int) -> Problem:
    def padded(values: np.ndarray, count: int, fill: float) -> np.ndarray:
        return np.append(values, np.full(count, fill, dtype=values.dtype))

    suffix = problem.scaling
    if suffix is not None:
        suffix = Scaling(math.nan, padded(suffix.variables, variables, math.nan), padded(suffix.rows, rows, math.nan))
    return dataclasses.replace(
        problem,
        tape=tape,
        lower=padded(problem.lower, variables, -_LONGEST_STEP),
        upper=padded(problem.upper, variables, _LONGEST_STEP),
        integer=padded(problem.integer, variables, False),
        start=padded(problem.start, variables, 0.0),
        series=padded(problem.series, variables, problem.series.max(initial=0) + 1),
        decisions=padded(problem.decisions, variables, False),
        row_lower=padded(problem.row_lower, rows, -math.inf),
        row_upper=padded(problem.row_upper, rows, math.inf),
        scaling=suffix,
    )


def anchor_problem(criteria: Criteria, primary: int) -> Problem:
    """Minimise one objective alone."""
    copy = _Copy(criteria, None)
    return copy.problem(copy.objectives[primary])


def epsilon_problem(criteria: Criteria, frame: Frame, primary: int) -> Problem:
    """Minimise one objective, with limits on the others (Haimes, 1971). The last rows are the normalised objectives."""
    copy = _Copy(criteria, frame)
    return copy.problem(copy.augmented(copy.objectives[primary]), copy.objectives)


def ray_problem(criteria: Criteria, frame: Frame) -> Problem:
    """Go down a ray as far as the model allows (Pascoletti and Serafini, 1984).

    The last variable is the step, and the limits on the last rows are a point of the ray. Any limits can be met.
    """
    copy = _Copy(criteria, frame)
    step = copy.build.input()
    copy.inputs.append(step)
    return copy.problem(copy.augmented(step), [copy.build.apply(Op.SUB, node, step) for node in copy.objectives])


def with_limits(problem: Problem, limits: np.ndarray, start: np.ndarray) -> Problem:
    """The problem with these upper bounds on its last rows. It shares the tape, and so the derivatives."""
    return dataclasses.replace(problem, row_upper=np.append(problem.row_upper[: -len(limits)], limits), start=start)
