"""Whether a proved bound is ever false: on random models, against enumeration and against a dense grid."""

import argparse
import logging
import math
import sys

from benchmarks.common import print_table, solve
from benchmarks.enumerated import Instance
from benchmarks.sampled import Sampled

_OPTIONS = {"patience": 0.3, "time_limit": 1}


def _on_a_grid(seed: int, gap: float | None) -> tuple[str, float, bool]:
    instance = Sampled(seed)
    report = solve("acp", instance.model, seed=seed, gap=gap, **_OPTIONS)
    return report.stop, report.bound, instance.is_refuted(report.bound)


def _enumerated(seed: int, gap: float | None) -> tuple[str, float, bool]:
    instance = Instance(seed)
    report = solve("acp", instance.model, seed=seed, gap=gap, **_OPTIONS)
    return report.stop, report.bound, instance.is_refuted(report.bound)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=300, help="how many models of each kind")
    parser.add_argument("--first", type=int, default=0, help="the first model's seed")
    arguments = parser.parse_args()
    logging.disable(logging.ERROR)
    seeds, rows = range(arguments.first, arguments.first + arguments.count), []
    for name, run in (("Discrete, enumerated", _enumerated), ("Nonlinear, on a grid", _on_a_grid)):
        for gap in (None, 1e-4):
            stops, bounds, refuted = zip(*(run(seed, gap) for seed in seeds), strict=True)
            for seed in (seed for seed, is_false in zip(seeds, refuted, strict=True) if is_false):
                print(f"{name}, gap {gap}: false bound on model {seed}", file=sys.stderr)
            rows.append([name, gap or "none", sum(map(math.isfinite, bounds)), stops.count("proved"), sum(refuted)])
    print_table(f"{len(seeds):,} models of each kind", ["Models", "`gap`", "Finite bounds", "Proved", "False"], rows)


if __name__ == "__main__":
    main()
