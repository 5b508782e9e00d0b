"""Our interior-point method beside an Ipopt that is built once, on the first local solves of a seeded search."""

import argparse
import functools
import logging
import math
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from benchmarks.common import FEASIBLE, library, print_table, solve, warm_up
from benchmarks.local_solver import column
from benchmarks.scale import chain
from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.problem.problem import Candidate, Problem, Region
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.local_solver import CAUTIOUS
from pyomo_acp.subsolvers.nlp import interior, ipopt, ldl
from pyomo_acp.subsolvers.nlp.derivatives import Derivatives
from pyomo_acp.subsolvers.nlp.ipopt_functions import Functions
from pyomo_acp.subsolvers.nlp.solver import NlpSolver, starting_options

_MOST_STARTS = 8
_LEAST_STARTS = 2  # where there are no integers, however long they take
_SEARCH_WORK = 4e8  # after this much, no more starts are gathered
# Beyond these, our method declines a model.
_LIMITS = ("_MOST_MULTIPLICATIONS_PER_UNKNOWN", "_MOST_ENTRIES")
_SIZES = (100, 1000, 10_000, math.inf)  # variables plus rows


def plate(cells: int) -> pyo.ConcreteModel:
    """Heat a radiating plate towards a profile. The factors of a grid in two dimensions fill in."""
    m = pyo.ConcreteModel()
    m.cells = pyo.RangeSet(cells) * pyo.RangeSet(cells)
    m.u, m.heat = pyo.Var(m.cells, bounds=(0, 2)), pyo.Var(m.cells, bounds=(0, 30))

    def balance(m: pyo.Block, i: int, j: int) -> Any:
        around = sum(m.u[cell] for cell in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)) if cell in m.cells)
        return 4 * m.u[i, j] - around == (m.heat[i, j] - m.u[i, j] ** 4) / cells**2

    m.balance = pyo.Constraint(m.cells, rule=balance)
    m.miss = pyo.Objective(expr=sum((m.u[i, j] - i / cells) ** 2 + 1e-4 * m.heat[i, j] ** 2 for i, j in m.cells))
    return m


def mixture(size: int) -> pyo.ConcreteModel:
    """The most entropy under random balances, which leave the factors nearly dense."""
    m, generator = pyo.ConcreteModel(), np.random.default_rng(0)
    m.x, m.balances = pyo.Var(range(size), bounds=(1e-6, 10)), pyo.ConstraintList()
    for _ in range(size // 2):
        members = generator.choice(size, 12, replace=False).tolist()
        m.balances.add(sum(generator.uniform(0.5, 1.5) * m.x[j] for j in members) == 12)
    m.cost = pyo.Objective(expr=sum(x * pyo.log(x) for x in m.x.values()))
    return m


_GENERATED: dict[str, Callable[[], Any]] = {
    **{f"chain {size}": functools.partial(chain, size) for size in (1000, 3000)},
    **{f"column {trays}x{steps}": functools.partial(column, trays, steps) for trays, steps in ((8, 20), (32, 52))},
    **{f"plate {cells}": functools.partial(plate, cells) for cells in (30, 50, 80)},
    **{f"mixture {size}": functools.partial(mixture, size) for size in (500, 700, 900, 1500)},
}


class Start(NamedTuple):
    point: np.ndarray
    region: Region
    tuning: interior.Tuning


class Tally(NamedTuple):
    """One solver's CPU seconds on all the starts of a model, and how many of them converged."""

    seconds: float
    converged: int


class Comparison(NamedTuple):
    name: str
    size: int
    multiplications: float  # of one factorisation
    is_ours: bool  # whether the search would use our method
    starts: int
    ours: Tally
    theirs: Tally
    build_seconds: float  # of one Ipopt, from functions that exist


def starts_of_a_search(model: Any) -> tuple[Problem | None, list[Start]]:
    """The scaled problem, and the first local solves with fixed integers that a seeded search asks for."""
    problem, starts, screen = None, list[Start](), NlpSolver.screen

    def record(solver: NlpSolver, point: np.ndarray, region: Region, tuning: interior.Tuning) -> Candidate:
        nonlocal problem
        own, budget, is_free = solver._problem, solver._budget, region.lower < region.upper
        if own.tolerances is not None and not own.calls and is_free.any() and not is_free[own.integer].any():
            problem = problem or own
            if own is problem:
                starts.append(Start(point.copy(), Region(*map(np.copy, region)), tuning))
        may_end = len(starts) >= _LEAST_STARTS or bool(own.integer.any())
        budget.interrupted |= len(starts) >= _MOST_STARTS or (may_end and budget.work > _SEARCH_WORK)
        return screen(solver, point, region, tuning)

    with mock.patch.object(NlpSolver, "screen", record):
        solve("acp", model, seed=0, patience=math.inf, time_limit=20.0)
    return problem, starts[:_MOST_STARTS]


def tally(problem: Problem, starts: list[Start], solver: Callable[[Start], tuple[np.ndarray, bool]]) -> Tally:
    """A solve has converged if the solver says so and its point is feasible."""
    began = time.process_time()
    ends = [solver(start) for start in starts]
    seconds, values = time.process_time() - began, Evaluator(problem.tape, Budget())
    claimed = (point for point, is_converged in ends if is_converged)
    return Tally(seconds, sum(problem.candidate(point, values(point)).violation <= FEASIBLE for point in claimed))


def build_ipopt(functions: Functions) -> ca.Function:
    """With the options of the search. Those for the start are fixed here, so they cannot follow the tuning."""
    options = ipopt.DEFAULTS | starting_options(CAUTIOUS) | {"max_iter": ipopt.SHORT_SOLVE}
    options |= dict.fromkeys(("constr_viol_tol", "acceptable_constr_viol_tol"), 0.1 * FEASIBLE)
    return ca.nlpsol("reused", "ipopt", functions.model, functions.settings(options))


def compare(name: str, model: Any) -> Comparison | None:
    """None if the search makes no such solve at first. Neither solver is charged for building its derivatives."""
    problem, starts = starts_of_a_search(model)
    if problem is None:
        return None
    budget = Budget()
    derivatives = Derivatives(problem, budget)
    build = functools.partial(interior.InteriorPoint, Evaluator(problem.tape, budget), derivatives, budget, None)
    try:
        method, is_ours = build(), True
    except interior.TooLarge:
        with mock.patch.dict(vars(interior), dict.fromkeys(_LIMITS, math.inf)):
            method, is_ours = build(), False
    multiplications = ldl.multiplications(method._system)
    functions = Functions.of(derivatives)
    began = time.process_time()
    reused = build_ipopt(functions)
    build_seconds = time.process_time() - began

    def by_ours(start: Start) -> tuple[np.ndarray, bool]:
        result = method.solve(*start, 0.1 * FEASIBLE, problem.parameters)
        return result.point, result.converged

    def by_ipopt(start: Start) -> tuple[np.ndarray, bool]:
        result = reused(x0=start.point, **dict(zip(("lbx", "ubx", "lbg", "ubg"), start.region, strict=True)))
        return result["x"].full().ravel(), reused.stats()["success"]

    ours, theirs = tally(problem, starts, by_ours), tally(problem, starts, by_ipopt)
    size = problem.n_variables + problem.n_rows
    return Comparison(name, size, multiplications, is_ours, len(starts), ours, theirs, build_seconds)


def row(title: str, group: list[Comparison]) -> list[str]:
    """Times are geometric means over the models on which both solvers converge at least once."""
    starts = sum(each.starts for each in group)
    shares = sum(each.ours.converged for each in group), sum(each.theirs.converged for each in group)
    both = [each for each in group if each.ours.converged and each.theirs.converged]
    ours = [each.ours.seconds / each.ours.converged for each in both]
    theirs = [each.theirs.seconds / each.theirs.converged for each in both]
    times = ["-"] * 4
    if both:
        our_mean, their_mean = statistics.geometric_mean(ours), statistics.geometric_mean(theirs)
        wins = np.less(ours, theirs).sum()
        times = [f"{our_mean:.2g}", f"{their_mean:.2g}", f"{their_mean / our_mean:.1f}", f"{wins} of {len(both)}"]
    rebuilding = statistics.median(each.build_seconds * each.starts / each.theirs.seconds for each in group)
    return [title, str(len(group)), str(starts), *(f"{n / starts:.0%}" for n in shares), *times, f"{rebuilding:.0%}"]


def by_class(comparisons: list[Comparison]) -> Iterator[list[str]]:
    for low, high in zip((0, *_SIZES), _SIZES, strict=False):
        if group := [each for each in comparisons if each.is_ours and low < each.size <= high]:
            yield row(f"{low + 1:,} to {high:,}" if high < math.inf else f"over {low:,}", group)
    if group := [each for each in comparisons if not each.is_ours]:
        yield row("left to Ipopt, for their fill", group)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.nl for each row of its reference.csv; so may subfolders")
    parser.add_argument("--each", action="store_true", help="a row for each model, with its size and fill")
    arguments = parser.parse_args()
    listings = sorted(arguments.folder.rglob("reference.csv"))
    if not listings:
        parser.error(f"there is no reference.csv in {arguments.folder}")
    logging.disable(logging.ERROR)
    warm_up(["acp", "acp_ipopt"])
    models = {case.name: case.build for listing in listings for case in library(listing.parent)} | _GENERATED
    header = ["Variables and rows", "Models", "Solves", "Ours converge", "Ipopt's converge", "Ours, s", "Ipopt, s"]
    header += ["Ipopt, times ours", "Ours is quicker on", "Rebuilding adds"]
    comparisons: list[Comparison] = []

    def each_model() -> Iterator[list[str]]:
        for name, build in models.items():
            if found := compare(name, build()):
                comparisons.append(found)
                yield row(f"{found.size:,} ({name}, {found.multiplications:.1e} multiplications)", [found])

    if arguments.each:
        print_table("CPU seconds per converged solve, by model", header, each_model())
    else:
        list(each_model())
    print_table("CPU seconds per converged solve", header, by_class(comparisons))


if __name__ == "__main__":
    main()
