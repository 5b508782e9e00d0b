"""COCO's BBOB suites through a black box: the share of targets that acp and three peers reach in so many calls."""

import argparse
import contextlib
import importlib
import json
import math
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import optimize

import pyomo_acp
from benchmarks.common import print_table, solve

TARGETS = 10.0 ** np.linspace(2, -8, 51)  # above the optimum, as COCO sets them
GROUPS = {
    "Separable": range(1, 6),
    "Moderate": range(6, 10),
    "Ill-conditioned": range(10, 15),
    "Multimodal": range(15, 20),
    "Weak structure": range(20, 25),
}
FUNCTIONS = range(1, 25)


class Setting(NamedTuple):
    suite: str
    size: int
    calls: int

    @property
    def name(self) -> str:
        return f"{self.suite}-{self.size}"


SETTINGS = [Setting("bbob", 5, 1000), Setting("bbob", 10, 2000), Setting("bbob-mixint", 5, 1000)]


class Over(Exception):
    """The last target or the limit was reached."""


class Counter:
    """One problem, and the call at which each target was reached. A repeated point costs no call."""

    def __init__(self, setting: Setting, function: int, instance: int) -> None:
        chosen = f"dimensions: {setting.size} function_indices: {function}"
        self._suite = importlib.import_module("cocoex").Suite(setting.suite, f"instances: {instance}", chosen)
        self._problem = problem = self._suite[0]
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # COCO tells the optimum only so
            problem._best_parameter("print")
            self._optimum = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))
        self.lower, self.upper = problem.lower_bounds, problem.upper_bounds
        self.is_integer = np.arange(setting.size) < problem.number_of_integer_variables
        self.most_calls, self._asked = setting.calls, 0
        self.answers: dict[bytes, float] = {}
        self.hits = np.full(len(TARGETS), math.inf)

    def value(self, x: Any) -> float:
        x = np.clip(np.where(self.is_integer, np.round(x), x), self.lower, self.upper) + 0.0
        if (key := x.tobytes()) not in self.answers:
            self.answers[key] = float(self._problem(x))
            self.hits[np.isinf(self.hits) & (self.answers[key] - self._optimum <= TARGETS)] = len(self.answers)
        return self.answers[key]

    @property
    def is_over(self) -> bool:
        return len(self.answers) >= self.most_calls or self._asked > 20 * self.most_calls or self.hits[-1] < math.inf

    def __call__(self, x: Any) -> float:
        self._asked += 1
        if self.is_over:
            raise Over
        return self.value(x)

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        """A start in the middle four fifths of the box, as is usual for these suites."""
        x = self.lower + (self.upper - self.lower) * generator.uniform(0.1, 0.9, len(self.lower))
        return np.where(self.is_integer, np.round(x), x)


def _cobyqa(counter: Counter, generator: np.random.Generator, restart: int) -> None:
    options = {"initial_tr_radius": 0.4, "final_tr_radius": 1e-9, "scale": True, "maxfev": 10**6, "maxiter": 10**6}
    bounds = optimize.Bounds(counter.lower, counter.upper)
    optimize.minimize(counter, counter.draw(generator), method="COBYQA", bounds=bounds, options=options)


def _cma(counter: Counter, generator: np.random.Generator, restart: int) -> None:
    """With twice the population at each restart."""
    room = 0.499 * counter.is_integer
    options = {
        "bounds": [counter.lower - room, counter.upper + room],
        "CMA_stds": counter.upper - counter.lower + 2 * room,
        "integer_variables": np.flatnonzero(counter.is_integer).tolist(),
        "popsize": int(4 + 3 * math.log(len(room))) * 2 ** min(restart, 6),
        "seed": int(generator.integers(1, 2**31)),
        "verbose": -9,
    }
    importlib.import_module("cma").CMAEvolutionStrategy(counter.draw(generator), 0.2, options).optimize(counter)


def _nomad(counter: Counter, generator: np.random.Generator, restart: int) -> None:
    def evaluate(point: Any) -> int:
        if counter.is_over:  # an exception cannot pass through NOMAD
            return 0
        point.setBBO(repr(counter([point.get_coord(k) for k in range(point.size())])).encode())
        return 1

    parameters = [
        "BB_OUTPUT_TYPE OBJ",
        f"BB_INPUT_TYPE ( {' '.join('I' if each else 'R' for each in counter.is_integer)} )",
        f"MAX_BB_EVAL {counter.most_calls - len(counter.answers)}",
        f"SEED {generator.integers(10_000)}",
        "DISPLAY_DEGREE 0",
    ]
    vectors = (each.tolist() for each in (counter.draw(generator), counter.lower, counter.upper))
    importlib.import_module("PyNomad").optimize(evaluate, *vectors, parameters)


PEERS: dict[str, Callable[[Counter, np.random.Generator, int], None]] = {
    "COBYQA": _cobyqa,
    "CMA-ES": _cma,
    "NOMAD": _nomad,
}


def _own(solver: str, counter: Counter, generator: np.random.Generator) -> None:
    m, start = pyo.ConcreteModel(), counter.draw(generator)
    m.x = pyo.Var(
        range(len(start)),
        domain=lambda m, k: pyo.Integers if counter.is_integer[k] else pyo.Reals,
        bounds=lambda m, k: (counter.lower[k], counter.upper[k]),
        initialize=lambda m, k: start[k],
    )
    m.box = pyomo_acp.BlackBox(lambda x: {"f": counter.value(list(x.values()))}, inputs=[m.x], outputs=["f"])
    m.objective = pyo.Objective(expr=m.box["f"])
    solve(solver, m, seed=int(generator.integers(2**31)), max_evals=counter.most_calls)


def run(solver: str, setting: Setting, function: int, instance: int) -> dict[str, Any]:
    """All solvers begin at the same point. A peer that ends before the limit starts again; ours does not."""
    counter, generator = Counter(setting, function, instance), np.random.default_rng([function, instance])
    started = time.process_time()
    if solver in PEERS:
        with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
            for restart in range(1000):
                if not counter.is_over:
                    PEERS[solver](counter, generator, restart)
    else:
        _own(solver, counter, generator)
    return {"hits": counter.hits.tolist(), "calls": len(counter.answers), "seconds": time.process_time() - started}


def runs(solver: str, setting: Setting, instances: list[int], folder: Path | None) -> list[list[dict[str, Any]]]:
    """By function and instance. A run that is in the folder is not made again."""

    def kept(function: int, instance: int) -> dict[str, Any]:
        if folder is None:
            return run(solver, setting, function, instance)
        path = folder / f"{'_'.join(map(str, (solver, *setting, function, instance)))}.json"
        if not path.exists():
            path.write_text(json.dumps(run(solver, setting, function, instance)))
        return dict(json.loads(path.read_text()))

    return [[kept(function, instance) for instance in instances] for function in FUNCTIONS]


def _hits(table: list[list[dict[str, Any]]]) -> np.ndarray:
    return np.array([[each["hits"] for each in row] for row in table])


def _row(setting: Setting, solver: str, table: list[list[dict[str, Any]]]) -> list[str]:
    hits, flat = _hits(table), [each for row in table for each in row]
    parts = [hits[np.array(group) - 1] for group in GROUPS.values()]
    shares = [(hits <= setting.calls).mean(), (hits <= setting.calls / 2).mean()]
    shares += [(part <= setting.calls).mean() for part in parts]
    milliseconds = 1e3 * sum(each["seconds"] for each in flat) / sum(each["calls"] for each in flat)
    name = f"{setting.suite}, {setting.size}, {setting.calls:,}"
    return [name, solver, *(f"{share:.2f}" for share in shares), f"{milliseconds:.1f}"]


def _draw(results: dict[Setting, dict[str, Any]], path: Path) -> None:
    """The data profiles (More and Wild, 2009)."""
    figure = importlib.import_module("matplotlib.figure").Figure(figsize=(9, 2.8), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for panel, (setting, tables) in zip(panels, results.items(), strict=True):
        calls = np.geomspace(10, setting.calls, 100)
        for solver, table in tables.items():
            panel.semilogx(calls, [(_hits(table) <= each).mean() for each in calls], label=solver)
        panel.set(title=f"{setting.suite}, {setting.size} variables", xlabel="Calls")
    panels[0].set_ylabel("Share of targets reached")
    panels[0].legend(frameon=False)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, nargs="+", default=[1])
    parser.add_argument("--solvers", nargs="+", default=["acp", *PEERS])
    names = [setting.name for setting in SETTINGS]
    parser.add_argument("--nomad-on", nargs="*", default=names, choices=names, help="it takes 5 to 30 minutes on each")
    parser.add_argument("--keep", type=Path, help="a folder that keeps each run, since the peers are slow")
    parser.add_argument("--picture", type=Path, help="where to save the data profiles")
    arguments = parser.parse_args()
    if arguments.keep:
        arguments.keep.mkdir(parents=True, exist_ok=True)
    results = {
        setting: {
            solver: runs(solver, setting, arguments.instances, arguments.keep)
            for solver in arguments.solvers
            if solver != "NOMAD" or setting.name in arguments.nomad_on
        }
        for setting in SETTINGS
    }
    print_table(
        f"The share of targets reached, on instance {', '.join(map(str, arguments.instances))} of 24 functions.",
        ["Suite, variables, calls", "Solver", "All", "In half the calls", *GROUPS, "Own ms per call"],
        (_row(setting, *pair) for setting, tables in results.items() for pair in tables.items()),
    )
    if arguments.picture:
        _draw(results, arguments.picture)


if __name__ == "__main__":
    main()
