"""A primal-dual interior-point method with a filter line search, after Wächter and Biegler (2006).

It solves the many small local problems of a search, where Ipopt's overhead per iteration would be most
of the cost. Every row is elastic: c(x) - slack - excess + shortfall = 0, with a penalty on the last two.
So dependent rows need no special care, and an infeasible problem ends at a least violation.

The unknowns ``w`` are x, then the slacks, the excesses and the shortfalls. Nothing is rescaled. Instead
each variable, each row and the objective have a unit, which follows the iterates.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_acp.expression.evaluator import Program, execute
from pyomo_acp.runtime.jit import helper, kernel, routine, signed
from pyomo_acp.subsolvers.nlp.ldl import System, factorise, solve

CONVERGED, INFEASIBLE, GAVE_UP = range(3)
VALUE_RUNS, DERIVATIVE_RUNS, MULTIPLICATIONS, MOST_RUNS = range(4)  # places in ``counts``

_LEAST_REGULARISATION = 1e-9  # on both diagonals, so that no pivoting is needed
_DAMPING = 1e-4  # keeps a variable with one bound from drifting away from it
_ACCURACY = 1e-9  # of the objective, which sets the last mu
_MOST_PENALTY_RISES = 5  # before the problem counts as infeasible
_ROUNDING = 3e-14  # of a row's size; a smaller violation does not count
_FIRST_SHIFT = 1e-3  # of the Hessian, in the inertia correction
_SHIFT_GROWTH = 8.0  # while the inertia is wrong
_LARGEST_SHIFT = 1e15
_LONGEST_STEP = 1e3  # in units of a variable
_MOST_BACKTRACKS = 20
_NEARLY_FEASIBLE = 1e-4  # theta_min: below it, the Armijo condition may take over
_ARMIJO = 1e-6  # eta_phi
_FILTER_MARGIN = 1e-5  # gamma_theta
_MOST_GROWTH = 1e2  # of the infeasibility, for one mu: theta_max
_BARRIER_ERROR = 10.0  # kappa_epsilon: the error, in mu, at which a barrier problem is solved
_MU_FACTOR = 0.2  # kappa_mu
_LEAST_TAU = 0.99  # in the fraction-to-the-boundary rule
_PENALTY_GROWTH = 30.0
_LEAST_RELIEF = 0.7  # a higher penalty must cut the violation to this share
_MOST_RESTARTS = 3  # after a failed line search, which stand in for a restoration phase
_DIVERGED = 1e20


class Functions(NamedTuple):
    """The NLP. ``derivatives`` maps x and the weights to the gradient, the Jacobian and the Hessian, end to end."""

    values: Program
    derivatives: Program
    entry_rows: np.ndarray  # of each Jacobian entry its row, of each Hessian entry its first variable
    entry_columns: np.ndarray
    entry_places: np.ndarray  # in the system's values
    n_jacobian: int


class Iterate(NamedTuple):
    """The primal and dual unknowns of a solve, their bounds, and its work space."""

    w: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    z_lower: np.ndarray
    z_upper: np.ndarray
    gradient: np.ndarray  # of the objective, and the penalties
    slope: np.ndarray  # of the barrier Lagrangian
    curvature: np.ndarray
    step: np.ndarray
    trial: np.ndarray
    y: np.ndarray
    residual: np.ndarray
    unit: np.ndarray  # of the variables, then of the rows
    size: np.ndarray  # likewise: what is known of them. 1, or less for a trace
    right_side: np.ndarray
    solution: np.ndarray
    entries: np.ndarray
    filter: np.ndarray  # pairs of merit and infeasibility, after the unit of one and the limit of the other
    counts: np.ndarray


@helper
def _dimensions(it: Iterate) -> tuple[int, int]:
    return len(it.w) - 3 * len(it.y), len(it.y)


@helper
def _runs_left(it: Iterate) -> float:
    return it.counts[MOST_RUNS] - it.counts[VALUE_RUNS] - it.counts[DERIVATIVE_RUNS]


@helper
def _is_dropped(it: Iterate, slack: int) -> bool:
    return it.lower[slack] == -math.inf and it.upper[slack] == math.inf


@routine
def _measure(values: Program, it: Iterate, w: np.ndarray, mu: float) -> tuple[float, float, float]:
    """The barrier objective, the summed residual in units, and the largest violation at ``w``."""
    n, m = _dimensions(it)
    for j in range(n):
        values.nodes[j] = w[j]
    execute(values)
    it.counts[VALUE_RUNS] += 1
    merit = values.nodes[values.outputs[0]]
    infeasibility = violation = 0.0
    for i in range(m):
        level, slack = values.nodes[values.outputs[i + 1]], n + i
        it.residual[i] = 0.0 if _is_dropped(it, slack) else level - w[slack] - w[slack + m] + w[slack + 2 * m]
        infeasibility += abs(it.residual[i]) / it.unit[slack]
        rounding = _ROUNDING * max(it.unit[slack], abs(level))
        excess = max(it.lower[slack] - level, level - it.upper[slack])
        violation = max(violation, (excess - rounding) / it.size[slack])
        merit += it.gradient[slack + m] * (w[slack + m] + w[slack + 2 * m])
    product = 1.0  # one logarithm serves many distances
    for k in range(len(w)):
        if it.lower[k] < it.upper[k]:
            below, above = w[k] - it.lower[k], it.upper[k] - w[k]
            product *= (below if below < math.inf else 1.0) * (above if above < math.inf else 1.0)
            if k < n and (below < math.inf) != (above < math.inf):
                merit += _DAMPING * mu * min(below, above) / it.unit[k]
            if not 1e-150 < product < 1e150:
                merit, product = merit - mu * math.log(product), 1.0
    return merit - mu * math.log(product), infeasibility, violation


@routine
def _differentiate(functions: Functions, it: Iterate) -> None:
    program = functions.derivatives
    n, m = _dimensions(it)
    for j in range(n):
        program.nodes[j] = it.w[j]
    program.nodes[n] = 1.0
    for i in range(m):
        program.nodes[n + 1 + i] = it.y[i]
    execute(program)
    it.counts[DERIVATIVE_RUNS] += 1
    for k in range(n + len(it.entries)):
        value = program.nodes[program.outputs[k]]
        column = k if k < n else signed(functions.entry_columns[k - n])
        if not abs(value) < 1e100 or it.lower[column] == it.upper[column]:
            value = 0.0
        if k < n:
            it.gradient[k] = value
            continue
        row = signed(functions.entry_rows[k - n])
        unused = _is_dropped(it, n + row) if k - n < functions.n_jacobian else it.lower[row] == it.upper[row]
        it.entries[k - n] = 0.0 if unused else value


@routine
def _choose_units(functions: Functions, it: Iterate) -> float:
    """Set each row's unit to its largest change over one unit of a variable. Returns the objective's."""
    n, _ = _dimensions(it)
    objective_unit = 0.0
    for j in range(n):
        it.unit[j] = max(min(it.upper[j] - it.lower[j], max(abs(it.w[j]), it.size[j])), 1e-12 * it.size[j])
        objective_unit = max(objective_unit, abs(it.gradient[j]) * min(it.unit[j], _reach(it, j)))
    for k in range(n, len(it.unit)):
        it.unit[k] = 0.0
    for k in range(functions.n_jacobian):
        slack, j = n + signed(functions.entry_rows[k]), signed(functions.entry_columns[k])
        it.unit[slack] = max(it.unit[slack], abs(it.entries[k]) * min(it.unit[j], _reach(it, j)))
    for k in range(n, len(it.unit)):
        it.unit[k] = max(it.unit[k], 1e-6 * it.size[k]) if it.unit[k] > 0.0 else 1.0
    return objective_unit


@helper
def _reach(it: Iterate, j: int) -> float:
    """How far a slope can be trusted: roots and logarithms are steep only very near their bound."""
    return 1e4 * min(it.w[j] - it.lower[j], it.upper[j] - it.w[j])


@helper
def _push_inside(it: Iterate, k: int, margin: float) -> None:
    margin = min(margin, 0.25 * (it.upper[k] - it.lower[k]))
    it.w[k] = min(max(it.w[k], it.lower[k] + margin), it.upper[k] - margin)


@routine
def _centre(it: Iterate, mu: float, absorb: np.bool_) -> None:
    """Put the multipliers on the central path. With ``absorb``, elastic parts take up the residuals."""
    n, m = _dimensions(it)
    for i in range(m):
        slack, excess, shortfall = n + i, n + m + i, n + 2 * m + i
        gap = it.residual[i] + it.w[excess] - it.w[shortfall] if absorb else 0.0
        least = mu / it.gradient[excess]
        it.w[excess] = min(max(gap, 0.0) + least, it.upper[excess])
        it.w[shortfall] = min(max(-gap, 0.0) + least, it.upper[shortfall])
        if absorb and it.lower[slack] < it.upper[slack]:  # what is left moves the slack away from its bound
            it.w[slack] += gap - it.w[excess] + it.w[shortfall]
        it.y[i] = 0.0
    for k in range(len(it.w)):
        is_free = it.lower[k] < it.upper[k]
        it.z_lower[k] = mu / (it.w[k] - it.lower[k]) if is_free else 0.0
        it.z_upper[k] = mu / (it.upper[k] - it.w[k]) if is_free else 0.0


@routine
def _linearise(functions: Functions, it: Iterate, mu: float) -> float:
    """Fill in slopes and curvatures. Returns the error in the optimality conditions, in objective terms."""
    n, m = _dimensions(it)
    for j in range(n):
        it.slope[j] = it.gradient[j]
    for k in range(functions.n_jacobian):
        it.slope[functions.entry_columns[k]] += it.entries[k] * it.y[functions.entry_rows[k]]
    for i in range(m):
        penalty = it.gradient[n + m + i]
        it.slope[n + i], it.slope[n + m + i], it.slope[n + 2 * m + i] = (-it.y[i], penalty - it.y[i], penalty + it.y[i])
    error = 0.0
    for k in range(len(it.w)):
        if it.lower[k] == it.upper[k]:
            it.slope[k] = it.curvature[k] = 0.0
            continue
        below, above = 1.0 / (it.w[k] - it.lower[k]), 1.0 / (it.upper[k] - it.w[k])
        z_lower, z_upper = it.z_lower[k], it.z_upper[k]
        if k < n and (below > 0.0) != (above > 0.0):
            it.slope[k] += _DAMPING * mu / it.unit[k] * (1.0 if below > 0.0 else -1.0)
        if k < n + m:
            error = max(error, (abs(it.slope[k] - z_lower + z_upper) - 0.5 * (z_lower + z_upper)) * it.unit[k])
        error = max(error, max(z_lower / below if below else 0.0, z_upper / above if above else 0.0))
        it.slope[k] += mu * (above - below)
        it.curvature[k] = z_lower * below + z_upper * above
    return error


@helper
def _newton_step(functions: Functions, it: Iterate, system: System, objective_unit: float, last_shift: float) -> float:
    """Solve the KKT system, with inertia correction. Returns the Hessian's shift, or NaN if none would do."""
    n, m = _dimensions(it)
    for j in range(n):
        it.right_side[j] = -it.slope[j]
    for k in range(len(it.entries)):
        column = functions.entry_columns[k]
        if k >= functions.n_jacobian and functions.entry_rows[k] == column:
            it.curvature[column] += it.entries[k]
        else:
            system.values[functions.entry_places[k]] = it.entries[k]
    for i in range(m):
        compliance = _LEAST_REGULARISATION * it.unit[n + i] ** 2 / objective_unit
        target = -it.residual[i]
        for k in range(n + i, len(it.w), m):
            it.curvature[k] = 1.0 / it.curvature[k] if it.curvature[k] > 0.0 else 0.0
            compliance += it.curvature[k]
            target += it.slope[k] * it.curvature[k] * (1.0 if k >= n + 2 * m else -1.0)
        system.diagonal[n + i], it.right_side[n + i] = -compliance, target
    shift = 0.0
    while True:
        for j in range(n):
            system.diagonal[j] = it.curvature[j] + (shift + _LEAST_REGULARISATION) * objective_unit / it.unit[j] ** 2
        is_convex, effort = factorise(system, m)
        it.counts[MULTIPLICATIONS] += effort
        if is_convex:
            break
        shift = _SHIFT_GROWTH * shift if shift else max(last_shift / 3.0, 1e-8) if last_shift else _FIRST_SHIFT
        if shift > _LARGEST_SHIFT:
            return math.nan
    solve(system, it.right_side, it.solution)
    for j in range(n):
        it.step[j] = it.solution[j]
    for i in range(m):
        for k in range(n + i, len(it.w), m):
            it.step[k] = -(it.slope[k] + it.solution[n + i] * (1.0 if k >= n + 2 * m else -1.0)) * it.curvature[k]
    return shift


@helper
def _line_search(
    values: Program, it: Iterate, mu: float, merit: float, infeasibility: float, entries: int, tau: float
) -> tuple[float, float, float, float, int]:
    """Take the step. Returns its length (0 on failure), the new measures and the filter's new size."""
    n, m = _dimensions(it)
    longest = descent = 0.0
    for k in range(len(it.w)):
        if it.step[k] != 0.0:
            room = it.w[k] - it.lower[k] if it.step[k] < 0.0 else it.upper[k] - it.w[k]
            longest = max(longest, abs(it.step[k]) / (tau * room))
            descent += it.slope[k] * it.step[k]
            if k < n:
                longest = max(longest, abs(it.step[k]) / (_LONGEST_STEP * it.unit[k]))
    for i in range(m):
        descent += it.y[i] * it.residual[i]
    length = 1.0 / max(longest, 1.0)
    rounding = 1e-14 * abs(merit)
    for _ in range(_MOST_BACKTRACKS):
        if _runs_left(it) <= 0:
            break
        for k in range(len(it.w)):
            it.trial[k] = it.w[k] + length * it.step[k]
        new_merit, new_infeasibility, violation = _measure(values, it, it.trial, mu)
        wants_descent = infeasibility < _NEARLY_FEASIBLE and -length * descent > 1e2 * infeasibility * it.filter[0, 0]
        if wants_descent:
            accepted = new_merit <= merit + _ARMIJO * length * descent + rounding
        else:
            accepted = new_infeasibility <= (1.0 - _FILTER_MARGIN) * infeasibility or new_merit <= merit + rounding
        accepted = accepted and abs(new_merit) < math.inf and new_infeasibility < it.filter[0, 1]
        for k in range(1, entries):
            accepted = accepted and (new_merit < it.filter[k, 0] or new_infeasibility < it.filter[k, 1])
        if accepted:
            if not wants_descent and entries < len(it.filter):
                it.filter[entries, 0], it.filter[entries, 1] = merit + rounding, max(infeasibility, 1e-12)
                entries += 1
            return length, new_merit, new_infeasibility, violation, entries
        length *= 0.5
    return 0.0, merit, infeasibility, math.inf, entries


@helper
def _advance(it: Iterate, mu: float, length: float, tau: float) -> None:
    """Move to the trial point, and the multipliers as far as they can follow."""
    m = len(it.y)
    for i in range(m):
        it.y[i] += length * it.solution[len(it.solution) - m + i]
    longest = 1.0
    for k in range(len(it.w)):
        # The slopes and curvatures are used up, so they now hold the multipliers' steps.
        it.slope[k] = it.curvature[k] = 0.0
        if it.z_lower[k] > 0.0:
            it.slope[k] = (mu - it.z_lower[k] * it.step[k]) / (it.w[k] - it.lower[k]) - it.z_lower[k]
            longest = max(longest, -it.slope[k] / (tau * it.z_lower[k]))
        if it.z_upper[k] > 0.0:
            it.curvature[k] = (mu + it.z_upper[k] * it.step[k]) / (it.upper[k] - it.w[k]) - it.z_upper[k]
            longest = max(longest, -it.curvature[k] / (tau * it.z_upper[k]))
    dual_length = 1.0 / longest
    for k in range(len(it.w)):
        it.w[k] = it.trial[k]
        it.z_lower[k] += dual_length * it.slope[k]
        it.z_upper[k] += dual_length * it.curvature[k]


@helper
def _raise_penalties(it: Iterate, penalty: float) -> None:
    n, m = _dimensions(it)
    for i in range(m):
        rise = max(penalty / it.unit[n + i] - it.gradient[n + m + i], 0.0)
        for k in range(n + m + i, len(it.w), m):
            it.gradient[k] += rise
            it.z_lower[k] += rise if it.upper[k] > 0.0 else 0.0


@helper
def _elastic_violation(it: Iterate, mu: float) -> float:
    """The violation, in units, of the rows whose penalty is too low to make them hold."""
    n, m = _dimensions(it)
    total = 0.0
    for i in range(m):
        elastic = it.w[n + m + i] + it.w[n + 2 * m + i]
        if elastic * it.gradient[n + m + i] > 100.0 * mu:
            total += elastic / it.unit[n + i]
    return total


@helper
def _reset_filter(it: Iterate, objective_unit: float, infeasibility: float) -> int:
    it.filter[0, 0], it.filter[0, 1] = objective_unit, _MOST_GROWTH * max(infeasibility, 1.0)
    return 1  # its size


@kernel
def minimise(
    functions: Functions, it: Iterate, system: System, mu: float, penalty: float, margin: float, tolerance: float
) -> int:
    """Solve from x in ``it.w``, and return the status. ``mu``, ``penalty`` and ``margin`` are in units."""
    n, m = _dimensions(it)
    for j in range(n):
        _push_inside(it, j, margin * min(it.upper[j] - it.lower[j], max(abs(it.w[j]), it.size[j])))
    _differentiate(functions, it)
    objective_unit = _choose_units(functions, it)
    _measure(functions.values, it, it.w, 0.0)
    nodes, outputs = functions.values.nodes, functions.values.outputs
    objective_unit = max(objective_unit, 1e-6 * abs(nodes[outputs[0]])) if objective_unit > 0.0 else 1.0
    smallest_objective = 1e-2 * min(objective_unit, 1.0)
    for i in range(m):
        it.w[n + i] = nodes[outputs[i + 1]]
        _push_inside(it, n + i, margin * it.unit[n + i])
    mu *= objective_unit
    _raise_penalties(it, penalty * objective_unit)
    _centre(it, mu, np.bool_(False))

    shift = 0.0
    rises = failures = settled = entries = 0
    merit = infeasibility = violation = last_elastic = math.inf
    while _runs_left(it) > 2:
        if entries == 0:
            merit, infeasibility, violation = _measure(functions.values, it, it.w, mu)
            if not abs(merit) + infeasibility < math.inf:
                return GAVE_UP
            entries = _reset_filter(it, objective_unit, infeasibility)
        error = max(_linearise(functions, it, mu), infeasibility * objective_unit / (1.0 + m))
        has_outgrown = False
        for j in range(n):
            has_outgrown = has_outgrown or abs(it.w[j]) > 100.0 * it.unit[j] > 99.0 * it.size[j]
            if abs(it.w[j]) > _DIVERGED:
                return GAVE_UP
        final_mu = _ACCURACY * max(abs(nodes[outputs[0]]), smallest_objective) / math.sqrt(n + m)
        is_solved = error <= max(_BARRIER_ERROR * mu, 1e-8 * objective_unit) or settled >= 2
        if is_solved and mu <= 2.0 * final_mu and violation <= tolerance:
            return CONVERGED
        elastic = _elastic_violation(it, mu) if is_solved else 0.0
        # The barrier keeps the elastic parts open by a hair, which in a large row is too much.
        is_loose = settled >= 3 and mu <= 2.0 * final_mu and elastic == 0.0 and rises < _MOST_PENALTY_RISES
        if has_outgrown or is_loose or (is_solved and (mu > 2.0 * final_mu or elastic > 0.0)):
            if elastic > 0.0:
                rises += 1
                if rises > _MOST_PENALTY_RISES or (elastic > _LEAST_RELIEF * last_elastic and penalty >= 1e4):
                    return INFEASIBLE
                penalty, last_elastic = _PENALTY_GROWTH * penalty, elastic
            elif is_loose:
                penalty, rises = 100.0 * penalty, rises + 2
            elif is_solved:
                mu = max(final_mu, mu * min(_MU_FACTOR, math.sqrt(mu / objective_unit)))
            objective_unit = max(_choose_units(functions, it), 0.1 * objective_unit)
            _raise_penalties(it, penalty * objective_unit)
            merit, infeasibility, violation = _measure(functions.values, it, it.w, mu)
            entries = _reset_filter(it, objective_unit, infeasibility)
            _linearise(functions, it, mu)
            settled = 0
        elif settled >= 5:
            return GAVE_UP

        new_shift = _newton_step(functions, it, system, objective_unit, shift)
        shift = new_shift if new_shift > 0.0 else shift
        tau = max(_LEAST_TAU, 1.0 - max(mu / objective_unit, 1e-6))
        length, previous = 0.0, merit
        if new_shift >= 0.0:
            length, merit, infeasibility, violation, entries = _line_search(
                functions.values, it, mu, merit, infeasibility, entries, tau
            )
        if length > 0.0:
            _advance(it, mu, length, tau)
            is_still = abs(previous - merit) < 0.1 * mu and infeasibility * objective_unit < 10.0 * mu * (1.0 + m)
            settled = settled + 1 if is_still else 0
        else:
            failures += 1
            if failures > _MOST_RESTARTS or _runs_left(it) <= 2:
                return GAVE_UP
            _measure(functions.values, it, it.w, mu)
            _centre(it, mu, np.bool_(True))
            entries = 0
        if _runs_left(it) > 0:
            _differentiate(functions, it)
    return GAVE_UP
