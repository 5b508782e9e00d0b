"""The options that all solvers share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_acp.runtime.options import option

UNCERTAINTY_OPTIONS = ("statistic", "level", "samples", "sampling", "check_samples", "estimator")
# A run can be resumed with other values of these. The seed and the chains come from its checkpoint.
FREE_ON_RESUME = (
    *("time_limit", "max_evals", "target", "gap", "patience", "strict_status", "elements", "seed", "chains"),
    *("workers", "eval_timeout", "checkpoint", "callback"),
)


@dataclass(frozen=True)
class Options:
    seed: int | None = option(
        None, "makes the run repeatable, unless the clock stops it; drawn when not given", 0, kind=int
    )
    time_limit: float = option(math.inf, "the most seconds for the whole call of `solve()`", above=0)
    max_evals: float = option(math.inf, "the most evaluations, with those of the local solver", 1, kind=int)
    target: float | None = option(
        None, "stop at a feasible objective this good, and do not give up before a limit", kind=float
    )
    patience: float = option(1.0, "multiplies the wait for a better point; `inf` uses the whole of a limit", above=0)
    feas_tol: float = option(
        1e-6, "the largest violation of any constraint, [in its unit](tolerances.md)", most=1e6, above=0
    )
    polish: bool = option(True, "refine points with a local solver and an integer neighbourhood search")
    reduce: bool = option(True, "tighten bounds, eliminate defined variables and rescale wide ranges")
    pool_size: int = option(
        10, "how many distinct optima to keep; where it is given, a proof does not end the search for them", 1, 10_000
    )
    strict_status: bool = option(False, "report `locallyOptimal`, `noSolution` and limits in place of Ipopt's words")
    workers: Any = option(
        1, "the cores or the cluster to use", kind=object, choices=("a number of cores", "an Executor", "a Dask Client")
    )
    chains: int | None = option(
        None, "how many steps of the search are under way at once; chosen when not given", 1, 10_000, kind=int
    )
    eval_timeout: float = option(math.inf, "seconds after which a black-box call counts as failed", above=0)
    checkpoint: Any = option(
        None, "saved as the run goes, and resumed when it exists", kind=object, choices=("the path of a file",)
    )
    callback: Callable[[Any], object] | None = option(
        None,
        "is shown each improvement, and returns True to stop the run",
        kind=object,
        choices=("a function of one argument",),
    )
    stages: int | None = option(None, "how many intervals a control is cut into", 1, 5000, kind=int)
    profile: str | None = option(
        None,
        "the shape of a control; `piecewise_constant` when not given",
        kind=str,
        choices=("piecewise_constant", "piecewise_linear", "adaptive"),
    )
    elements: Sequence[Any] | None = option(None, "the element types that an `adaptive` segment can take", kind=list)
    breakpoint_window: float = option(
        0.9, "beta of LARES-PR: how much of the gaps beside a breakpoint it can move through at once", most=1, above=0
    )
    integrator: str = option("auto", "how the search simulates", choices=("auto", "explicit", "implicit", "sundials"))
    statistic: str | None = option(
        None,
        "what is optimised under uncertainty; `mean` when not given",
        kind=str,
        choices=("mean", "variance", "std", "quantile", "cvar"),
    )
    level: float | None = option(None, "the level of a quantile or a CVaR", most=1, above=0, kind=float)
    samples: int | None = option(
        None, "model runs in BONUS's first base sample, or in each sample average", 4, 1e6, kind=int
    )
    sampling: str | None = option(
        None,
        "how samples are placed; `hammersley` when not given",
        kind=str,
        choices=("hammersley", "lhs", "median_lhs", "sobol", "monte_carlo"),
    )
    check_samples: int | None = option(
        None, "fresh model runs that check a design under uncertainty", 10, 1e7, kind=int
    )
    estimator: str | None = option(
        None,
        "how BONUS estimates from its runs",
        kind=str,
        choices=("auto", "exact_weights", "kernel_weights", "regression"),
    )
    gap: float | None = option(None, "go on until this relative gap is [proved](bounds.md)", 0, kind=float)
