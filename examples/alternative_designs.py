"""Size a batch plant for two products (Kocis and Grossmann, 1988), and list the runners-up."""

import pyomo.environ as pyo

import pyomo_acp

STAGES, PRODUCTS = range(3), range(2)
DEMAND = [40_000, 20_000]  # kg
SIZE = [[2, 3, 4], [4, 6, 3]]  # L/kg, by product and stage
TIME = [[8, 20, 8], [16, 4, 4]]  # h

m = pyo.ConcreteModel()
m.units = pyo.Var(STAGES, domain=pyo.Integers, bounds=(1, 3))
m.volume = pyo.Var(STAGES, bounds=(250, 2500))
m.batch = pyo.Var(PRODUCTS, bounds=(1, None))
m.cycle = pyo.Var(PRODUCTS, bounds=(0, 20))
m.cost = pyo.Objective(expr=sum(250 * m.units[j] * m.volume[j] ** 0.6 for j in STAGES))
m.horizon = pyo.Constraint(expr=sum(DEMAND[i] * m.cycle[i] / m.batch[i] for i in PRODUCTS) <= 6000)
m.fits = pyo.Constraint(PRODUCTS, STAGES, rule=lambda m, i, j: m.volume[j] >= SIZE[i][j] * m.batch[i])
m.keeps_up = pyo.Constraint(PRODUCTS, STAGES, rule=lambda m, i, j: m.units[j] * m.cycle[i] >= TIME[i][j])

results = pyo.SolverFactory("lares").solve(m, tee=True, options={"seed": 1, "pool_size": 3})

for design in pyomo_acp.report(results).pool:
    design.load(m)
    stages = ", ".join(f"{m.units[j].value:.0f} x {m.volume[j].value:.0f} L" for j in STAGES)
    print(f"{design.objective:9.2f}  {stages}")
