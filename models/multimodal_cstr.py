"""Cool an exothermic stirred tank back to its steady state. There are two local minima.

From Luus (2000), where the control has no bounds. Optima with equal stages: 0.137258 (10), 0.134155
(20) and 0.133098 (400). The other minimum is near 0.2445.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

END = 0.78


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="multimodal CSTR")
    m.time = ContinuousSet(bounds=(0, END))
    m.cooling = pyo.Var(m.time, bounds=(0, 5))
    # Both states are dimensionless distances from the steady state.
    m.temperature = pyo.Var(m.time, initialize=0.09)
    m.concentration = pyo.Var(m.time, initialize=0.09)
    m.spent = pyo.Var(m.time, initialize=0)
    m.d_temperature = DerivativeVar(m.temperature)
    m.d_concentration = DerivativeVar(m.concentration)
    m.d_spent = DerivativeVar(m.spent)
    for state in (m.temperature, m.concentration, m.spent):
        state[0].fix()

    @m.Expression(m.time)
    def reaction(m: pyo.Block, t: float) -> object:
        return (m.concentration[t] + 0.5) * pyo.exp(25 * m.temperature[t] / (m.temperature[t] + 2))

    @m.Constraint(m.time)
    def heat_balance(m: pyo.Block, t: float) -> object:
        return m.d_temperature[t] == m.reaction[t] - (2 + m.cooling[t]) * (m.temperature[t] + 0.25)

    @m.Constraint(m.time)
    def mass_balance(m: pyo.Block, t: float) -> object:
        return m.d_concentration[t] == 0.5 - m.concentration[t] - m.reaction[t]

    @m.Constraint(m.time)
    def spending(m: pyo.Block, t: float) -> object:
        return m.d_spent[t] == m.temperature[t] ** 2 + m.concentration[t] ** 2 + 0.1 * m.cooling[t] ** 2

    m.cost = pyo.Objective(expr=m.spent[END])
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
