"""Find every steady state of a cooled, exothermic reactor.

The model has no degree of freedom, so under any objective each steady state is a local optimum, and is pooled.
"""

import pyomo.environ as pyo

import pyomo_acp

FEED, FEED_TEMPERATURE, COOLANT = 1.0, 350.0, 300.0  # mol/L, K, K
RESIDENCE = 1.0  # min
HEATING, COOLING = 209.2, 2.092  # K L/mol, 1/min

m = pyo.ConcreteModel()
m.concentration = pyo.Var(bounds=(0, FEED))
m.temperature = pyo.Var(bounds=(280, 500))
m.rate = pyo.Expression(expr=7.2e10 * pyo.exp(-8750 / m.temperature) * m.concentration)
m.mass = pyo.Constraint(expr=(FEED - m.concentration) / RESIDENCE == m.rate)
m.heat = pyo.Constraint(
    expr=(FEED_TEMPERATURE - m.temperature) / RESIDENCE + HEATING * m.rate == COOLING * (m.temperature - COOLANT)
)
m.coolest_first = pyo.Objective(expr=m.temperature)

results = pyo.SolverFactory("lares").solve(m, options={"seed": 1, "pool_size": 10})

for state in pyomo_acp.report(results).pool:
    state.load(m)
    print(f"{m.temperature.value:.1f} K, conversion {1 - m.concentration.value / FEED:.3f}")
