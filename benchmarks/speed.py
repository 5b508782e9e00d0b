"""The time for one point of the 6x5 batch plant: by Pyomo, by CasADi, as machine code, and inside LARES."""

import argparse
import math
import time
from collections.abc import Callable

import casadi as ca
import numba
import numpy as np
import pyomo.environ as pyo

from benchmarks.common import PLANT_6, print_table, solve
from pyomo_acp.evaluate.evaluator import Evaluator, Program, execute
from pyomo_acp.jit import OPTIONS
from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.symbolic import to_casadi
from pyomo_acp.read.model import read_model

PYOMO_POINTS = 200
BATCH = 2000


@numba.njit(**OPTIONS)
def run_natively(program: Program, points: np.ndarray, outputs: np.ndarray) -> None:
    for k in range(len(points)):
        for j in range(points.shape[1]):
            program.nodes[j] = points[k, j]
        execute(program)
        for j in range(outputs.shape[1]):
            outputs[k, j] = program.nodes[program.outputs[j]]


def seconds_each(work: Callable[[], object], count: int, repeats: int) -> float:
    """The best of several runs, which leaves out compiling and most disturbances."""
    best = math.inf
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - began)
    return best / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--evaluations", type=int, default=1_000_000, help="of each LARES run")
    arguments = parser.parse_args()
    repeats = arguments.repeats

    model = PLANT_6.build()
    problem = read_model(model, Budget(), 1e-6).problem
    variables = list(model.component_data_objects(pyo.Var))
    expressions = [model.cost, *(row.body for row in model.component_data_objects(pyo.Constraint))]
    points = np.random.default_rng(0).uniform(problem.lower, problem.upper, (BATCH, len(variables)))
    native, mapped = np.zeros((2, BATCH, len(problem.tape.outputs)))
    costs = np.zeros(PYOMO_POINTS)

    def by_pyomo() -> None:
        for k, point in enumerate(points[:PYOMO_POINTS].tolist()):
            for variable, value in zip(variables, point, strict=True):
                variable.set_value(value, skip_validation=True)
            costs[k], *_ = (pyo.value(expression) for expression in expressions)

    inputs = ca.SX.sym("x", len(variables))
    batch = ca.Function("plant", [inputs], [to_casadi(problem.tape, inputs, Budget())]).map(BATCH)
    as_matrix = ca.DM(points.T)
    buffer, by_buffer = batch.buffer()
    buffer.set_arg(0, points.data)
    buffer.set_res(0, mapped.data)
    evaluator = Evaluator(problem.tape, Budget())
    evaluator.compile()

    def by_lares() -> None:
        options = {"polish": False, "reduce": False, "patience": math.inf}
        solve("lares", PLANT_6.build(), seed=0, max_evals=arguments.evaluations, **options)

    times = {
        "`pyomo.value`": seconds_each(by_pyomo, PYOMO_POINTS, repeats),
        "CasADi's `map`, called with a matrix": seconds_each(lambda: batch(as_matrix), BATCH, repeats),
        "CasADi's `map`, on buffers": seconds_each(by_buffer, BATCH, 20 * repeats),
        "Machine code": seconds_each(lambda: run_natively(evaluator.program, points, native), BATCH, 20 * repeats),
        "A whole LARES `solve()`": seconds_each(by_lares, arguments.evaluations, repeats),
    }
    np.testing.assert_allclose(native, mapped, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(native[:PYOMO_POINTS, 0], costs, rtol=1e-12)
    slowest, fastest = times["`pyomo.value`"], times["Machine code"]
    print_table(
        f"{len(variables)} variables, the objective and {len(expressions) - 1} rows",
        ["Evaluated by", "Microseconds per point", "Times faster than Pyomo", "Times slower than machine code"],
        (
            [name, f"{1e6 * seconds:.3g}", f"{slowest / seconds:,.0f}", f"{seconds / fastest:,.1f}"]
            for name, seconds in times.items()
        ),
    )


if __name__ == "__main__":
    main()
