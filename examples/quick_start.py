"""A local solve stays in the valley where it starts. The search finds the deeper one."""

import pyomo.environ as pyo

m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(-3, 3), initialize=1.2)
m.cost = pyo.Objective(expr=3 * m.x**4 + 4 * m.x**3 - 12 * m.x**2)

for solver in ("acp_ipopt", "lares"):
    results = pyo.SolverFactory(solver).solve(m, options={"seed": 1})
    pyo.assert_optimal_termination(results)
    print(f"{solver:10} x = {m.x.value:.3f}, cost = {pyo.value(m.cost):.3f}")
