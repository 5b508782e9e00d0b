"""One simulation by the search's integrators, beside one call of CasADi's CVODES that is as accurate.

CVODES gets the same right side, and all the stages in one ``mapaccum`` call, so it pays nothing for Python.
Then an ensemble in SIMD lanes, beside the same scheme one by one: ours, and in C around CasADi's generated code.
"""

import functools
import timeit
from collections.abc import Callable
from typing import Any

import casadi as ca
import numba
import numpy as np

from benchmarks import generated
from benchmarks.common import print_table
from models import bifunctional_catalyst, fed_batch_reactor
from pyomo_acp.expression.symbolic import to_casadi
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.read.model import read_model
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.jit import OPTIONS
from pyomo_acp.subsolvers.simulation import integrators
from pyomo_acp.subsolvers.simulation.simulator import ROUGH, Simulator
from pyomo_acp.subsolvers.simulation.timeline import Timelines, interval_tape

CASES = (
    ("Park-Ramirez, 45 stages", fed_batch_reactor.build, 45, (0.0, 2.0)),
    ("Bifunctional catalyst (stiff), 10 stages", bifunctional_catalyst.build, 10, (0.6, 0.9)),
)
PROFILES = 20
ENSEMBLE, GENERATION = 252, 14

# The explicit part of integrators.integrate. It is spared the paths, and its sizes and coefficients are constants.
DRIVER = """
void run(const double *values, const double *times, const long long *inputs, const long long *initial,
         const double *floors, const double *tolerance, double *results) {
    for (int point = 0; point < POINTS; point++, values += VALUES) {
        double x[INPUTS], out[OUTPUTS], y[N], k[7][N], span = times[INTERVALS] - times[0], proposal = 1e-3 * span;
        for (int i = 0; i < N; i++) y[i] = values[initial[i]];
        for (int interval = 0; interval < INTERVALS; interval++) {
            double time = x[0] = times[interval], end = times[interval + 1];
            for (int i = 0; i < N; i++) x[1 + i] = y[i];
            for (int i = 0; i < INPUTS - 1 - N; i++) x[1 + N + i] = values[inputs[interval * (INPUTS - 1 - N) + i]];
            evaluate(x, out);
            for (int i = 0; i < N; i++) k[0][i] = out[i];
            while (end - time > 1e-14 * span) {
                int is_last = 1.05 * proposal >= end - time;
                double step = is_last ? end - time : proposal, squares = 0;
                #pragma GCC unroll 6
                for (int stage = 1; stage < 7; stage++) {
                    x[0] = time + C[stage] * step;
                    for (int i = 0; i < N; i++) {
                        double change = 0;
                        for (int j = 0; j < stage; j++) change += A[stage][j] * k[j][i];
                        x[1 + i] = y[i] + step * change;
                    }
                    evaluate(x, out);
                    for (int i = 0; i < N; i++) k[stage][i] = out[i];
                }
                for (int i = 0; i < N; i++) {
                    double error = 0, before = fabs(y[i]), after = fabs(x[1 + i]);
                    for (int j = 0; j < 7; j++) error += E[j] * k[j][i];
                    error *= step / (floors[i] + (before > after ? before : after));
                    squares += error * error;
                }
                double error = sqrt(squares / N) / *tolerance, growth = 0.9 / pow(error, 0.2);
                double next = step * (growth > 5 ? 5 : growth > 0.2 ? growth : 0.2);
                proposal = error <= 1 && is_last && proposal > next ? proposal : next;
                if (error <= 1) {
                    time = is_last ? end : time + step;
                    for (int i = 0; i < N; i++) y[i] = x[1 + i], k[0][i] = k[6][i];
                }
            }
        }
        for (int i = N; i < OUTPUTS; i++) *results++ = out[i];
    }
}
"""
COEFFICIENTS = {"A[7][7]": integrators.EXPLICIT, "C[7]": integrators.EXPLICIT_TIMES, "E[7]": integrators.EXPLICIT_ERROR}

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


@numba.njit(**OPTIONS)
def one_by_one(system: integrators.System, values: np.ndarray, initial: np.ndarray, settings: Any) -> None:
    """Our scalar integrator, with no Python between the simulations."""
    for point in range(len(values)):
        for i in range(len(initial)):
            system.unknowns[i] = values[point, initial[i]]
        integrators.integrate(system, values[point], *settings)


def ensemble_rows(build: Callable[[], Any], stages: int, bounds: tuple[float, float]) -> list[list[str]]:
    dynamics = read_model(build(), Budget(), 1e-6, shaping=Shaping(stages)).dynamics
    profiles = np.random.default_rng(0).uniform(*bounds, (ENSEMBLE, stages))
    simulator, n = Simulator(dynamics, Budget()), dynamics.n_states
    while not simulator.system.rates.lanes_address:
        results = simulator.many(profiles, roughly=True)
    values = np.array([dynamics.values(profile) for profile in profiles])
    timeline, system = simulator.timelines(values[0]), simulator.system
    times, readings = values[0, timeline.edges], dynamics.first_quantity + dynamics.reading_quantities
    record, peaks = np.empty((len(times), n + len(readings))), np.empty((len(times) - 1, len(dynamics.paths)))
    settings = times, timeline.inputs, False, ROUGH, 0.0, 10_000, record, peaks
    sizes = {"POINTS": ENSEMBLE, "VALUES": values.shape[1], "INTERVALS": len(times) - 1, "N": n}
    tables = [f"const double {name} = {{{str(table.ravel().tolist())[1:-1]}}};" for name, table in COEFFICIENTS.items()]
    source = "".join(f"static {table}\n" for table in tables) + DRIVER
    in_c = generated.build(interval_tape(dynamics, [*range(n), *readings]), source, sizes)
    by_c = np.empty((ENSEMBLE, len(readings)))
    given = values, times, timeline.inputs, dynamics.initial, system.floor, np.array([ROUGH]), by_c
    generations, lanes = profiles.reshape(-1, GENERATION, stages), f"SIMD lanes, {ENSEMBLE} per call from Python"
    works: dict[str, Callable[[], object]] = {
        "One per call from Python": lambda: [simulator(profile, roughly=True) for profile in profiles],
        "One by one, in a compiled loop": lambda: one_by_one(system, values, dynamics.initial, settings),
        **({generated.NAME: lambda: in_c(*given)} if in_c else {}),
        f"SIMD lanes, {GENERATION} per call from Python": lambda: [simulator.many(each, True) for each in generations],
        lanes: lambda: simulator.many(profiles, roughly=True),
    }
    seconds = generated.best_seconds(works, 100)
    np.testing.assert_array_equal(results, [simulator(profile, roughly=True) for profile in profiles])
    rows = [[name, f"{1e6 * each / ENSEMBLE:.1f}", f"{each / seconds[lanes]:.1f}"] for name, each in seconds.items()]
    if not in_c:
        return [*rows, [generated.NAME, generated.SKIPPED, ""]]
    np.testing.assert_allclose(by_c, results[:, : len(readings)], rtol=1e-8)
    return rows


def main() -> None:
    print_table(
        f"One simulation, over {PROFILES} random profiles. Errors are relative, and medians.",
        ["Model", "Ours (us)", "Error", "CVODES (us)", "Error", "Ratio"],
        (row(*case) for case in CASES),
    )
    print_table(
        f"{CASES[0][0]}: an ensemble of {ENSEMBLE} random profiles, all by the same scheme and tolerance.",
        ["Simulated", "Microseconds each", "Times slower than lanes"],
        ensemble_rows(*CASES[0][1:]),
    )


if __name__ == "__main__":
    main()
