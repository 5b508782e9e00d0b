"""Short ways to write and solve the small models of these tests."""

import itertools

import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from scipy.integrate import solve_ivp

import pyomo_acp


def system(end=1, points=(), **initial):
    """Time ``t``, and for each name a state and its derivative: ``x`` and ``dx``."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, end), initialize=points)
    for name, level in initial.items():
        state = pyo.Var(m.t)
        m.add_component(name, state)
        m.add_component(f"d{name}", dae.DerivativeVar(state))
        if level is not None:
            state[0].fix(level)
    return m


def ode(m, **rates):
    def balance(name, rate):
        return pyo.Constraint(m.t, rule=lambda m, t: m.component(f"d{name}")[t] == rate(m, t))

    for name, rate in rates.items():
        m.add_component(f"{name}_balance", balance(name, rate))
    return m


def regulator(points=()):
    """The least integral of x^2 + u^2 is tanh(1)."""
    m = system(points=points, x=1, cost=0)
    m.u = pyo.Var(m.t, bounds=(-2, 2))
    m.objective = pyo.Objective(expr=m.cost[1])
    return ode(m, x=lambda m, t: m.u[t], cost=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)


def run(m, solver="acp_ipopt", decisions=(), tee=False, **options):
    if solver != "acp_ipopt":
        options = {"seed": 1, "patience": 0.02, **options}
    results = pyo.SolverFactory(solver).solve(m, options=options, decisions=list(decisions), tee=tee)
    report = pyomo_acp.report(results)
    assert report.feasible, results.solver.message
    return report


def truth(rates, initial, times):
    """By SciPy, restarted at each of the times. One row for each."""
    rows = [np.array(initial, dtype=float)]
    for span in itertools.pairwise(times):
        rows.append(solve_ivp(rates, span, rows[-1], method="LSODA", rtol=1e-11, atol=1e-14).y[:, -1])
    return np.array(rows)


def worst_row(m):
    rows = [(row, pyo.value(row.body)) for row in m.component_data_objects(pyo.Constraint, active=True)]
    return max(max(row.lb - level if row.has_lb() else 0, level - row.ub if row.has_ub() else 0) for row, level in rows)
