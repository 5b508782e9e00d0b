"""Size a reactor whose rate constant is uncertain, so that it is on specification 95% of the time."""

import pyomo.environ as pyo
from scipy import stats

import pyomo_acp

m = pyo.ConcreteModel()
m.volume = pyo.Var(bounds=(1, 50))
m.outlet = pyo.Var()
m.k = pyo.Param(initialize=1.0, mutable=True)
m.balance = pyo.Constraint(expr=1 - m.outlet == m.k * m.volume * m.outlet)
m.purity = pyo.Constraint(expr=m.outlet <= 0.1)
m.cost = pyo.Objective(expr=m.volume**0.6 + 5 * m.outlet)

pyo.SolverFactory("acp_ipopt").solve(m)
print(f"nominal design: volume {m.volume.value:.2f}, in spec half of the time")

m.uncertain, m.chance = pyo.Suffix(), pyo.Suffix()
m.uncertain[m.k] = stats.lognorm(0.2)
m.chance[m.purity] = 0.95
results = pyo.SolverFactory("bonus").solve(m, decisions=[m.volume], options={"seed": 1})
pyo.assert_optimal_termination(results)
check = pyomo_acp.report(results).uncertainty
assert check is not None
print(f"robust design:  volume {m.volume.value:.2f}, in spec {check.constraints['purity'].value:.1%} of the time")
