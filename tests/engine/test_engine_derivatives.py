"""Our derivatives of a tape, against CasADi's."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_acp.expression.derivatives import TooDeep, differentiate
from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.symbolic import to_casadi
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.read.model import read_model
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.subsolvers.nlp.derivatives import Derivatives

OPERATIONS = [op for op in Op if op > Op.CONSTANT]


def unpacked(sparse, n, inputs, weights):
    """The Jacobian of all outputs and the upper triangle of the Hessian."""
    found = Evaluator(sparse.tape, Budget())(np.concatenate([inputs[:n], weights, inputs[n:]]))
    jacobian, hessian, k = np.zeros((len(weights), n)), np.zeros((n, n)), sparse.n_jacobian
    jacobian[0] = found[:n]
    jacobian[1 + sparse.rows[:k], sparse.columns[:k]] = found[n : n + k]
    hessian[sparse.rows[k:], sparse.columns[k:]] = found[n + k :]
    return jacobian, hessian


def assert_as_casadi(tape, n, inputs, weights, sparse=None):
    symbols = ca.SX.sym("x", tape.n_inputs)
    outputs = to_casadi(tape, symbols, Budget())
    parts = [ca.jacobian(outputs, symbols[:n]), ca.triu(ca.hessian(ca.dot(weights, outputs), symbols[:n])[0])]
    ours = unpacked(sparse or differentiate(tape, n, Budget(), np.inf), n, inputs, weights)
    for found, truth in zip(ours, ca.Function("truth", [symbols], parts)(inputs), strict=True):
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found, truth.full(), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("op", OPERATIONS, ids=lambda op: op.name)
def test_every_operation(op):
    build = TapeBuilder()
    x, y, z, parameter = inputs = [build.input() for _ in range(4)]
    a, b = build.apply(Op.MUL, x, y), build.apply(Op.DIV, z, y)
    a = build.apply(Op.ADD, a, build.one) if op == Op.ACOSH else a
    others = [a, b, parameter, build.apply(Op.EXP, a), *map(build.constant, (-1.5, 0.6, 1.5, 2.5))]
    pairs = [(a, a)] if op >= Op.NEG else [*((a, other) for other in others), (others[-1], a), (parameter, a)]
    outputs = [build.apply(Op.MUL, build.apply(op, *pair), z) for pair in pairs]
    assert_as_casadi(build.finish(inputs, outputs), 3, np.array([0.4, 0.7, 1.3, 0.9]), 1.0 + np.arange(len(outputs)))


def test_random_graphs_that_share_their_parts():
    generator = np.random.default_rng(0)
    operations = [Op.ADD, Op.ADD, Op.ADD, Op.SUB, Op.SUB, Op.MUL, Op.MUL, Op.NEG, Op.SIN, Op.ATAN, Op.GUARD, Op.FLOOR]
    for _ in range(300):
        build = TapeBuilder()
        inputs = [build.input() for _ in range(5)]
        nodes = [build.constant(0.7), *inputs]
        for op in generator.choice(operations, 25).tolist():
            left, right = nodes[-1] if generator.random() < 0.6 else generator.choice(nodes), generator.choice(nodes)
            nodes.append(build.apply(op, int(left), int(right if op < Op.NEG else left)))
        tape = build.finish(inputs, [nodes[-1], *generator.choice(nodes, 2).tolist()])
        assert_as_casadi(tape, 4, generator.uniform(-1, 1, 5), generator.normal(size=3))


def test_roots_at_zero_and_undefined_guarded_rows_spoil_no_slope():
    build = TapeBuilder()
    x, y, z = inputs = [build.input() for _ in range(3)]
    unit = build.apply(Op.MUL, y, build.apply(Op.POW, x, build.constant(0.6)))
    guarded = build.apply(Op.GUARD, y, build.apply(Op.SQRT, build.apply(Op.NEG, z)))
    tape = build.finish(inputs, [build.apply(Op.ADD, unit, x), build.apply(Op.ADD, guarded, z)])
    jacobian, _ = unpacked(differentiate(tape, 3, Budget(), np.inf), 3, np.array([0.0, 0.0, 2.0]), np.ones(2))
    np.testing.assert_allclose(jacobian, [[1, 0, 0], [0, 0, 1]], atol=1e-12)


def test_a_long_sum_takes_effort_in_proportion():
    build = TapeBuilder()
    inputs = [build.input() for _ in range(1000)]
    terms = [term for k, x in enumerate(inputs) for term in (build.apply(Op.SIN, x), build.constant(k))]
    assert len(differentiate(build.finish(inputs, [build.chain(Op.ADD, terms)]), 1000, Budget(), 4000).rows) == 1000


def test_a_deep_recurrence_goes_through_casadi():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40))
    state = 0.0
    for x in m.x.values():
        state = pyo.sin(state + x)
    m.cost, m.row = pyo.Objective(expr=state), pyo.Constraint(expr=m.x[3] * state <= 1)
    problem = read_model(m, Budget(), 1e-6).problem
    with pytest.raises(TooDeep):
        differentiate(problem.tape, 40, Budget(), 20 * len(problem.tape))
    derivatives = Derivatives(problem, Budget())
    assert_as_casadi(problem.tape, 40, np.linspace(-0.2, 0.2, 40), np.array([1.0, 2.0]), derivatives.sparse(1000))
    assert derivatives.sparse(100) is None
