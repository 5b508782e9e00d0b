import statistics

import numpy as np
import pytest
from scipy import optimize

from benchmarks import hidden_models
from benchmarks.black_boxes import own_calls
from pyomo_acp.subsolvers.trust_region.frame import Frame


@pytest.mark.parametrize(
    ("hidden", "most"), [(hidden_models.BEAM, 50), (hidden_models.GEARBOX, 60), (hidden_models.PLANT, 250)]
)
def test_few_calls_reach_the_published_optimum(hidden, most):
    assert statistics.median(own_calls(hidden, seed, "lares") for seed in range(3)) <= most


@pytest.mark.parametrize(
    ("hidden", "integers", "start"),
    [
        (hidden_models.PUMPS, [2, 1, 0, 1, 2, 1], [0.95, 0.95, 0, 0.9, 0.1, 0]),
        (hidden_models.PLANT, [2, 2, 3, 2, 1, 1], [1, 0.6, 0.62, 0.86, 0.75, 0.66]),
    ],
)
def test_the_form_given_to_peers_keeps_the_optimum(hidden, integers, start):
    lower, upper = np.array(hidden.bounds[len(integers) :]).T

    def judged(unit):
        x = [*integers, *(lower + (upper - lower) * unit)]
        return hidden.judge(x, hidden.simulate(*x))

    found = optimize.minimize(
        lambda unit: judged(unit)[0] / hidden.best,
        start,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints={"type": "ineq", "fun": lambda unit: -np.array(judged(unit)[1])},
    )
    assert max(judged(found.x)[1]) < 1e-4
    assert found.fun == pytest.approx(1, abs=1e-3)


def test_steps_and_arguments_are_inverse():
    frame = Frame.around(np.array([3.0, 0.0, -1.0, 7.0]), np.array([1, 0, -2, 0]), np.array([900, 1, 2, np.inf]))
    steps = np.array([-0.1, 0.3, 0.2, 0.5])
    assert frame.steps(frame.arguments(steps)) == pytest.approx(steps)
