"""Controls that are on or off, or that have no upper bound."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import ode, run, system

import pyomo_acp
from pyomo_acp.engine.presets import PRESETS
from pyomo_acp.engine.solve import context_for
from pyomo_acp.heuristics.sum_up_rounding import SumUpRounding
from pyomo_acp.presolve.scaling import scale
from pyomo_acp.read.model import read_model
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.dispatch import Dispatcher


def test_an_on_off_pump_keeps_a_level_in_a_narrow_band():
    """Of the schedules, whose levels have a closed form and peak at the hours, few stay in the band."""
    hours, decay = 14, math.exp(-0.25)
    m = system(end=hours, x=5, paid=0)
    m.x.setlb(3.7)
    m.x.setub(6.4)
    m.on = pyo.Var(m.t, domain=pyo.Binary)
    ode(m, x=lambda m, t: 2.4 * m.on[t] - 0.25 * m.x[t], paid=lambda m, t: (1 + t / 10) * m.on[t])
    m.objective = pyo.Objective(expr=m.paid[hours])
    schedules, levels = np.array(list(itertools.product((0, 1), repeat=hours))), [5.0]
    for on in schedules.T:
        levels.append(decay * levels[-1] + (1 - decay) * 9.6 * on)
    is_kept = ((np.array(levels[1:]) >= 3.7) & (np.array(levels[1:]) <= 6.4)).all(axis=0)
    least = (schedules[is_kept] @ (1.05 + np.arange(hours) / 10)).min()
    problem = read_model(m, Budget(), 1e-6, shaping=Shaping(stages=hours)).problem
    context = context_for(scale(problem, 1e-6), PRESETS["acp"].with_options(seed=1), Dispatcher(Budget()))
    heuristic = SumUpRounding(context)
    while not heuristic.is_idle:
        heuristic.step()
    assert context.incumbent.is_feasible
    assert least - 1e-6 < context.incumbent.best.objective < 1.05 * least


def test_a_transient_quicker_than_the_checks_samples_has_no_overshoot():
    m = system(x=1000)
    m.x.setlb(0)
    m.rate = pyo.Var(bounds=(1e5, 1e6))
    ode(m, x=lambda m, t: m.rate * (1 - m.x[t]))
    m.objective = pyo.Objective(expr=m.x[1] + 1e-5 * m.rate)
    assert run(m, "acp").objective == pytest.approx(2, abs=1e-4)


def test_too_many_states_are_refused_before_their_rules_are_called():
    m, times = system(x=1), set()
    m.c = pyo.Var(range(1001), m.t)
    m.dc = type(m.dx)(m.c, wrt=m.t)
    m.decay = pyo.Constraint(range(1001), m.t, rule=lambda m, i, t: times.add(t) or m.dc[i, t] == -m.c[i, t])
    with pytest.raises(ValueError, match="more than 1000 states"):
        pyomo_acp.simulate(m)
    assert times == {0, 1}
