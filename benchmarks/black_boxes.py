"""Calls of a black box until a feasible point within 1% of the optimum, for acp and for three plain searches."""

import argparse
import contextlib
import importlib
import math
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core import Var
from scipy import optimize

from benchmarks.common import FEASIBLE, Case, is_solved, print_table, solve
from benchmarks.hidden_models import MODELS, Hidden

GAP = 0.01
MOST_CALLS = 10_000
_RULED_OUT = 1e6


class Over(Exception):
    """The target or the limit was reached."""


class Counter:
    """Gives a peer what acp has: a repeated point costs no call, nor does one that the algebra rules out."""

    def __init__(self, hidden: Hidden) -> None:
        self._hidden, self._target = hidden, hidden.best + GAP * abs(hidden.best)
        self._answers: dict[tuple[float, ...], tuple[float, float]] = {}
        self._asked = 0
        self.is_integer = np.arange(len(hidden.bounds)) < hidden.n_integers
        self.bounds = np.array(hidden.bounds, dtype=float).T
        self.lower, self.upper = self.bounds + np.outer([-0.499, 0.499], self.is_integer)  # equal room for each value
        self.calls_to_target = math.inf

    def __call__(self, x: np.ndarray) -> tuple[float, float]:
        """The objective and the summed violation."""
        self._asked += 1
        if len(self._answers) >= MOST_CALLS or self._asked > 10 * MOST_CALLS:
            raise Over
        point = tuple(np.clip(np.where(self.is_integer, np.round(x), x), *self.bounds).tolist())
        excess = sum(row for row in self._hidden.algebra(point) if row > FEASIBLE)
        if excess:
            return 0.0, _RULED_OUT * (1 + excess)
        if point not in self._answers:
            objective, rows = self._hidden.judge(point, self._hidden.simulate(*point))
            self._answers[point] = objective, min(sum(row for row in rows if row > FEASIBLE), _RULED_OUT)
            if objective <= self._target and not self._answers[point][1]:
                self.calls_to_target = len(self._answers)
                raise Over
        return self._answers[point]

    def ranked(self, x: np.ndarray) -> float:
        """One number that puts feasible points first, and the others in the order of their violation."""
        objective, violation = self(x)
        return 1e3 * (1 + violation) if violation else objective / abs(self._hidden.best)

    def penalised(self, x: np.ndarray) -> float:
        objective, violation = self(x)
        return objective / abs(self._hidden.best) + 3 * violation


def _scipy(counter: Counter, seed: int, size: int) -> None:
    bounds = optimize.Bounds(counter.lower, counter.upper)
    optimize.differential_evolution(counter.ranked, bounds, popsize=size, seed=seed, tol=1e-3, polish=False)


def _pymoo(counter: Counter, seed: int, size: int) -> None:
    problem = importlib.import_module("pymoo.core.problem").Problem
    algorithm = importlib.import_module("pymoo.algorithms.soo.nonconvex.ga").GA(pop_size=size)
    task = problem(n_var=len(counter.lower), n_ieq_constr=1, xl=counter.lower, xu=counter.upper)

    def evaluate(points: np.ndarray, out: dict[str, Any], *arguments: Any, **keywords: Any) -> None:
        out["F"], out["G"] = np.array([counter(x) for x in points]).T

    task._evaluate = evaluate
    importlib.import_module("pymoo.optimize").minimize(task, algorithm, ("n_gen", 200), seed=seed)


def _cma(counter: Counter, seed: int, cost: Callable[[np.ndarray], float]) -> None:
    width = counter.upper - counter.lower
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "tolfun": 1e-4, "tolx": 1e-5}
    options["minstd"] = (0.15 * counter.is_integer / width).tolist()  # or whole numbers freeze early
    start = np.random.default_rng(seed).random(len(width))
    search = importlib.import_module("cma").CMAEvolutionStrategy(start, 0.3, options)
    search.optimize(lambda unit: cost(counter.lower + width * unit))


# Each peer has two set-ups, and is credited with the better one on each model.
PEERS: dict[str, list[Callable[[Counter, int], None]]] = {
    "SciPy DE": [lambda count, seed: _scipy(count, seed, 15), lambda count, seed: _scipy(count, seed, 5)],
    "pymoo GA": [lambda count, seed: _pymoo(count, seed, 100), lambda count, seed: _pymoo(count, seed, 25)],
    "CMA-ES": [
        lambda count, seed: _cma(count, seed, count.ranked),
        lambda count, seed: _cma(count, seed, count.penalised),
    ],
}


def peer_calls(hidden: Hidden, search: Callable[[Counter, int], None], seed: int) -> float:
    """A search that ends short of the target starts again."""
    counter = Counter(hidden)
    with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
        for restart in range(1000):
            search(counter, 1000 * seed + restart)
    return counter.calls_to_target


def own_calls(hidden: Hidden, seed: int, solver: str = "acp") -> float:
    """From a random start, as the peers have."""
    case, model, generator = Case(hidden.name, hidden.build, hidden.best), hidden.build(), np.random.default_rng(seed)
    for variable in model.component_data_objects(Var):
        drawn = generator.uniform(*variable.bounds)
        variable.value = round(drawn) if variable.is_integer() else drawn
    target = hidden.best + GAP * abs(hidden.best)
    report = solve(solver, model, seed=seed, target=target, max_evals=MOST_CALLS)
    return report.evaluations if is_solved(case._replace(best=target), model) else math.inf


def _cell(counts: list[float]) -> str:
    median, misses = statistics.median(counts), counts.count(math.inf)
    return (f"{median:,.0f}" if median < math.inf else f"over {MOST_CALLS:,}") + (f" ({misses} missed)" * bool(misses))


def row(hidden: Hidden, seeds: range) -> list[str]:
    own = [own_calls(hidden, seed) for seed in seeds]
    peers = [
        min(([peer_calls(hidden, search, seed) for seed in seeds] for search in searches), key=statistics.median)
        for searches in PEERS.values()
    ]
    least = min(map(statistics.median, peers))
    ratio = f"{'over ' * (least == math.inf)}{min(least, MOST_CALLS) / statistics.median(own):.1f}"
    return [hidden.name, _cell(own), *map(_cell, peers), ratio]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    print_table(
        f"Calls to a feasible point within {GAP:.0%} of the optimum: medians of {len(seeds)} seeds.",
        ["Model", "acp", *PEERS, "Best peer / acp"],
        (row(hidden, seeds) for hidden in MODELS),
    )


if __name__ == "__main__":
    main()
