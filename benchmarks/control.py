"""Optimal control: how often the solvers find the optimum, and how fast beside the usual tools."""

import argparse
import statistics
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pyomo_acp
from benchmarks.common import Case, print_table, solve
from benchmarks.control_peers import collocate, evolve, simulated_objective
from models import (
    bang_bang,
    batch_reactor,
    bifunctional_catalyst,
    catalyst_mixing,
    fed_batch_reactor,
    induced_bioreactor,
    inverse_heat_transfer,
    luus_four_state,
    multimodal_cstr,
    nagurka,
    photochemical_cstr,
    plug_flow_reactor,
    van_der_pol,
)


class Staged(NamedTuple):
    case: Case
    options: dict[str, Any]

    @property
    def name(self) -> str:
        return self.case.name + (f", {self.options['stages']} stages" if self.options else "")

    def solve(self, solver: str, seed: int, **options: Any) -> pyomo_acp.Report:
        return solve(solver, self.case.build(), seed=seed, **self.options | options)

    def is_solved(self, report: pyomo_acp.Report) -> bool:
        return report.feasible and self.case.is_reached(report.objective)


FED_BATCH = Staged(Case("Park-Ramirez", fed_batch_reactor.build, 32.68687, -1), {"stages": 45})
MAIN = (
    FED_BATCH,
    Staged(Case("Batch reactor", batch_reactor.build, 0.6100704, -1), {"stages": 10}),
    Staged(Case("Luus four-state", luus_four_state.build, 0.1201140), {"stages": 10}),
    Staged(Case("Multimodal CSTR", multimodal_cstr.build, 0.137258), {"stages": 10}),
    Staged(Case("Bifunctional catalyst", bifunctional_catalyst.build, 10.094164e-3, -1), {"stages": 10}),
)
PHAMS = (
    Staged(Case("Plug-flow reactor", plug_flow_reactor.build, 0.1780172, -1), {"stages": 10}),
    Staged(Case("Photochemical CSTR", photochemical_cstr.build, 339.09678, -1), {"stages": 20}),
    Staged(Case("Nagurka", nagurka.build, 153.97817), {"stages": 10}),
    Staged(Case("Inverse heat transfer", inverse_heat_transfer.build, 0.032385), {}),
)
OTHERS = (
    Staged(Case("Van der Pol", van_der_pol.build, 2.926188), {"stages": 10}),
    Staged(Case("Catalyst mixing", catalyst_mixing.build, 0.0480497, -1), {"stages": 20}),
    Staged(Case("Bang-bang", bang_bang.build, 1.453329), {"stages": 20}),
    Staged(Case("Lee-Ramirez", induced_bioreactor.build, 6.148172, -1), {"stages": 10}),
    *PHAMS,
)
ADAPTIVE = (
    Staged(Case("Catalyst mixing", catalyst_mixing.build, 0.04805569, -1), {"stages": 8, "profile": "adaptive"}),
    Staged(Case("Bang-bang", bang_bang.build, 1.003475), {"stages": 8, "profile": "adaptive"}),
)
SUCCESS = {
    "main": (MAIN, ("lares", "affeda", "acp")),
    "others": (OTHERS, ("acp",)),
    "pham": (PHAMS, ("pham",)),
    "adaptive": (ADAPTIVE, ("lares", "acp")),
}
SECTIONS = (*SUCCESS, "evolution", "collocation", "stages")


def success(problems: Sequence[Staged], solvers: Sequence[str], seeds: int) -> Iterator[list[str]]:
    for problem in problems:
        cells = []
        for solver in solvers:
            solved, seconds = 0, []
            for seed in range(seeds):
                began = time.process_time()
                solved += problem.is_solved(problem.solve(solver, seed))
                seconds.append(time.process_time() - began)
            cells.append(f"{solved}/{seeds} ({statistics.median(seconds):.1f} s)")
        yield [problem.name, f"{problem.case.best:.7g}", *cells]


def evolution(seeds: int, cap: float) -> Iterator[list[str]]:
    target = FED_BATCH.case.target(1e-3)
    peer_seconds, peer_best = evolve(FED_BATCH.options["stages"], target, cap, seed=0)
    over = "" if peer_best >= target else "over "
    yield [
        "SciPy's differential evolution over `solve_ivp`, one seed",
        f"{over}{peer_seconds:.0f}",
        f"{peer_best:.4f}",
        "",
    ]
    for solver in ("lares", "affeda", "acp"):
        reports = [FED_BATCH.solve(solver, seed, target=target, time_limit=cap) for seed in range(seeds)]
        seconds, best = (
            statistics.median(getattr(each, name) for each in reports) for name in ("seconds", "objective")
        )
        yield [f"`{solver}`", f"{seconds:.2f}", f"{best:.4f}", f"{over}{peer_seconds / seconds:.0f}"]


def collocation(seeds: int) -> Iterator[list[str]]:
    """The scheme has an error of its own, so a solve is judged by simulating its control."""
    for problem in MAIN:
        seconds, found = [], 0
        for seed in range(seeds):
            model = collocate(problem.case.build(), problem.options["stages"], seed)
            report = solve("acp_ipopt", model, time_limit=60)
            seconds.append(report.seconds)
            found += report.feasible and problem.case.is_reached(simulated_objective(problem.case.build(), model))
        yield [problem.name, f"{found}/{seeds}", f"{statistics.median(seconds):.2f}"]


def stages(seeds: int) -> Iterator[list[str]]:
    """To within 0.1% of the optimum of the finest profiles, which 45 stages can just reach."""
    target, first = FED_BATCH.case._replace(best=32.69391).target(1e-3), None
    for count in (45, 90, 150, 300, 450):
        reports = [FED_BATCH.solve("acp", seed, stages=count, target=target, time_limit=300) for seed in range(seeds)]
        seconds = statistics.median(report.seconds for report in reports)
        first = first or seconds
        reached = sum(report.objective >= target for report in reports)
        yield [str(count), f"{reached}/{seeds}", f"{seconds:.2f}", f"{seconds / first:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--cap", type=float, default=600, help="seconds for differential evolution")
    arguments = parser.parse_args()
    if not set(arguments.sections) <= set(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}")
    seeds = arguments.seeds
    for solver in ("acp", "acp_ipopt"):  # loads the compiled kernels and Ipopt
        MAIN[1].solve(solver, 0, max_evals=3000)
    for section in arguments.sections or SECTIONS:
        if section in SUCCESS:
            problems, solvers = SUCCESS[section]
            title = f"Seeds within 1e-4 of the optimum, and the median CPU time of a solve ({section})"
            print_table(title, ["Problem", "Optimum", *solvers], success(problems, solvers, seeds))
        elif section == "evolution":
            header = ["Method", "Seconds", "Objective", "Ratio"]
            print_table(f"{FED_BATCH.name}: to within 0.1%", header, evolution(seeds, arguments.cap))
        elif section == "collocation":
            header = ["Problem", "Within 1e-4", "Seconds"]
            print_table("Collocation and Ipopt, from random controls", header, collocation(seeds))
        else:
            header = ["Stages", "Reached", "Seconds", "Relative"]
            print_table("Park-Ramirez with `acp`: to within 0.1%", header, stages(min(seeds, 5)))


if __name__ == "__main__":
    main()
