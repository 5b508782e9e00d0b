"""The interpreter, the machine code and the final check against ``pyomo.value``."""

import itertools
import math
import operator
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression, MinExpression, NotEqualExpression

from pyomo_acp.expression.evaluator import Evaluator, execute
from pyomo_acp.read.draft import Draft
from pyomo_acp.read.values import Values
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.jit import kernel

NAMES = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh ceil floor"
UNARY = [abs, operator.neg, *(getattr(pyo, name) for name in NAMES.split())]
BINARY = [
    *(operator.add, operator.sub, operator.mul, operator.truediv, operator.pow),
    lambda a, b: a**2 + b**3 - 2.5 * a**4,
    lambda a, b: 2**a + b**-1,
    lambda a, b: MaxExpression((a, b, 0.3)),
    lambda a, b: MinExpression((a, b)),
    lambda a, b: pyo.Expr_if(a <= b, a, 2 * b),
    lambda a, b: pyo.Expr_if(a < b, 1, b),
    lambda a, b: pyo.Expr_if(a == b, 3, a),
    lambda a, b: pyo.Expr_if(NotEqualExpression((a, b)), b, 4),
    lambda a, b: pyo.Expr_if(pyo.inequality(0, a, 1, strict=True), b, a),
]


@kernel
def run_program(program):
    execute(program)


class Ways:
    """Every way in which the package computes the expressions."""

    def __init__(self, expressions):
        draft = Draft()
        outputs = [draft.read(expression) for expression in expressions]
        tape = draft.build.finish([column.node for column in draft.columns], outputs)
        self.expressions, self.variables = expressions, [column.variable for column in draft.columns]
        self.evaluator = Evaluator(tape, Budget())
        self.evaluator.compile()

    def __call__(self):
        point, program = np.array([float(v.value) for v in self.variables]), self.evaluator.program
        program.nodes[program.first_operation :] = -77.0
        program.nodes[: len(point)] = point
        assert program.address
        run_program(program)
        native = program.nodes[program.outputs]
        return native, self.evaluator(point), np.array([Values({})(part) for part in self.expressions])


def truth(expression):
    """NaN if any part is complex, although Python's abs() would make that real again."""
    if any(math.isnan(truth(part)) for part in getattr(expression, "args", ())):
        return math.nan
    try:
        return float(pyo.value(expression, exception=False))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan


def tree(chance, leaves, depth):
    if depth == 0 or chance.random() < 0.15:
        return chance.choice(leaves)
    if chance.random() < 0.4:
        return chance.choice(UNARY)(tree(chance, leaves, depth - 1))
    return chance.choice(BINARY)(tree(chance, leaves, depth - 1), tree(chance, leaves, depth - 1))


@pytest.mark.parametrize("seed", range(4))
def test_random_trees(seed):
    chance = random.Random(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=0.7)
    m.x[3].fix(1.3)
    m.p = pyo.Param(initialize=0.4, mutable=True)
    m.named = pyo.Expression(expr=m.x[0] * m.x[1] + m.p)
    leaves = [*m.x.values(), m.p, m.named, 2 * m.x[0] - m.p * m.x[2] + 1]
    expressions = [tree(chance, leaves, 3) for _ in range(150)]
    ways, compared = Ways(expressions), 0
    for _ in range(6):
        for k in range(3):
            m.x[k].value = chance.uniform(-0.5, 1.5)
        expected = np.array([truth(expression) for expression in expressions])
        defined = np.abs(expected) < 1e8
        compared += defined.sum()
        for found in ways():
            assert found[defined] == pytest.approx(expected[defined], rel=1e-7, abs=1e-9)
    assert compared > 400


@pytest.mark.parametrize("x", [-2.0, -1.0, 0.0, 0.5, 1.0, 1000.0])
def test_undefined_exactly_where_pyomo_fails(x):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=x)
    expressions = [*(function(m.x) for function in UNARY), 1 / m.x, m.x**0.5, m.x**-2, 10**m.x]
    for found in Ways(expressions)():
        assert found == pytest.approx([truth(part) for part in expressions], nan_ok=True)


def test_harmless_undefined_parts():
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(initialize=-1), pyo.Var()
    m.w.fix(0)
    for found in Ways([pyo.Expr_if(m.x >= 0, pyo.sqrt(m.x), 5), m.x + m.w * pyo.log(m.w)])():
        assert found.tolist() == [5, -1]


def test_logic_by_truth_table():
    m = pyo.ConcreteModel()
    m.y = pyo.BooleanVar(range(3))
    a, b, c = m.y.values()
    expressions = [
        *(~a, pyo.land(a, b, c), pyo.lor(a, b, c), a.xor(b), a.implies(b), a.equivalent_to(~c)),
        *(count(2, a, b, c) for count in (pyo.exactly, pyo.atmost, pyo.atleast)),
        *(
            pyo.all_different(pyo.count_if(a, b), pyo.count_if(c), 2),
            pyo.count_if(a, b, c),
            pyo.lor(a & b, ~c).implies(b),
        ),
    ]
    ways = Ways(expressions)
    for values in itertools.product([False, True], repeat=3):
        m.y.set_values(dict(enumerate(values)))
        for found in ways():
            assert found.tolist() == [pyo.value(part) for part in expressions]


def test_deep_nesting():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.5)
    expression, expected = m.x, 0.5
    for _ in range(3000):
        expression, expected = pyo.cos(expression), math.cos(expected)
    for found in Ways([expression])():
        assert found == pytest.approx([expected])
