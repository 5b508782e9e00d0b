"""BONUS beside sample averages with SQP, by dimension and in a tail; its intervals; the paper's reweighting study."""

import argparse
import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, stats

from benchmarks import quadrature
from benchmarks.common import print_table, solve
from models import capacity_expansion, taguchi_cstr
from pyomo_acp.drivers.uncertainty.regression import Regression
from pyomo_acp.drivers.uncertainty.reweighting import effective_size, kernel_log_density, normalised
from pyomo_acp.drivers.uncertainty.sampling import unit_sample

SAMPLE_SIZES = (4, 8, 16, 32, 64, 128, 256)
MOST_STARTS = 30


class Reference(NamedTuple):
    name: str
    build: Callable[[], Any]
    statistic: str
    n_normals: int
    estimate: Callable[[np.ndarray, np.ndarray], float]  # from a design and standard normal numbers
    truth: Callable[[Sequence[float]], float]
    constraint: dict[str, Any]
    good_enough: float


def _off_target(design: np.ndarray) -> float:
    return float(quadrature.taguchi_rates(design.tolist(), np.zeros((3, 1)))[0] - taguchi_cstr.TARGET)


def _spare_capacity(design: np.ndarray) -> np.ndarray:
    added, produced = design.reshape(2, 2, 2)
    return np.asarray((np.array([[250], [150]]) + added.cumsum(axis=1) - produced).ravel())


REFERENCES = [
    Reference(
        "Taguchi CSTR",
        taguchi_cstr.build,
        "variance",
        3,
        lambda design, normals: float(quadrature.taguchi_rates(design.tolist(), normals).var()),
        lambda design: quadrature.taguchi_variance(*design),
        {"type": "eq", "fun": _off_target},
        1.02 * 383.754,
    ),
    Reference(
        "Capacity expansion",
        capacity_expansion.build,
        "mean",
        5,
        lambda design, normals: float(quadrature.capacity_costs(design.tolist(), normals).mean()),
        quadrature.capacity_cost,
        {"type": "ineq", "fun": _spare_capacity},
        1.01 * 358.577,
    ),
]


def _decisions(model: Any) -> list[Any]:
    return [variable for variable in model.component_data_objects(pyo.Var) if variable.has_ub()]


def _runs_of_sqp(reference: Reference, count: int, seed: int) -> float:
    """Model runs until a design is truly good enough: from the model's start, then from random ones."""
    generator, variables = np.random.default_rng(seed), _decisions(reference.build())
    normals = stats.norm.ppf(unit_sample("hammersley", count, reference.n_normals, generator, seed == 0)).T
    lower, upper = np.array([variable.bounds for variable in variables]).T
    start, runs = (np.array([variable.value for variable in variables]) - lower) / (upper - lower), 0
    constraint = reference.constraint | {
        "fun": lambda unit: reference.constraint["fun"](lower + unit * (upper - lower))
    }
    for _ in range(MOST_STARTS):
        found = optimize.minimize(
            lambda unit: reference.estimate(lower + unit * (upper - lower), normals) / reference.good_enough,
            start,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=constraint,
        )
        runs += count * found.nfev
        if found.success and reference.truth((lower + found.x * (upper - lower)).tolist()) <= reference.good_enough:
            return runs
        start = generator.random(len(start))
    return math.inf


def reference_rows(seeds: int) -> Iterator[list[object]]:
    for reference in REFERENCES:
        sqp = {count: [_runs_of_sqp(reference, count, seed) for seed in range(seeds)] for count in (*SAMPLE_SIZES, 150)}
        reliable = [count for count in SAMPLE_SIZES if np.isfinite(sqp[count]).mean() >= 0.9]
        best = min(reliable, key=lambda count: statistics.median(sqp[count]))
        for samples in (None, 40, 16):
            truths, runs = [], []
            for seed in range(seeds):
                model = reference.build()
                runs.append(
                    solve("bonus", model, seed=seed, statistic=reference.statistic, samples=samples).evaluations
                )
                truths.append(reference.truth([variable.value for variable in _decisions(model)]))
            own = statistics.median(runs)
            yield [
                reference.name,
                samples or "default",
                sum(truth <= reference.good_enough for truth in truths),
                f"{max(truths):.2f}",
                f"{own:,.0f} ({max(runs):,})",
                *(
                    f"{statistics.median(sqp[count]):,.0f} at {count} ({statistics.median(sqp[count]) / own:.1f}x)"
                    for count in (150, best)
                ),
            ]


def _valley(inputs: int) -> Any:
    """Half the inputs are decisions, and half are N(0, 0.2^2) disturbances of them. The best decisions are 0.3."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range((inputs + 1) // 2), bounds=(0, 1))
    m.e = pyo.Param(range(inputs // 2), initialize=0.0, mutable=True)
    m.cost = pyo.Objective(expr=pyo.sqrt(1 + 4 * sum((m.x[k] - 0.3 + dict(m.e.items()).get(k, 0)) ** 2 for k in m.x)))
    m.uncertain = pyo.Suffix()
    m.uncertain[m.e] = stats.norm(0, 0.2)
    return m


def dimension_rows(seeds: int) -> Iterator[list[object]]:
    published = {"samples": 1000, "polish": False, "reduce": False, "estimator": "kernel_weights"}
    settings: list[dict[str, Any]] = [{"samples": 50}, {"samples": 150}, published]
    for inputs in (2, 5, 10, 20):
        row: list[object] = [inputs]
        for options in settings:
            models = [_valley(inputs) for _ in range(seeds)]
            runs = [solve("bonus", model, seed=seed, **options).evaluations for seed, model in enumerate(models)]
            errors = [max(abs(x.value - 0.3) for x in model.x.values()) for model in models]
            row.append(f"{statistics.median(errors):.3f} ({statistics.median(runs):,.0f})")
        yield row


def cvar_row(spread: float, level: float, most: float, seeds: int) -> list[object]:
    """A newsvendor buys at 4 and sells at 10. The best order is the demand's quantile at 0.6 (1 - level)."""
    demand, tail = stats.lognorm(spread, scale=100), 1 - level

    def cvar(order: float) -> float:
        short = min(float(demand.cdf(order)), tail)  # the share of all outcomes that are in the tail and leave stock
        sold = demand.mean() * stats.norm.cdf(stats.norm.ppf(short) - spread) + order * (tail - short)
        return float(4 * order - 10 * sold / tail)

    best, losses, runs = cvar(demand.ppf(0.6 * tail)), [], []
    for seed in range(seeds):
        m = pyo.ConcreteModel()
        m.order, m.demand = pyo.Var(bounds=(0, most), initialize=100), pyo.Param(initialize=100, mutable=True)
        m.loss = pyo.Objective(expr=4 * m.order - 5 * (m.order + m.demand - abs(m.order - m.demand)))
        m.uncertain = pyo.Suffix()
        m.uncertain[m.demand] = demand
        runs.append(solve("bonus", m, seed=seed, statistic="cvar", level=level).evaluations)
        losses.append(1 - cvar(m.order.value) / best)
    shares = (f"{loss:.2%}" for loss in (statistics.median(losses), max(losses)))
    return [spread, level, most, f"{best:.2f}", *shares, f"{statistics.median(runs):,.0f}"]


def coverage_row(statistic: str, seeds: int) -> list[object]:
    """The cost is (x - 2)^2 + k x with k ~ N(1, 0.5^2), so each statistic is known at whatever x is returned."""
    z, covered = stats.norm.ppf(0.95), 0
    for seed in range(seeds):
        m = pyo.ConcreteModel()
        m.x, m.k, m.uncertain = pyo.Var(bounds=(1, 3)), pyo.Param(initialize=1, mutable=True), pyo.Suffix()
        m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + m.k * m.x)
        m.uncertain[m.k] = stats.norm(1, 0.5)
        report = solve("bonus", m, seed=seed, statistic=statistic, samples=20, check_samples=5000, patience=0.05)
        mean, spread = pyo.value(m.cost), 0.5 * m.x.value
        truths = {
            "mean": mean,
            "variance": spread**2,
            "std": spread,
            "quantile": mean + z * spread,
            "cvar": mean + spread * stats.norm.pdf(z) / 0.05,
        }
        assert report.uncertainty is not None
        covered += report.uncertainty.objective.lower <= truths[statistic] <= report.uncertainty.objective.upper
    return [statistic, covered]


FUNCTIONS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "sum": (lambda u: u.sum(axis=1), 0.179382),
    "product": (lambda u: u.prod(axis=1), 47.9117),
    "sum of squares": (lambda u: (u**2).sum(axis=1), 17.8935),
    "sum of u exp(u)": (lambda u: (u * np.exp(u)).sum(axis=1), 370872),
    "sum of logarithms": (lambda u: np.log(u).sum(axis=1), 0.00812704),
}
PAPER_ERRORS = {
    "hammersley": (0.074, 0.112, 0.109, 0.041, 0.089),
    "lhs": (0.347, 0.301, 0.360, 0.092, 0.302),
    "median_lhs": (0.500, 0.545, 0.391, 0.131, 0.543),
    "monte_carlo": (1.786, 1.797, 1.611, 1.402, 1.834),
}
_LOW, _HIGH = np.array([1, 3, 1]), np.array([6, 7, 5])
_TARGET = stats.norm([4, 5.5, 3.5], np.array([2, 3, 1]) / (2 * 4.41717))


def _units(scheme: str, *seed: int) -> np.ndarray:
    """Hammersley's points are one fixed set. A random shift gives another that is just as even."""
    generator = np.random.default_rng(seed)
    if scheme == "shifted hammersley":
        return (unit_sample("hammersley", 250, 3, generator) + generator.random(3)) % 1
    return unit_sample(scheme, 250, 3, generator)


def _by_kernels(scheme: str, seed: int) -> list[float]:
    """The effective runs, then the error for each function."""
    base, new = _LOW + _units(scheme, seed, 0) * (_HIGH - _LOW), _TARGET.ppf(_units(scheme, seed, 1))
    pairs = zip(base.T, new.T, strict=True)
    weights = normalised(np.sum([kernel_log_density(a, b) - kernel_log_density(a, a) for a, b in pairs], axis=0))
    outputs = [(function(base), variance) for function, variance in FUNCTIONS.values()]
    return [effective_size(weights), *(abs(weights @ (y - weights @ y) ** 2 / true - 1) for y, true in outputs)]


def _by_regression(scheme: str, seed: int) -> list[float]:
    base = _LOW + _units(scheme, seed, 0) * (_HIGH - _LOW)
    draws, is_fixed = _TARGET.ppf(unit_sample("hammersley", 1024, 3, np.random.default_rng(0))), np.ones(3, dtype=bool)
    return [
        abs(Regression(base, function(base), None).over(draws, is_fixed, ~is_fixed)(draws).var() / variance - 1)
        for function, variance in FUNCTIONS.values()
    ]


def reweighting_rows(kernel_seeds: int, regression_seeds: int) -> Iterator[list[object]]:
    def shown(errors: Iterable[float]) -> list[str]:
        return [f"{error:.1%}" for error in errors]

    for scheme, paper in PAPER_ERRORS.items():
        found = np.mean([_by_kernels(scheme, seed) for seed in range(1 if scheme == "hammersley" else 50)], axis=0)
        yield ["Paper", scheme, "", *shown(paper)]
        yield ["Kernel weights", scheme, f"{found[0]:.1f}", *shown(found[1:])]
    shifted = np.array([_by_kernels("shifted hammersley", seed) for seed in range(kernel_seeds)])
    luckiest, median = shifted[shifted[:, 1:].max(axis=1).argmin()], np.median(shifted, axis=0)
    for name, found in (("median", median), ("luckiest", luckiest)):
        yield ["Kernel weights", f"hammersley, {name} of {kernel_seeds} shifts", f"{found[0]:.1f}", *shown(found[1:])]
    yield ["Regression", "hammersley", "", *shown(_by_regression("hammersley", 0))]
    worst = np.max([_by_regression("monte_carlo", seed) for seed in range(regression_seeds)], axis=0)
    yield ["Regression", f"monte_carlo, worst of {regression_seeds}", "", *shown(worst)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=["reference", "dimension", "cvar", "coverage", "reweighting"])
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    seeds = arguments.seeds
    if "reference" in arguments.sections:
        header = [
            "Problem",
            "samples",
            f"Good, of {seeds}",
            "Worst true value",
            "BONUS runs (most)",
            "SQP runs, paper's sample",
            "SQP runs, best sample",
        ]
        print_table("Model runs to a good design", header, reference_rows(seeds))
    if "dimension" in arguments.sections:
        header = ["Inputs", "samples=50", "samples=150", "As published, samples=1000"]
        print_table("Largest error in a decision (model runs)", header, dimension_rows(min(seeds, 3)))
    if "cvar" in arguments.sections:
        header = ["Spread", "Level", "Largest order", "Least CVaR", "Median loss", "Worst loss", "Model runs"]
        cases = (0.3, 0.99, 300), (0.5, 0.95, 1000)
        print_table(f"BONUS against the least CVaR, {seeds} seeds", header, (cvar_row(*case, seeds) for case in cases))
    if "coverage" in arguments.sections:
        rows = (coverage_row(statistic, 100) for statistic in ("mean", "variance", "std", "quantile", "cvar"))
        print_table("Intervals that cover the true value", ["Statistic", "Of 100 seeds"], rows)
    if "reweighting" in arguments.sections:
        header = ["Estimate", "Points", "Effective runs", *FUNCTIONS]
        print_table("Error in the variance", header, reweighting_rows(200, seeds))


if __name__ == "__main__":
    main()
