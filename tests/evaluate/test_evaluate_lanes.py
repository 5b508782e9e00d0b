"""The interpreter, machine code for one point and machine code for several give the same bits, and the right ones."""

import ctypes
import itertools
import math
from decimal import Decimal

import numpy as np
import pytest
from llvmlite import ir

from models import batch_plant
from pyomo_acp.expression import elementary
from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.expression.lowering import MachineCode
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.methods import loop
from pyomo_acp.methods.affeda import AffEda
from pyomo_acp.methods.box import Box
from pyomo_acp.methods.iga import Iga
from pyomo_acp.methods.method import Space, Trial
from pyomo_acp.read.model import read_model
from pyomo_acp.runtime.budget import Budget

SIZES = [0.0, 5e-324, 1e-310, 2.0**-1022, 1e-200, 0.5, 1.0, 2.0, 3.0, 32.0, 33.0, 700.0, 709.7, 710.0, 745.0, 1.7e308]
SPECIAL = [*SIZES, *(-size for size in SIZES), math.inf, -math.inf, math.nan]
FUNCTIONS = {"exp": Op.EXP, "log": Op.LOG, "pow": Op.POW}


def in_every_way(tape, points):
    """The outputs, once all ways have agreed on them."""
    single, packed = Evaluator(tape, Budget()), Evaluator(tape, Budget())
    single.compile()
    packed.compile_lanes()
    found = packed.many(points)
    chosen = slice(None, None, 1 + len(points) // 2000)
    interpreted = np.array([single(point) for point in points[chosen]])
    by_sevens = np.concatenate([single.many(points[k : k + 7]) for k in range(0, len(points), 7)])
    for ours, other in ((found[chosen], interpreted), (found, by_sevens), (found[:0:-1], packed.many(points[:0:-1]))):
        np.testing.assert_array_equal(ours, other)
        assert (np.signbit(ours) == np.signbit(other))[~np.isnan(ours)].all()
    return found


def computed(name, points):
    build = TapeBuilder()
    inputs = [build.input() for _ in range(points.shape[1])]
    return in_every_way(build.finish(inputs, [build.apply(FUNCTIONS[name], *inputs)]), points)[:, 0]


def wide_ranges(name, count):
    uniform = np.random.default_rng(0).uniform
    small = uniform(-1, 1, count) * 10 ** uniform(-17, 0, count)
    if name == "exp":
        return np.concatenate([uniform(-745, 709.7, count), uniform(-3, 3, count), small])[:, None]
    bases = np.concatenate([np.exp(uniform(-744, 709, count)), uniform(0.6, 1.5, count), 1 + small])
    reach = np.minimum(700 / np.abs(np.log(bases) + 1e-30), 40)
    return bases[:, None] if name == "log" else np.column_stack([bases, reach * uniform(-1, 1, len(bases))])


def by_numpy(name, points):
    with np.errstate(all="ignore"):
        values = {"exp": np.exp, "log": np.log, "pow": np.power}[name](*points.T)
    return np.where(np.isfinite(values) & ~np.isnan(points).any(axis=1), values, math.nan)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_over_wide_ranges(name):
    points = wide_ranges(name, 20_000)
    np.testing.assert_array_max_ulp(computed(name, points), by_numpy(name, points), 2)


@pytest.mark.parametrize("is_fused", [False, True])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_are_almost_correctly_rounded_on_any_processor(name, is_fused, monkeypatch):
    monkeypatch.setattr(elementary, "has_fused_multiply_add", lambda: is_fused)
    module, points = ir.Module(), wide_ranges(name, 700)
    function = elementary.define(module, name, 1)
    function.linkage = "external"
    code = MachineCode(str(module), function.name)
    ours = ctypes.CFUNCTYPE(*[ctypes.c_double] * (1 + points.shape[1]))(code.address)
    exact = {"exp": Decimal.exp, "log": Decimal.ln, "pow": Decimal.__pow__}[name]
    for point in points.tolist():
        value = ours(*point)
        assert abs(Decimal(value) - exact(*map(Decimal, point))) / Decimal(math.ulp(value)) < 0.6


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_at_special_values(name):
    points = np.array(list(itertools.product(SPECIAL, repeat=2 if name == "pow" else 1)))
    np.testing.assert_allclose(computed(name, points), by_numpy(name, points), rtol=5e-16, atol=5e-324)


def test_every_operation_at_special_values():
    build = TapeBuilder()
    x, y = build.input(), build.input()
    outputs = [build.apply(op, x, y if op < Op.NEG else None) for op in Op if op > Op.CONSTANT]
    found = in_every_way(build.finish([x, y], outputs), np.array(list(itertools.product(SPECIAL, repeat=2))))
    assert np.isfinite(found).any(axis=0).all()


def test_results_that_can_be_exact_are():
    whole = [
        (base, power, base**power) for base in range(-40, 300) for power in range(34) if abs(base) ** power < 2**53
    ]
    roots = [(base**root, 1 / root, base) for base in range(1, 300) for root in (2, 4)]
    halves = [(2.0**k, power, 2.0 ** (k * power)) for k in range(-30, 30) for power in range(-30, 30)]
    table = np.array(whole + roots + halves, dtype=float)
    assert (computed("pow", table[:, :2]) == table[:, 2]).all()
    assert (computed("exp", np.zeros((9, 1))) == 1).all()
    assert (computed("log", np.ones((9, 1))) == 0).all()


@pytest.mark.parametrize(
    ("n_inputs", "size", "n_outputs"), [(1, 40, 1), (3, 100, 4), (4, 100, 3), (5, 200, 61), (22, 900, 400)]
)
def test_random_tapes(n_inputs, size, n_outputs):
    generator, build = np.random.default_rng(size + n_inputs), TapeBuilder()
    inputs = [build.input() for _ in range(n_inputs)]
    nodes = [*inputs, build.constant(0.7), build.constant(-3.0)]
    for op in itertools.islice(itertools.cycle(op for op in Op if op > Op.CONSTANT), size):
        left, right = (int(generator.choice(nodes if generator.random() < 0.6 else inputs)) for _ in range(2))
        nodes.append(build.apply(op, left, right if op < Op.NEG else None))
    outputs = [*nodes[: n_outputs // 8], *nodes[n_outputs // 8 - n_outputs :]]
    points = generator.uniform(-0.5, 2, (203, n_inputs))
    points = np.where(generator.random(points.shape) < 0.1, generator.choice(SPECIAL, points.shape), points)
    found = in_every_way(build.finish(inputs, outputs), points)
    assert len(np.unique(found[np.isfinite(found)])) > 50


def test_lanes_are_compiled_only_once_they_pay():
    build = TapeBuilder()
    x = build.input()
    tape = build.finish([x], [build.chain(Op.POW, [x] * 11)])
    evaluator = Evaluator(tape, budget := Budget())
    private = evaluator.private_program()
    evaluator.many(np.ones((1000, 1)))
    evaluator.charge(10**7)
    assert not evaluator.program.lanes_address
    evaluator.many(np.ones((10**6, 1)))
    assert evaluator.current(private).lanes_address == evaluator.program.lanes_address != 0
    assert not np.shares_memory(evaluator.current(private).lanes, evaluator.program.lanes)
    assert budget.evaluations == 1000 + 10**7 + 10**6


@pytest.mark.parametrize("method", [Iga(local_search_period=70), AffEda(population=45, generations=30)])
@pytest.mark.parametrize("target", [-math.inf, 60_000.0])
def test_a_search_in_lanes_makes_the_same_trials(method, target):
    problem = read_model(batch_plant.build(3), Budget(), 1e-6).problem
    evaluator = Evaluator(problem.tape, Budget())
    axes = Box(problem.lower, problem.upper, problem.integer).axes(scaled=False)
    rows = loop.Rows(problem.row_lower, problem.row_upper, np.ones(problem.n_rows), np.full(problem.n_rows, 1e-6))
    space = Space(axes.levels, np.arange(len(axes.levels)), axes.upper - axes.lower)

    def slices(program):
        generator, found = np.random.default_rng(0), []
        trial = Trial(space.levels, space.draw(generator, 1)[0], np.zeros(problem.n_rows), np.ones(1, np.uint64))
        state, outputs = method.start(space, trial, generator), np.zeros(len(problem.tape.outputs))
        for count in (1, 6, 23, 100, 9, 2000, 2000):
            decoded = np.full(len(space), math.nan)
            ending = loop.search(state, trial, axes, program, rows, decoded, outputs, math.inf, math.inf, target, count)
            found.append((ending, outputs.tolist(), trial.coordinates.tolist(), state.objective.tolist()))
        return found

    one_by_one = slices(evaluator.private_program())
    evaluator.compile_lanes()
    program = evaluator.private_program()
    assert slices(program) == one_by_one
    assert program.lanes[: len(space)].any()
    assert one_by_one[-2][0][0] < 2000
