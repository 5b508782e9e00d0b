"""Segments that a local solve has left idle are moved to where they pay."""

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import ode, run, system

from pyomo_acp.heuristics.segment_moves import SegmentMoves


@pytest.mark.parametrize("size", [1.0, 1e6])
def test_a_missing_pulse_is_found_by_its_gain(size, monkeypatch):
    """The control is best at its upper bound just where the weight is negative: between 0.6 and 0.7."""
    m = system(cost=0)
    m.u = pyo.Var(m.t, bounds=(0, size), initialize=0)
    ode(m, cost=lambda m, t: (t - 0.6) * (t - 0.7) * m.u[t] / size)
    m.objective = pyo.Objective(expr=m.cost[1])
    moves, propose = [], SegmentMoves._moves_of

    def from_no_pulse(self, point, layout):
        flat = point.copy()
        flat[layout.table] = 0
        moves.extend(
            self.context.kind.local.evaluate(sort[0]).objective for sort in propose(self, flat, layout) if sort
        )
        return propose(self, point, layout)

    monkeypatch.setattr(SegmentMoves, "_moves_of", from_no_pulse)
    report = run(m, "lares", profile="adaptive", stages=3, patience=0.05)
    assert min(moves) < 0
    assert report.objective == pytest.approx(-(0.1**3) / 6, rel=1e-3)
    np.testing.assert_allclose(report.trajectory.values(m.u, [0.5, 0.65, 0.8]) / size, [0, 1, 0], atol=1e-2)
