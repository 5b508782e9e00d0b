"""Choose between two reactors with a Disjunction. It needs no transformation and no big-M."""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

RATE, FLOW = 0.5, 2.0  # 1/h, m3/h

m = pyo.ConcreteModel()
m.volume = pyo.Var(bounds=(0, 100))
m.conversion = pyo.Var(bounds=(0.9, 1))
m.cost = pyo.Var()
damkoehler = RATE * m.volume / FLOW

m.stirred = Disjunct()
m.stirred.balance = pyo.Constraint(expr=m.conversion == damkoehler / (1 + damkoehler))
m.stirred.price = pyo.Constraint(expr=m.cost == 10 + 4 * m.volume**0.6)
m.tubular = Disjunct()
m.tubular.balance = pyo.Constraint(expr=m.conversion == 1 - pyo.exp(-damkoehler))
m.tubular.price = pyo.Constraint(expr=m.cost == 15 + 6 * m.volume**0.6)
m.reactor = Disjunction(expr=[m.stirred, m.tubular])
m.objective = pyo.Objective(expr=m.cost)

pyo.assert_optimal_termination(pyo.SolverFactory("lares").solve(m, options={"seed": 1}))

chosen = next(option for option in m.reactor.disjuncts if option.indicator_var.value)
print(f"Build: {chosen.name}, {m.volume.value:.2f} m3, cost {m.cost.value:.2f}")
