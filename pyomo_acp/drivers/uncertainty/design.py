"""The problem in the decisions alone. Its statistics are one call, so any solver can search it."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from pyomo_acp.drivers.uncertainty.model_runs import ModelRuns
from pyomo_acp.drivers.uncertainty.statistics import estimate, estimate_requirement
from pyomo_acp.drivers.uncertainty.terms import Terms
from pyomo_acp.errors import ModelError
from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.problem.calls import Call
from pyomo_acp.problem.feasibility import ORDINARY
from pyomo_acp.problem.problem import Problem
from pyomo_acp.problem.uncertainty import Uncertainty
from pyomo_acp.runtime.black_box import Answer, Opaque
from pyomo_acp.runtime.budget import Budget

# From a point of the full problem to the outputs of some runs, and their weights if they are not equal.
Estimator = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]

_LEAST_SUCCESS = 0.5  # the share of the runs that must succeed, or the design is undefined


class Design:
    """Builds the deterministic problem. Its variables are the decisions, then the statistics, objective first."""

    def __init__(self, problem: Problem, uncertainty: Uncertainty, terms: Terms, outcomes: ModelRuns) -> None:
        self._full, self._uncertainty, self.n_terms = problem, uncertainty, terms.n_terms
        self._certain = terms.certain
        self.decisions = np.flatnonzero(uncertainty.is_decision)
        self.inputs_of = self._inputs_of(outcomes)
        self.is_input = np.isin(np.arange(problem.n_variables), np.concatenate(self.inputs_of))
        self.arguments = np.flatnonzero(self.is_input[self.decisions])  # the decisions that the statistics depend on
        self._problem = self._without_call(terms, outcomes)

    def _inputs_of(self, outcomes: ModelRuns) -> list[np.ndarray]:
        """For each output of a run, the decisions and parameters that it depends on."""
        reduction, first = outcomes.reduction, 1 + self._full.n_rows
        tape, kept, is_state = reduction.tape, reduction.kept, self._uncertainty.is_state
        rows = [self._uncertainty.defining_rows, *(call.arguments for call in self._full.calls)]
        behind_states = tape.sources(tape.outputs[1 + np.concatenate(rows)])
        inputs_of = []
        for node in tape.outputs[first : first + outcomes.n_outputs]:
            sources = tape.sources(np.array([node]))
            if (sources >= len(kept)).any() or is_state[kept[sources]].any():
                sources = np.union1d(sources, behind_states)
            columns = kept[sources[sources < len(kept)]]
            inputs_of.append(columns[~is_state[columns]])
        return inputs_of

    def _without_call(self, terms: Terms, outcomes: ModelRuns) -> Problem:
        full, uncertainty, build = self._full, self._uncertainty, TapeBuilder()
        decisions = [build.input() for _ in self.decisions]
        results = [build.input() for _ in range(1 + len(uncertainty.requirements))]
        nodes = [build.constant(level) for level in np.where(uncertainty.is_parameter, full.start, math.nan).tolist()]
        for column, node in zip(self.decisions.tolist(), decisions, strict=True):
            nodes[column] = node
        objective = results[0]
        if uncertainty.objective.name not in ("variance", "std"):
            objective = build.apply(Op.ADD, objective, build.call(terms.certain, nodes)[0])
        if outcomes.is_explicit:
            kept = [nodes[j] for j in outcomes.reduction.kept]
            nodes = build.call(outcomes.reduction.tape, kept)[-full.n_variables :]
        rows = np.array(build.call(full.tape, nodes))[1 + uncertainty.certain_rows].tolist()
        if build.undefined in rows:
            raise ModelError(
                "A constraint that Suffix 'statistic' marks as 'nominal' depends on a black box, a simulation or an "
                "implicit equation. Mark it as 'mean', or write it without the states."
            )
        ends = []
        for each, result in zip(uncertainty.requirements, results[1:], strict=True):
            # A chance is an excess that must be at most 0. Shifted, the row still shows that it limits a trace.
            is_chance = each.statistic.name == "chance"
            shift = each.unit * ORDINARY if is_chance and each.unit < 1 else 0.0
            rows.append(build.apply(Op.ADD, result, build.constant(shift)))
            ends.append((-math.inf, shift) if is_chance else (each.lower, each.upper))
        rows += [decisions[k] for k in self.arguments]
        lower, upper = np.array([*ends, *[(-math.inf, math.inf)] * len(self.arguments)]).reshape(-1, 2).T

        def padded(values: np.ndarray, fill: float) -> np.ndarray:
            return np.append(values[self.decisions], np.full(len(results), fill, dtype=values.dtype))

        minimised = build.apply(Op.MUL, build.constant(uncertainty.sign), objective)
        return Problem(
            tape=build.finish([*decisions, *results], [minimised, *rows]),
            lower=padded(full.lower, -math.inf),
            upper=padded(full.upper, math.inf),
            integer=padded(full.integer, False),
            row_lower=np.append(full.row_lower[uncertainty.certain_rows], lower),
            row_upper=np.append(full.row_upper[uncertainty.certain_rows], upper),
            start=padded(full.start, math.nan),
            series=padded(full.series, 0),
            decisions=padded(np.zeros(full.n_variables, dtype=bool), False),
        )

    def full_point(self, point: np.ndarray) -> np.ndarray:
        """The point of the full problem for these decisions, with the parameters at their nominal values."""
        full = np.nan_to_num(self._full.start)
        full[self.decisions] = point[: len(self.decisions)]
        return full

    def certain_part(self, point: np.ndarray) -> float:
        """The part of the objective that depends on nothing uncertain."""
        return float(Evaluator(self._certain, Budget())(self.full_point(point))[0])

    def statistics(self, outputs: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Estimate each statistic. A failed run counts as the worst of the others, so that failing never pays."""
        uncertainty, is_good = self._uncertainty, np.isfinite(outputs).all(axis=1)
        if is_good.mean() < _LEAST_SUCCESS:
            return np.full(1 + len(uncertainty.requirements), math.nan)
        totals = outputs[:, : self.n_terms].sum(axis=1)
        totals[~is_good] = uncertainty.sign * (uncertainty.sign * totals[is_good]).max()
        found = [estimate(uncertainty.objective, totals, weights, is_upper=uncertainty.sign > 0)]
        for requirement, values in zip(uncertainty.requirements, outputs[:, self.n_terms :].T, strict=True):
            worst = values[is_good].max() if requirement.upper < math.inf else values[is_good].min()
            found.append(estimate_requirement(requirement, np.where(is_good, values, worst), weights))
        return np.array(found)

    def problem(
        self,
        estimator: Estimator,
        offsets: np.ndarray,
        start: np.ndarray | None = None,
        box: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Problem:
        """The problem whose statistics are the estimator's plus ``offsets``. ``box`` narrows the arguments' bounds."""
        problem, count = self._problem, len(self.decisions)

        def evaluate(arguments: np.ndarray, seed: int) -> Answer:
            point = np.zeros(count)
            point[self.arguments] = arguments
            return Answer(self.statistics(*estimator(self.full_point(point))) + offsets)

        lower, upper = problem.lower.copy(), problem.upper.copy()
        if box is not None:
            lower[self.arguments], upper[self.arguments] = box
        rows = np.arange(problem.n_rows - len(self.arguments), problem.n_rows)
        call = Call(Opaque("the statistics", len(offsets), evaluate), rows, count + np.arange(len(offsets)))
        return dataclasses.replace(
            problem, lower=lower, upper=upper, start=problem.start if start is None else start, calls=(call,)
        )
