"""Scale a problem whose variables, rows or objective are far from 1, and map its points back.

The factors are powers of two, so nothing is rounded. A problem of ordinary sizes is left as it is.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.presolve.identities import without_identities
from pyomo_acp.problem.calls import Call
from pyomo_acp.problem.dynamics import Dynamics, Path
from pyomo_acp.problem.feasibility import ORDINARY, Scaling, Tolerances
from pyomo_acp.problem.problem import Candidate, Multipliers, Problem
from pyomo_acp.runtime.jit import helper, small_kernel

_SMALL, _LARGE = 1e-3, 1e5  # a variable between these needs no scaling
_TINY = 1e-4  # for one whose bounds do not say that it is small
_TINY_WHEN_KEPT = 1e-6  # new factors need new derivatives, so old ones get some leeway
_MOST_ROUNDS = 6
_LARGEST_POWER = 200


class _Sizes(NamedTuple):
    """Orders of magnitude for every node, as in a dimensional analysis. NaN is unknown."""

    first_operation: int
    op: np.ndarray
    left: np.ndarray
    right: np.ndarray
    signs: np.ndarray  # of the constants
    known: np.ndarray  # of a sum, that of its known terms
    least: np.ndarray  # of the sizes at which the node balances another term
    most: np.ndarray


@helper
def _exponent(sizes: _Sizes, node: int) -> float:
    """Of a power with a constant exponent, or NaN."""
    op, right = sizes.op[node], sizes.right[node]
    if op == Op.POW and sizes.op[right] == Op.CONSTANT:
        return sizes.signs[right] * sizes.known[right]
    return 2.0 if op == Op.SQUARE else 0.5 if op == Op.SQRT else 1.0 if op == Op.NEG or op == Op.ABS else math.nan


@helper
def _larger(a: float, b: float) -> float:
    return a if a > b or b != b else b


@helper
def _suggest(sizes: _Sizes, node: int, least: float, most: float) -> None:
    if least > 0.0 and most > 0.0:
        sizes.least[node] = -_larger(-sizes.least[node], -min(least, most))
        sizes.most[node] = _larger(sizes.most[node], max(least, most))


@small_kernel
def _estimate(sizes: _Sizes) -> None:
    """Sizes go up the tape from the known inputs, and what would balance them comes down to the others."""
    known = sizes.known
    for node in range(sizes.first_operation, len(known)):
        op, a, b, exponent = sizes.op[node], known[sizes.left[node]], known[sizes.right[node]], _exponent(sizes, node)
        if op == Op.ADD or op == Op.SUB or op == Op.MIN or op == Op.MAX:
            known[node] = _larger(a, b)
        elif op == Op.MUL or op == Op.DIV:
            known[node] = a * b if op == Op.MUL else a / b
        else:
            known[node] = b if op == Op.GUARD else a**exponent if exponent == exponent else 1.0
    for node in range(len(known) - 1, sizes.first_operation - 1, -1):
        op, left, right, exponent = sizes.op[node], sizes.left[node], sizes.right[node], _exponent(sizes, node)
        a, b, least, most = known[left], known[right], sizes.least[node], sizes.most[node]
        if op == Op.ADD or op == Op.SUB or op == Op.MIN or op == Op.MAX:
            _suggest(sizes, left, _larger(least, b), _larger(most, b))
            _suggest(sizes, right, _larger(least, a), _larger(most, a))
        elif op == Op.MUL:
            _suggest(sizes, left, least / b, most / b)
            _suggest(sizes, right, least / a, most / a)
        elif op == Op.DIV:
            _suggest(sizes, left, least * b, most * b)
            _suggest(sizes, right, a / least, a / most)
        elif op == Op.GUARD:
            _suggest(sizes, right, least, most)
        elif exponent == exponent:
            _suggest(sizes, left, least ** (1.0 / exponent), most ** (1.0 / exponent))
        elif op >= Op.EXP:  # a function's argument has no dimension
            _suggest(sizes, left, 1.0, 1.0)


def _finite_size(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The larger of the finite bounds, or 0."""
    return np.maximum(*(np.where(np.isinf(bound), 0.0, np.abs(bound)) for bound in (lower, upper)))


def _analyse(problem: Problem, variables: np.ndarray) -> _Sizes:
    tape = problem.tape
    signs, known, least, most = np.full((4, len(tape)), math.nan)
    known[: tape.first_operation] = np.concatenate([variables, np.abs(tape.constants)])
    signs[tape.n_inputs : tape.first_operation] = np.sign(tape.constants)
    bounds = _finite_size(problem.row_lower, problem.row_upper)
    least[tape.outputs[1:]] = most[tape.outputs[1:]] = np.where(bounds > 0, bounds, math.nan)
    sizes = _Sizes(tape.first_operation, tape.op, tape.left, tape.right, signs, known, least, most)
    _estimate(sizes)
    return sizes


def _variable_sizes(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The size of each variable, and whether it is sure enough and far enough from 1 to be scaled.

    Where the bounds do not say, it is the size at which the variable's terms balance the others.
    """
    n = problem.n_variables
    farthest = np.maximum(-problem.lower, problem.upper)
    nearest = np.maximum(np.maximum(problem.lower, -problem.upper), 0.0)
    start = np.where(problem.start != 0, np.abs(problem.start), math.nan)
    is_bounded = farthest <= _LARGE
    sizes = np.where(is_bounded, farthest, np.where(nearest > _LARGE, nearest, math.nan))
    is_kept = problem.integer.copy()
    for partition in problem.partitions:
        is_kept[partition] = True
    sizes[is_kept & np.isnan(sizes)] = 1.0
    for _ in range(_MOST_ROUNDS if np.isnan(sizes).any() else 0):
        found = _analyse(problem, sizes)
        # Of all that is suggested, the nearest to 1.
        suggested = np.clip(1.0, found.least[:n], found.most[:n])
        suggested = np.where(suggested < 1, np.fmax(suggested, np.fmax(start, nearest)), suggested)
        is_new = np.isnan(sizes) & np.isfinite(found.least[:n]) & np.isfinite(suggested)
        if not is_new.any():
            break
        sizes[is_new] = np.minimum(suggested, farthest)[is_new]
    sizes = np.where(np.isnan(sizes), np.fmax(start, 1.0), sizes)
    sizes[problem.is_result & (sizes >= _TINY)] = 1.0
    is_extreme = (sizes > _LARGE) | (sizes < np.where(is_bounded, _SMALL, _TINY))
    return sizes, is_extreme & (sizes > 0) & ~is_kept


def _factors(sizes: np.ndarray, is_scaled: np.ndarray) -> np.ndarray:
    powers = np.round(np.log2(np.where(is_scaled, sizes, 1.0)))
    return 2.0 ** -np.clip(powers, -_LARGEST_POWER, _LARGEST_POWER)


def _steady(tape: Tape, factors: np.ndarray, sizes: np.ndarray, may_keep: bool) -> np.ndarray:
    """The variables' factors: those of the model's last solve, if they may be kept and will still do."""
    last = tape.cache.get("factors", lambda: [factors])
    scaled = (sizes * last[0])[last[0] != factors]
    if not (may_keep and ((scaled > _TINY_WHEN_KEPT) & (scaled < _LARGE)).all()):
        last[0] = factors
    return last[0]


def _choose(problem: Problem, may_keep: bool) -> tuple[Scaling, np.ndarray]:
    """The factors, and those that would suit the results of calls, which must stay as the calls give them.

    Rows and the objective are only ever scaled up: the solvers cope with large ones, whose sizes are less sure.
    """
    sizes, is_scaled = _variable_sizes(problem)
    outputs = _analyse(problem, sizes).known[problem.tape.outputs]
    outputs[1:] = np.fmax(outputs[1:], _finite_size(problem.row_lower, problem.row_upper))
    is_judged = np.append(problem.has_objective, np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper))
    factors = _factors(outputs, is_judged & (outputs > 0) & (outputs < ORDINARY))
    variables, results = (_factors(sizes, is_scaled & which) for which in (~problem.is_result, problem.is_result))
    return Scaling(float(factors[0]), _steady(problem.tape, variables, sizes, may_keep), factors[1:]), results


def _scaled_tape(tape: Tape, factors: Scaling) -> Tape:
    """The scaled tape, which is built again only if the factors have changed since the model's last solve."""
    version = factors.objective, factors.variables.tobytes(), factors.rows.tobytes()
    scaled = tape.cache.get("scaled", lambda: _build_scaled(tape.lifted(), factors).bound(tape.varying), version)
    return scaled.with_varying(tape.varying)


def _build_scaled(tape: Tape, factors: Scaling) -> Tape:
    build = TapeBuilder()
    inputs = [build.input() for _ in range(tape.n_inputs)]
    units = map(build.constant, (1 / factors.variables).tolist())
    variables = [build.apply(Op.MUL, *pair) for pair in zip(units, inputs, strict=False)]
    variables += inputs[len(variables) :]
    weights = map(build.constant, [factors.objective, *factors.rows.tolist()])
    outputs = [build.apply(Op.MUL, *pair) for pair in zip(weights, build.call(tape, variables), strict=True)]
    return build.finish(inputs, outputs)


def _with_scaled_paths(call: Call) -> Call:
    """A simulation whose limits on traces are measured in their own units."""
    dynamics = call.source
    if not isinstance(dynamics, Dynamics) or all(path.unit == 1 for path in dynamics.paths):
        return call
    tape, factors = dynamics.tape, np.ones(len(dynamics.tape.outputs))
    factors[dynamics.n_unknowns : dynamics.first_quantity] = [1 / path.unit for path in dynamics.paths]
    tape = _scaled_tape(tape, Scaling(float(factors[0]), np.ones(tape.n_inputs), factors[1:]))
    paths = [path if path.unit == 1 else Path(path.name) for path in dynamics.paths]
    return call._replace(source=dataclasses.replace(dynamics, tape=tape, paths=paths))


class Scaled(NamedTuple):
    """``problem`` is the original one with its values multiplied by ``factors``."""

    problem: Problem
    factors: Scaling

    def presolved_point(self, point: np.ndarray) -> np.ndarray:
        return point * self.factors.variables

    def presolved_multipliers(self, multipliers: Multipliers) -> Multipliers:
        objective, variables, rows = self.factors
        return Multipliers(multipliers.rows * objective / rows, multipliers.variables * objective / variables)

    def original_point(self, point: np.ndarray) -> np.ndarray:
        return point / self.factors.variables

    def candidate(self, point: np.ndarray, outputs: np.ndarray) -> Candidate:
        """Judge a point of the original problem, given that problem's outputs there."""
        factors = np.append(self.factors.objective, self.factors.rows)
        return self.problem.candidate(self.presolved_point(point), outputs * factors)

    def original(self, candidate: Candidate) -> Candidate:
        """The candidate in the units of the original problem."""
        objective, variables, rows = self.factors
        multipliers, estimate = candidate.multipliers, candidate.estimate
        if multipliers is not None:
            multipliers = Multipliers(
                multipliers.rows * rows / objective, multipliers.variables * variables / objective
            )
        if estimate is not None:
            estimate = estimate._replace(
                objective_error=estimate.objective_error / objective,
                row_errors=estimate.row_errors / rows,
                variable_errors=estimate.variable_errors / variables,
            )
        return dataclasses.replace(
            candidate,
            point=self.original_point(candidate.point),
            objective=candidate.objective / objective,
            levels=candidate.levels / rows,
            excess=candidate.excess / rows,
            units=candidate.units / rows,
            multipliers=multipliers,
            estimate=estimate,
        )


def scale(problem: Problem, feas_tol: float, may_keep: bool = False) -> Scaled:
    """The problem near unit size, with each row judged against its own size, and identities set free.

    With ``may_keep``, the result may depend on how the model's last solve was scaled.
    """
    problem = without_identities(problem)
    factors, result_factors = _choose(problem, may_keep)
    objective, variables, rows = factors
    suffix = problem.scaling
    if suffix is not None:
        suffix = Scaling(suffix.objective / objective, suffix.variables / variables, suffix.rows / rows)
    scaled = dataclasses.replace(
        problem,
        tape=problem.tape if factors.is_neutral else _scaled_tape(problem.tape, factors),
        lower=problem.lower * variables,
        upper=problem.upper * variables,
        start=problem.start * variables,
        row_lower=problem.row_lower * rows,
        row_upper=problem.row_upper * rows,
        scaling=suffix,
        calls=tuple(map(_with_scaled_paths, problem.calls)),
        tolerances=Tolerances(feas_tol, factors),
        result_factors=result_factors,
    )
    return Scaled(scaled, factors)
