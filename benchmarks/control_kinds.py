"""On/off controls beside Bonmin, and a fit to several experiments beside SciPy's least squares, in CPU time."""

import argparse
import contextlib
import functools
import io
import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import integrate, optimize

from benchmarks.common import print_table, solve

SEASON, STAGES, FIRST_STATES = 12.0, 60, (0.5, 0.7, 0.0)
TEMPERATURES, SAMPLE_TIMES = (300, 315, 330, 345), (0.5, 1.0, 2.0, 3.0, 5.0, 8.0)
TRUE_PARAMETERS, FIRST_GUESS, NOISE = (-0.5, 5.0, -1.5, 7.0), (0.0, 3.0, 0.0, 3.0), 0.01
PARAMETER_BOUNDS = ((-4, 2), (0, 15)) * 2


def _fishing_rates(x: Any, is_fishing: Any) -> list[Any]:
    """Sager's Lotka-Volterra problem: fish or not, to bring prey and predators to 1."""
    prey, predators = x[0], x[1]
    deviation = (prey - 1) ** 2 + (predators - 1) ** 2
    return [prey * (1 - predators - 0.4 * is_fishing), predators * (prey - 1 - 0.2 * is_fishing), deviation]


def fishing() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, SEASON))
    m.on = pyo.Var(m.t, domain=pyo.Binary)
    m.x = pyo.Var(range(3), m.t)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    for i, level in enumerate(FIRST_STATES):
        m.x[i, 0].fix(level)
    m.balance = pyo.Constraint(
        range(3), m.t, rule=lambda m, i, t: m.dx[i, t] == _fishing_rates([m.x[0, t], m.x[1, t]], m.on[t])[i]
    )
    m.deviation = pyo.Objective(expr=m.x[2, SEASON])
    return m


def fishing_by_bonmin(cap: float) -> float:
    """Multiple shooting, with four Runge-Kutta steps in each stage."""
    x, on = ca.SX.sym("x", 3), ca.SX.sym("on")
    stage = ca.simpleRK(ca.Function("rates", [x, on], [ca.vcat(_fishing_rates(x, on))]), 4).expand()
    states, controls = ca.SX.sym("x", 3, STAGES), ca.SX.sym("on", STAGES)
    starts = ca.horzcat(ca.DM(FIRST_STATES), states[:, :-1])
    gaps = ca.vcat([stage(starts[:, k], controls[k], SEASON / STAGES) - states[:, k] for k in range(STAGES)])
    quiet = {"print_level": 0, "sb": "yes", "bb_log_level": 0, "nlp_log_level": 0, "time_limit": cap}
    options = {"discrete": [True] * STAGES + [False] * 3 * STAGES, "print_time": False, "bonmin": quiet}
    solver = ca.nlpsol("fishing", "bonmin", {"x": ca.veccat(controls, states), "f": states[2, -1], "g": gaps}, options)
    with contextlib.redirect_stdout(io.StringIO()):  # no option silences all of its log
        return float(solver(x0=0.5, lbx=0, ubx=[1] * STAGES + [100] * 3 * STAGES, lbg=0, ubg=0)["f"])


def _kinetics(a: Any, b: Any, parameters: Any, temperature: float, exp: Callable[[Any], Any]) -> list[Any]:
    """A to B of second order and B to C of first, with Arrhenius's law about 320 K."""
    first, second = (exp(parameters[k] - parameters[k + 1] * (1000 / temperature - 1000 / 320)) for k in (0, 2))
    return [-first * a**2, first * a**2 - second * b]


def _courses(parameters: Any) -> np.ndarray:
    """By experiment, species and time."""

    def course(temperature: float) -> np.ndarray:
        def rates(_: float, c: np.ndarray) -> list[float]:
            return _kinetics(c[0], c[1], parameters, temperature, np.exp)

        span = 0, SAMPLE_TIMES[-1]
        return integrate.solve_ivp(rates, span, [1.0, 0.0], "LSODA", SAMPLE_TIMES, rtol=1e-8, atol=1e-10).y

    return np.array([course(temperature) for temperature in TEMPERATURES])


def experiments(data: np.ndarray) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(4), bounds=lambda m, k: PARAMETER_BOUNDS[k], initialize=dict(enumerate(FIRST_GUESS)))

    def experiment(b: pyo.Block, temperature: float) -> None:
        b.t = ContinuousSet(bounds=(0, SAMPLE_TIMES[-1]), initialize=SAMPLE_TIMES)
        b.c = pyo.Var(range(2), b.t)
        b.dc = DerivativeVar(b.c, wrt=b.t)
        b.c[0, 0].fix(1)
        b.c[1, 0].fix(0)
        b.balance = pyo.Constraint(
            range(2),
            b.t,
            rule=lambda b, i, t: b.dc[i, t] == _kinetics(b.c[0, t], b.c[1, t], m.p, temperature, pyo.exp)[i],
        )

    m.run = pyo.Block(TEMPERATURES, rule=experiment)
    samples = zip(itertools.product(TEMPERATURES, range(2), SAMPLE_TIMES), data.ravel().tolist(), strict=True)
    m.misfit = pyo.Objective(expr=sum((m.run[run].c[i, t] - seen) ** 2 for (run, i, t), seen in samples))
    return m


def experiments_by_scipy(data: np.ndarray) -> float:
    bounds = tuple(np.transpose(PARAMETER_BOUNDS))
    return 2 * optimize.least_squares(lambda p: (_courses(p) - data).ravel(), FIRST_GUESS, bounds=bounds).cost


def _timed(runs: list[Callable[[], float]]) -> list[str]:
    objectives, seconds = [], []
    for run in runs:
        began = time.process_time()
        objectives.append(run())
        seconds.append(time.process_time() - began)
    return [f"{statistics.median(objectives):.6g}", f"{statistics.median(seconds):.2f}"]


def _ours(solver: str, build: Callable[[], pyo.ConcreteModel], seeds: int, **options: Any) -> list[str]:
    def run(**more: Any) -> float:
        return solve(solver, build(), **options | more).objective

    run(max_evals=3000)  # loads the compiled kernels
    return [f"`{solver}`", *_timed([functools.partial(run, seed=seed) for seed in range(seeds)])]


def rows(seeds: int, cap: float) -> Iterator[list[str]]:
    name = f"On/off fishing, {STAGES} stages"
    yield [name, *_ours("acp", fishing, seeds, stages=STAGES)]
    yield [name, f"Bonmin, for at most {cap:g} s", *_timed([lambda: fishing_by_bonmin(cap)])]
    name, truth = f"Kinetics from {len(TEMPERATURES)} experiments", _courses(TRUE_PARAMETERS)
    data = truth + np.random.default_rng(0).normal(0, NOISE, truth.shape)
    for solver in ("acp_ipopt", "acp"):
        yield [name, *_ours(solver, lambda: experiments(data), seeds)]
    yield [name, "SciPy's `least_squares` over LSODA", *_timed([lambda: experiments_by_scipy(data)] * seeds)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cap", type=float, default=60, help="seconds for Bonmin")
    arguments = parser.parse_args()
    print_table("Medians", ["Problem", "Solver", "Objective", "Seconds"], rows(arguments.seeds, arguments.cap))
