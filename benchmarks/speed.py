"""The time for one point of the 6x5 batch plant: by Pyomo, by CasADi and its C, as machine code, and inside LARES."""

import argparse
import math
from collections.abc import Callable

import casadi as ca
import numba
import numpy as np
import pyomo.environ as pyo

from benchmarks import generated
from benchmarks.common import PLANT_6, print_table, solve
from pyomo_acp.expression import lanes
from pyomo_acp.expression.evaluator import (
    Evaluator,
    Program,
    execute,
    execute_lanes,
    execute_many,
    execute_many_in_lanes,
)
from pyomo_acp.expression.symbolic import to_casadi
from pyomo_acp.read.model import read_model
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.jit import OPTIONS

PYOMO_POINTS = 200
BATCH = 2000
SCALAR, LANES = "Machine code, one point at a time", "Machine code, in SIMD lanes"
DRIVER = """
void run(const double *restrict points, double *restrict outputs) {
    for (long k = 0; k < POINTS; k++) evaluate(points + k * INPUTS, outputs + k * OUTPUTS);
}
"""


@numba.njit(**OPTIONS)
def without_copying(program: Program, in_lanes: bool) -> None:
    """At the inputs that are in place."""
    for _ in range(BATCH // lanes.LANES if in_lanes else 0):
        execute_lanes(program)
    for _ in range(0 if in_lanes else BATCH):
        execute(program)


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
    native, packed, mapped, compiled = np.zeros((4, BATCH, len(problem.tape.outputs)))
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
    evaluator.compile_lanes()
    in_c = generated.build(problem.tape, DRIVER, {"POINTS": BATCH})

    def by_lares() -> None:
        options = {"polish": False, "reduce": False, "patience": math.inf}
        solve("lares", PLANT_6.build(), seed=0, max_evals=arguments.evaluations, **options)

    batches: dict[str, Callable[[], object]] = {
        "CasADi's `map`, called with a matrix": lambda: batch(as_matrix),
        "CasADi's `map`, on buffers": by_buffer,
        **({generated.NAME: lambda: in_c(points, compiled)} if in_c else {}),
        SCALAR: lambda: execute_many(evaluator.program, points, native),
        LANES: lambda: execute_many_in_lanes(evaluator.program, points, packed),
        "One point at a time, without copying": lambda: without_copying(evaluator.program, False),
        "In lanes, without copying": lambda: without_copying(evaluator.program, True),
    }
    times: dict[str, float] = {}
    for works, count, rounds in (
        ({"`pyomo.value`": by_pyomo}, PYOMO_POINTS, repeats),
        (batches, BATCH, 100 * repeats),
        ({"A whole LARES `solve()`": by_lares}, arguments.evaluations, repeats),
    ):
        times |= {name: seconds / count for name, seconds in generated.best_seconds(works, rounds).items()}
    np.testing.assert_array_equal(native, packed)
    for peer in (mapped, compiled) if in_c else (mapped,):
        np.testing.assert_allclose(native, peer, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(native[:PYOMO_POINTS, 0], costs, rtol=1e-12)
    slowest, fastest = times["`pyomo.value`"], times[LANES]
    rows = [
        [name, f"{1e6 * seconds:.3g}", f"{slowest / seconds:,.0f}", f"{seconds / fastest:,.1f}"]
        for name, seconds in times.items()
    ]
    print_table(
        f"{len(variables)} variables, the objective and {len(expressions) - 1} rows",
        ["Evaluated by", "Microseconds per point", "Times faster than Pyomo", "Times slower than lanes"],
        rows if in_c else [*rows, [generated.NAME, generated.SKIPPED, "", ""]],
    )


if __name__ == "__main__":
    main()
