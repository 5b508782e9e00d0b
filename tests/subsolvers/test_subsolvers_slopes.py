"""The reverse-mode slopes of a tape, against central differences."""

import numpy as np
import pytest

from pyomo_acp.expression.evaluator import Evaluator
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.slopes import Linearisation, linearise, pull_back
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.runtime.budget import Budget


def tape_of(*operations):
    """One output for each operation, of the same two inputs."""
    build = TapeBuilder()
    x, y = build.input(), build.input()
    return build.finish([x, y], [build.apply(op, x, y if op < Op.NEG else x) for op in operations])


def pulled_back(tape, point, weights=(1.0,)):
    at = Linearisation.of(tape)
    linearise(at, np.array(point, dtype=float))
    pull_back(at, np.array(weights, dtype=float))
    return at


@pytest.mark.parametrize("op", [op for op in Op if op > Op.CONSTANT], ids=lambda op: op.name)
def test_every_operation(op):
    tape, step = tape_of(op), 1e-6
    evaluate = Evaluator(tape, Budget())
    points = [each for each in np.array([[0.4, 1.7], [1.6, 0.3], [-0.7, -1.2]]) if np.isfinite(evaluate(each)[0])]
    assert points
    for point in points:
        differences = [(evaluate(point + move) - evaluate(point - move))[0] / (2 * step) for move in step * np.eye(2)]
        at = pulled_back(tape, point)
        assert at.values[tape.outputs] == evaluate(point)
        assert at.slopes[:2] == pytest.approx(differences, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(
    ("op", "point", "slopes"),
    [
        (Op.ABS, (0, 0), [0, 0]),
        (Op.MIN, (2, 2), [0.5, 0.5]),
        (Op.MAX, (2, 2), [0.5, 0.5]),
        (Op.POW, (0, 1), [1, 0]),
        (Op.POW, (0, 2.5), [0, 0]),
        (Op.POW, (-2, 3), [12, 0]),
        (Op.GUARD, (0, np.nan), [0, 0]),
        (Op.DEFINED, (np.nan, 0), [0, 0]),
    ],
)
def test_kinks_and_edges(op, point, slopes):
    assert pulled_back(tape_of(op), point).slopes[:2].tolist() == slopes


@pytest.mark.parametrize("root", [Op.SQRT, Op.POW])
def test_a_root_at_zero_is_steep_but_a_weight_of_zero_cancels_it(root):
    tape = tape_of(root, Op.ADD)
    assert 1e50 < pulled_back(tape, (0, 0.5), (1, 1)).slopes[0] < np.inf
    assert pulled_back(tape, (0, 0.5), (0, 1)).slopes[0] == 1


def test_slopes_that_cancel_keep_their_sizes():
    at = pulled_back(tape_of(Op.MUL, Op.SUB), (5, 2), (1, -2))
    assert (at.slopes[:2].tolist(), at.slope_sizes[:2].tolist()) == ([0, 7], [4, 7])
