"""Evolutionary libraries on a Pyomo model, each through ``pyomo.value`` and with its own handling of rows and integers.

A search makes one run from a seed. It ends when its library gives up, or when the model raises ``Finished``.
"""

import importlib
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import optimize

from benchmarks.common import FEASIBLE, Case

pygmo, pymoo_optimize, pymoo_problem, pymoo_de, pymoo_ga, pymoo_repair, fcmaes = map(
    importlib.import_module,
    (
        *("pygmo", "pymoo.optimize", "pymoo.core.problem", "pymoo.algorithms.soo.nonconvex.de"),
        *("pymoo.algorithms.soo.nonconvex.ga", "pymoo.core.repair", "fcmaes.optimizer"),
    ),
)

_EVALUATIONS = 50_000  # of one run of fcmaes, which is its default


class Finished(Exception):
    """The target or the cap was reached."""


class Watched:
    """A model as functions of an array, with the integers last. Any point that is asked for may end the run."""

    def __init__(self, case: Case, cap: float) -> None:
        self._case, self._cap, self.model = case, cap, case.build()
        free = [variable for variable in self.model.component_data_objects(pyo.Var) if not variable.fixed]
        self._variables = sorted(free, key=lambda variable: variable.is_integer())
        self.integer = np.array([variable.is_integer() for variable in self._variables])
        self.lower, self.upper = np.array([variable.bounds for variable in self._variables], dtype=float).T
        self._objective = next(self.model.component_data_objects(pyo.Objective, active=True)).expr
        rows = list(self.model.component_data_objects(pyo.Constraint, active=True))
        sides = [(row.body, row.ub, 1.0) for row in rows if row.equality]
        self.n_equalities = len(sides)
        sides += [(row.body, row.ub, 1.0) for row in rows if row.has_ub() and not row.equality]
        sides += [(row.body, row.lb, -1.0) for row in rows if row.has_lb() and not row.equality]
        self._sides, self.n_rows = sides, len(sides)
        self._point, self._rows = b"", np.zeros(0)
        self.seconds: float | None = None  # once the run is over; infinite for a miss
        self._began = time.process_time()

    def _move(self, x: np.ndarray) -> None:
        if self.seconds is None and time.process_time() - self._began > self._cap:
            self.seconds = math.inf
        if self.seconds is not None:
            raise Finished
        x = self.rounded(np.minimum(np.maximum(x, self.lower), self.upper))
        if x.tobytes() != self._point:
            self._point, self._rows = x.tobytes(), np.zeros(0)
            for variable, level in zip(self._variables, x.tolist(), strict=True):
                variable.set_value(level, skip_validation=True)

    def rounded(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.integer, np.round(x), x)

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Equalities, which should be 0, and then inequalities, which should be at most 0."""
        self._move(x)
        if len(self._rows) < self.n_rows:
            self._rows = np.array([sign * (pyo.value(body) - bound) for body, bound, sign in self._sides])
        return self._rows

    def violations(self, x: np.ndarray) -> np.ndarray:
        rows = self.rows(x)
        return np.concatenate([np.abs(rows[: self.n_equalities]), np.maximum(rows[self.n_equalities :], 0.0)])

    def cost(self, x: np.ndarray) -> float:
        self._move(x)
        objective = pyo.value(self._objective)
        if self._case.is_reached(objective) and self.violations(x).max(initial=0.0) <= FEASIBLE:
            self.seconds = time.process_time() - self._began
            raise Finished
        return self._case.sign * objective

    def widened(self) -> optimize.Bounds:
        """So that rounding gives every integer value the same chance."""
        return optimize.Bounds(self.lower - 0.499 * self.integer, self.upper + 0.499 * self.integer)


Search = Callable[[Watched, int], None]


def scipy_evolution(popsize: int) -> Search:
    """Its rules for constraints, its integrality, and its final local solve."""

    def search(model: Watched, seed: int) -> None:
        lower = np.where(np.arange(model.n_rows) < model.n_equalities, -FEASIBLE, -np.inf)
        rows = [optimize.NonlinearConstraint(model.rows, lower, FEASIBLE)] if model.n_rows else []
        bounds = optimize.Bounds(model.lower, model.upper)
        optimize.differential_evolution(
            model.cost, bounds, constraints=rows, integrality=model.integer, popsize=popsize, seed=seed
        )

    return search


def pymoo_search(algorithm: Callable[..., Any]) -> Search:
    """Feasibility first, and a repair that rounds the integers."""

    def search(model: Watched, seed: int) -> None:
        def evaluate(_: object, x: np.ndarray, out: dict[str, Any], *rest: Any, **more: Any) -> None:
            out["F"], (out["H"], out["G"]) = model.cost(x), np.split(model.rows(x), [model.n_equalities])

        def repair(_: object, problem: object, points: np.ndarray, **more: Any) -> np.ndarray:
            return model.rounded(points)

        bounds, equalities = model.widened(), model.n_equalities
        problem = type("Model", (pymoo_problem.ElementwiseProblem,), {"_evaluate": evaluate})(
            n_var=len(model.lower),
            n_eq_constr=equalities,
            n_ieq_constr=model.n_rows - equalities,
            xl=bounds.lb,
            xu=bounds.ub,
        )
        rounding = type("Rounding", (pymoo_repair.Repair,), {"_do": repair})()
        pymoo_optimize.minimize(problem, algorithm(repair=rounding), seed=seed)

    return search


def _pygmo_population(model: Watched, size: int, seed: int) -> Any:
    def fitness(x: np.ndarray) -> list[float]:
        return [model.cost(x), *model.rows(x)]

    methods = {
        "fitness": lambda _, x: fitness(x),
        "gradient": lambda _, x: pygmo.estimate_gradient(fitness, x),
        "get_bounds": lambda _: (model.lower, model.upper),
        "get_nec": lambda _: model.n_equalities,
        "get_nic": lambda _: model.n_rows - model.n_equalities,
        "get_nix": lambda _: int(model.integer.sum()),
    }
    problem = pygmo.problem(type("Model", (), methods)())
    problem.c_tol = [FEASIBLE] * model.n_rows
    return pygmo.population(problem, size, seed=seed)


def pygmo_evolution(model: Watched, seed: int) -> None:
    """Ants, its method for constrained mixed-integer problems, or else self-adaptive evolution and penalties."""
    if model.integer.any():
        method, size = pygmo.gaco(gen=200, ker=20, seed=seed), 40
    elif model.n_rows:
        method, size = pygmo.cstrs_self_adaptive(2000, pygmo.sade(gen=1, seed=seed, memory=True), seed), 20
    else:
        method, size = pygmo.sade(gen=2000, seed=seed), 20
    pygmo.algorithm(method).evolve(_pygmo_population(model, size, seed))


def pygmo_hopping(model: Watched, seed: int) -> None:
    """Basin hopping around SLSQP with estimated gradients, as in its tutorial on constraints."""
    pygmo.algorithm(pygmo.mbh(pygmo.nlopt("slsqp"), perturb=0.1, seed=seed)).evolve(_pygmo_population(model, 1, seed))


def fcmaes_search(optimiser: Callable[[Watched], Any]) -> Search:
    """A penalty, as in its tutorials. Each row is weighed by the objective's spread over its own, at random points."""

    def search(model: Watched, seed: int) -> None:
        generator = np.random.default_rng(seed)
        points = generator.uniform(model.lower, model.upper, (20 if model.n_rows else 1, len(model.lower)))
        spreads = np.std([[model.cost(x), *model.rows(x)] for x in points], axis=0)
        weights = 10 * spreads[0] / np.maximum(spreads[1:], FEASIBLE)

        def penalised(x: np.ndarray) -> float:
            return model.cost(x) + (weights @ model.violations(x) if model.n_rows else 0.0)

        np.random.seed(seed)  # from which de_cma shares out its evaluations
        optimiser(model).minimize(penalised, model.widened(), rg=generator)

    return search


def _evolution_then_cma(model: Watched) -> Any:
    return fcmaes.de_cma(_EVALUATIONS, ints=model.integer if model.integer.any() else None)


PEERS: dict[str, dict[str, Search]] = {
    "fcmaes": {
        "BiteOpt": fcmaes_search(lambda model: fcmaes.Bite_cpp(_EVALUATIONS)),
        "DE, CMA-ES": fcmaes_search(_evolution_then_cma),
    },
    "pygmo": {"hopping": pygmo_hopping, "evolution": pygmo_evolution},
    "SciPy": {"15 per variable": scipy_evolution(15), "5 per variable": scipy_evolution(5)},
    "pymoo": {"DE": pymoo_search(pymoo_de.DE), "GA": pymoo_search(pymoo_ga.GA)},
}
