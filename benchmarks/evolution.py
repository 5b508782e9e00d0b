"""CPU time to the optimum, beside fcmaes, pygmo, SciPy's differential evolution and pymoo on the same Pyomo model."""

import argparse
import contextlib
import math
import statistics
import time
import warnings

from benchmarks.common import PLANT_3, PLANT_6, PUMPS, TANKS_3, Case, is_solved, print_table, solve, warm_up
from benchmarks.evolution_peers import PEERS, Finished, Search, Watched
from models import griewangk, schwefel

CASES = (
    *(PLANT_3, PLANT_6, PUMPS, TANKS_3),
    Case("Schwefel, 30 variables", schwefel.build, -12569.4866),
    Case("Griewangk, 10 variables", griewangk.build, 0),
)
_BEATEN = 10  # a peer that has taken so many times as long as another is stopped
_RESTARTS = 10_000  # seeds that are kept for those of one run


def own_seconds(case: Case, seed: int) -> float:
    model = case.build()
    began = time.process_time()
    solve("acp", model, seed=seed, target=case.target())
    seconds = time.process_time() - began
    return seconds if is_solved(case, model) else math.inf


def peer_seconds(case: Case, search: Search, cap: float, seed: int) -> float:
    """With restarts until the target or the cap. Infinite for a miss."""
    watched, restart = Watched(case, cap), seed * _RESTARTS
    while watched.seconds is None:
        with contextlib.suppress(Finished):
            search(watched, restart := restart + 1)
    return watched.seconds if watched.seconds < math.inf and is_solved(case, watched.model) else math.inf


def typical_seconds(case: Case, search: Search, cap: float, seeds: int) -> float:
    """The median, unless the first seed misses: then the others are not run."""
    first = peer_seconds(case, search, cap, 0)
    others = range(1, seeds if first < math.inf else 1)
    return statistics.median([first, *(peer_seconds(case, search, cap, seed) for seed in others)])


def row(case: Case, seeds: int, factor: float) -> list[str]:
    own = statistics.median(own_seconds(case, seed) for seed in range(seeds))
    if own == math.inf:
        return [case.name, "missed", *["-"] * (len(PEERS) + 1)]
    best, cells = math.inf, []
    for searches in PEERS.values():
        cap = min(factor * own, _BEATEN * best)
        seconds, name = min((typical_seconds(case, search, cap, seeds), name) for name, search in searches.items())
        cells.append(f"{seconds:.3f} ({name})" if seconds < math.inf else f"over {cap:.1f}")
        best = min(best, seconds)
    return [case.name, f"{own:.3f}", *cells, f"{best / own:.1f}" if best < math.inf else f"over {factor:g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cap", type=float, default=150, help="a peer's time limit, as a multiple of our time")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the peers' advice on runs that they have not finished
    warm_up(["acp"])
    for searches in PEERS.values():
        for search in searches.values():
            peer_seconds(PLANT_3, search, 0.1, 0)
    print_table(
        f"Seconds to the optimum: medians of {arguments.seeds} seeds",
        ["Model", "acp", *PEERS, "Best peer / acp"],
        (row(case, arguments.seeds, arguments.cap) for case in CASES),
    )


if __name__ == "__main__":
    main()
