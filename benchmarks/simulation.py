"""One simulation by the search's integrators, beside one call of CasADi's CVODES that is as accurate.

CVODES gets the same right side, and all the stages in one ``mapaccum`` call, so it pays nothing for Python.
"""

import functools
import timeit
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.common import print_table
from models import bifunctional_catalyst, fed_batch_reactor
from pyomo_acp.evaluate.simulator import Simulator
from pyomo_acp.evaluate.timeline import Timelines, interval_tape
from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.problem.symbolic import to_casadi
from pyomo_acp.read.model import read_model
from pyomo_acp.read.profiles import Shaping

CASES = (
    ("Park-Ramirez, 45 stages", fed_batch_reactor.build, 45, (0.0, 2.0)),
    ("Bifunctional catalyst (stiff), 10 stages", bifunctional_catalyst.build, 10, (0.6, 0.9)),
)
PROFILES = 20

Simulate = Callable[[np.ndarray], np.ndarray]


def cvodes(dynamics: Dynamics, tolerance: float) -> Simulate:
    """From the controls to the quantities that the objective reads at the end. The stages must be equal."""
    n, any_values = dynamics.n_states, dynamics.values(np.zeros(dynamics.n_arguments))
    timeline = Timelines(dynamics)(any_values)
    times = any_values[timeline.edges]
    tape = interval_tape(dynamics, [*range(n), *(dynamics.first_quantity + dynamics.reading_quantities)])
    time, states, given = ca.SX.sym("t"), ca.SX.sym("x", n), ca.SX.sym("p", tape.n_inputs - n)
    outputs = to_casadi(tape, ca.vertcat(given[0] + time, states, given[1:]), Budget())
    options = {"reltol": tolerance, "abstol": 0.01 * tolerance}
    equations = {"t": time, "x": states, "p": given, "ode": outputs[:n]}
    stage = ca.integrator("stage", "cvodes", equations, 0.0, times[1] - times[0], options)
    x, p, controls = ca.MX.sym("x", n), ca.MX.sym("p", given.numel()), ca.MX.sym("u", dynamics.n_arguments)
    values = ca.vertcat(controls, dynamics.constants)
    table = ca.horzcat(*(values[[edge, *row]] for edge, row in zip(timeline.edges, timeline.inputs, strict=False)))
    stages = ca.Function("step", [x, p], [stage(x0=x, p=p)["xf"]]).mapaccum(len(times) - 1)
    read = ca.Function("read", [time, states, given], [outputs[n:]])
    last = stages(values[dynamics.initial.tolist()], table)[:, -1]
    whole = ca.Function("whole", [controls], [read(times[1] - times[0], last, table[:, -1])])
    return lambda profile: whole(profile).full().ravel()


def microseconds(simulate: Simulate, profiles: np.ndarray, repeats: int) -> float:
    """The mean over the profiles of each one's fastest run."""
    runs = [[timeit.timeit(functools.partial(simulate, each), number=1) for each in profiles] for _ in range(repeats)]
    return 1e6 * float(np.min(runs, axis=0).mean())


def row(name: str, build: Callable[[], Any], stages: int, bounds: tuple[float, float]) -> list[str]:
    dynamics = read_model(build(), Budget(), 1e-6, shaping=Shaping(stages)).dynamics
    profiles = np.random.default_rng(0).uniform(*bounds, (PROFILES, stages))
    exact = np.array(list(map(cvodes(dynamics, 1e-13), profiles)))

    def error(simulate: Simulate) -> float:
        found = np.array(list(map(simulate, profiles)))[:, : exact.shape[1]]
        return float(np.median(np.abs(found / exact - 1).max(axis=1)))

    ours = functools.partial(Simulator(dynamics, Budget()), roughly=True)
    own_time, own_error = microseconds(ours, profiles, 100), error(ours)
    # The tightest tolerance at which CVODES is still no more accurate than we are.
    peer = cvodes(dynamics, 1e-4)
    for exponent in np.arange(4.5, 12, 0.5):
        if error(tighter := cvodes(dynamics, 10**-exponent)) < own_error:
            break
        peer = tighter
    peer_time = microseconds(peer, profiles, 10)
    figures = f"{own_time:.0f}", f"{own_error:.0e}", f"{peer_time:.0f}", f"{error(peer):.0e}"
    return [name, *figures, f"{peer_time / own_time:.0f}"]


def main() -> None:
    print_table(
        f"One simulation, over {PROFILES} random profiles. Errors are relative, and medians.",
        ["Model", "Ours (us)", "Error", "CVODES (us)", "Error", "Ratio"],
        (row(*case) for case in CASES),
    )


if __name__ == "__main__":
    main()
