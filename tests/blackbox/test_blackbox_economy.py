import statistics

import numpy as np
import pytest

from benchmarks import hidden_models
from benchmarks.black_boxes import own_calls
from pyomo_acp.polish.frame import Frame


@pytest.mark.parametrize(
    ("hidden", "most"), [(hidden_models.BEAM, 50), (hidden_models.GEARBOX, 60), (hidden_models.PLANT, 250)]
)
def test_few_calls_reach_the_published_optimum(hidden, most):
    assert statistics.median(own_calls(hidden, seed, "lares") for seed in range(3)) <= most


def test_steps_and_arguments_are_inverse():
    frame = Frame.around(np.array([3.0, 0.0, -1.0, 7.0]), np.array([1, 0, -2, 0]), np.array([900, 1, 2, np.inf]))
    steps = np.array([-0.1, 0.3, 0.2, 0.5])
    assert frame.steps(frame.arguments(steps)) == pytest.approx(steps)
