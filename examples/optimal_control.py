"""The temperature profile that gives the most B from A -> B -> C. The model needs no discretisation."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_acp

m = pyo.ConcreteModel()
m.t = ContinuousSet(bounds=(0, 1))  # h
m.temperature = pyo.Var(m.t, bounds=(298, 398))  # K
m.a, m.b = pyo.Var(m.t), pyo.Var(m.t)
m.da, m.db = DerivativeVar(m.a), DerivativeVar(m.b)
m.a[0].fix(1)
m.b[0].fix(0)

m.first = pyo.Expression(m.t, rule=lambda m, t: 4000 * pyo.exp(-2500 / m.temperature[t]) * m.a[t] ** 2)
m.second = pyo.Expression(m.t, rule=lambda m, t: 620_000 * pyo.exp(-5000 / m.temperature[t]) * m.b[t])
m.a_balance = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.first[t])
m.b_balance = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.first[t] - m.second[t])
m.product = pyo.Objective(expr=m.b[1], sense=pyo.maximize)

steady = pyomo_acp.simulate(m, [(m.temperature, 348)])
print(f"At a steady 348 K the yield is {steady.values(m.b, 1):.4f}")

results = pyo.SolverFactory("acp").solve(m, options={"stages": 10, "seed": 1})
trajectory = pyomo_acp.report(results).trajectory
assert trajectory is not None
print(f"With the best profile it is {m.b[1].value:.4f}")
for start, end, _, (temperature,) in trajectory.segments(m.temperature):
    print(f"  {start:.1f} to {end:.1f} h: {temperature:.1f} K")
