"""The two entry points: ``simulate`` for one run, and ``replicate`` for several."""

import contextlib
import os
import secrets
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from pyomo_acp.errors import InputError
from pyomo_acp.pemc import checks
from pyomo_acp.pemc.driver import Settings
from pyomo_acp.pemc.mechanisms import Mechanism
from pyomo_acp.pemc.results import Replicates, Run
from pyomo_acp.pemc.runner import Runner
from pyomo_acp.pemc.starts import Population
from pyomo_acp.pemc.system import System
from pyomo_acp.runtime.workers.pool import Workers, checked_workers

_Method = Literal["exact", "tau", "hybrid", "weighted"]
_EVENTS_PER_PARTICLE = 2000
_FEWEST_MAX_EVENTS = 20_000_000
_WORKING_COPIES = 6  # of the sample, during a run


def simulate(
    start: Population | Sequence[Population],
    mechanisms: Mechanism | Sequence[Mechanism],
    times: ArrayLike,
    *,
    particles: int = 10_000,
    method: _Method = "exact",
    seed: int | None = None,
    resample: bool = True,
    f: float | None = None,
    resolution: int = 8,
    max_events: int | None = None,
) -> Run:
    """Simulate a population balance from time 0, and record the particles at each of ``times``.

    - ``particles``: the size of the sample.
    - ``method``: ``"exact"``, ``"tau"``, ``"hybrid"``, or ``"weighted"`` for wide distributions.
    - ``seed``: the same seed gives the same run. Without one, a seed is drawn and kept in the result.
    - ``resample``: keep the count between half and twice ``particles``. ``False`` is a finite system.
    - ``f``: a fixed number of events for each leap. By default a leap controls its own error.
    - ``resolution``: grid sizes for each doubling of volume; a power of two up to 64.
    - ``max_events``: give up after this many. By default 2,000 for each particle, or 20 million if more.

    Raises ``RunawayError`` on gelation or runaway breakage.
    """
    system = System(start, mechanisms)
    settings = _settings(system, times, particles, method, resample, f, resolution, max_events)
    _check_memory(system, settings, kept=1, running=1)
    return Runner(system, settings)(_seed(seed))


def replicate(
    start: Population | Sequence[Population],
    mechanisms: Mechanism | Sequence[Mechanism],
    times: ArrayLike,
    *,
    runs: int = 8,
    workers: Any = None,
    particles: int = 10_000,
    method: _Method = "exact",
    seed: int | None = None,
    resample: bool = True,
    f: float | None = None,
    resolution: int = 8,
    max_events: int | None = None,
) -> Replicates:
    """Independent runs of ``simulate``.

    ``workers`` is a number of threads (by default one for each processor), a ``concurrent.futures.Executor`` or a
    Dask ``Client``. The results do not depend on it, and each run's own ``seed`` repeats it in ``simulate``.
    """
    runs = checks.whole_number(runs, "runs", 2)
    if workers is None or isinstance(workers, Real):
        workers = (os.cpu_count() or 1) if workers is None else checks.whole_number(workers, "workers", 1)
    else:
        workers = checked_workers(workers)
    system = System(start, mechanisms)
    settings = _settings(system, times, particles, method, resample, f, resolution, max_events)
    seed = _seed(seed)
    seeds = np.random.SeedSequence(seed).generate_state(runs, np.uint64).tolist()
    runner = Runner(system, settings)
    with (
        ThreadPoolExecutor(workers) if isinstance(workers, int) else contextlib.nullcontext(workers) as executor,
        Workers(executor) as pool,
    ):
        _check_memory(system, settings, kept=runs, running=min(runs, pool.size) if pool.shares_memory else 0)
        return Replicates(runner.run_all(seeds, pool), seed)


def _seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else checks.whole_number(seed, "seed", 0)


def _settings(
    system: System,
    times: ArrayLike,
    particles: int,
    method: str,
    resample: bool,
    f: float | None,
    resolution: int,
    max_events: int | None,
) -> Settings:
    particles = checks.whole_number(particles, "particles", 2)
    checks.one_of(method, "method", get_args(_Method))
    if f is not None and method in ("exact", "weighted"):
        raise InputError(f"f is the size of a leap, and method={method!r} takes none: use 'tau', or leave f out")
    if method == "weighted" and not resample:
        raise InputError("resample=False is a finite system, whose particles have no weights: use method='tau'")
    if f is not None and not 1 <= checks.number(f, "f") <= particles:
        raise InputError(f"f, the events in a leap, must lie between 1 and particles ({particles}), not at {f}")
    if method != "hybrid" and any(mechanism.fast is not None for mechanism in system.discrete):
        raise InputError(f"fast has no meaning for method={method!r}: use 'hybrid', or leave fast out")
    if max_events is None:
        max_events = max(_EVENTS_PER_PARTICLE * particles, _FEWEST_MAX_EVENTS)
    return Settings(
        times=checks.increasing(times, "times"),
        particles=particles,
        method=method,
        resample=checks.one_of(resample, "resample", (True, False)),
        f=float(f or 0),
        resolution=int(checks.one_of(resolution, "resolution", (1, 2, 4, 8, 16, 32, 64))),
        max_events=checks.whole_number(max_events, "max_events", 1),
    )


def _check_memory(system: System, settings: Settings, kept: int, running: int) -> None:
    is_weighted = settings.method == "weighted"
    sample = 8 * settings.particles * (1 + is_weighted + len(system.properties))
    needed = sample * (kept * len(settings.times) + running * _WORKING_COPIES * (1 + is_weighted))
    try:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # not on Windows
        return
    if 0 < installed < needed:
        raise InputError(
            f"Keeping every particle at each time needs about {needed / 1e9:,.0f} GB, and this computer has "
            f"{installed / 1e9:,.0f} GB: use fewer particles, times or runs"
        )
