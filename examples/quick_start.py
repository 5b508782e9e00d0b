"""Haverly's pooling problem. IPOPT stops at a local optimum, and the search finds four times the profit."""

import pyomo.environ as pyo

m = pyo.ConcreteModel()  # crudes a and b mix in a pool, which is blended with crude c into products x and y
m.flow = pyo.Var(["a", "b", "pool x", "pool y", "c x", "c y"], bounds=(0, 200), initialize=50)
m.sulphur = pyo.Var(bounds=(1, 3), initialize=2.5)  # % in the pool
a, b, px, py, cx, cy = m.flow.values()
m.mass = pyo.Constraint(expr=a + b == px + py)
m.mixing = pyo.Constraint(expr=3 * a + b == m.sulphur * (px + py))
m.quality_x = pyo.Constraint(expr=m.sulphur * px + 2 * cx <= 2.5 * (px + cx))
m.quality_y = pyo.Constraint(expr=m.sulphur * py + 2 * cy <= 1.5 * (py + cy))
m.demand_x, m.demand_y = pyo.Constraint(expr=px + cx <= 100), pyo.Constraint(expr=py + cy <= 200)
m.profit = pyo.Objective(expr=9 * (px + cx) + 15 * (py + cy) - 6 * a - 16 * b - 10 * (cx + cy), sense=pyo.maximize)

pyo.SolverFactory("acp_ipopt").solve(m)  # IPOPT itself, with no executable to install
print(f"IPOPT: profit {pyo.value(m.profit):.0f}, with {m.sulphur.value:.1f}% sulphur in the pool")
pyo.SolverFactory("lares").solve(m, options={"seed": 1})  # the seed is optional
print(f"lares: profit {pyo.value(m.profit):.0f}, with {m.sulphur.value:.1f}% sulphur in the pool")
