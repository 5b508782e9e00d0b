"""Park and Ramirez's fed-batch bioreactor: choose the feed rate for the most secreted protein.

The third problem of Luo et al. Optima with equal stages: 32.28665 (15), 32.68687 (45) and 32.69391
(150). Other local maxima lie within 1% of each.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

HOURS = 15
FEED_GLUCOSE = 20  # g/L


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="fed-batch reactor")
    m.time = ContinuousSet(bounds=(0, HOURS))
    m.feed = pyo.Var(m.time, bounds=(0, 2))  # L/h
    m.secreted = pyo.Var(m.time, initialize=0)
    m.protein = pyo.Var(m.time, initialize=0)
    m.cells = pyo.Var(m.time, initialize=1)
    m.glucose = pyo.Var(m.time, bounds=(0, None), initialize=5)  # the rates have poles just below zero
    m.volume = pyo.Var(m.time, initialize=1)
    m.d_secreted = DerivativeVar(m.secreted)
    m.d_protein = DerivativeVar(m.protein)
    m.d_cells = DerivativeVar(m.cells)
    m.d_glucose = DerivativeVar(m.glucose)
    m.d_volume = DerivativeVar(m.volume)
    for state in (m.secreted, m.protein, m.cells, m.glucose, m.volume):
        state[0].fix()

    m.growth = pyo.Expression(
        m.time, rule=lambda m, t: 21.87 * m.glucose[t] / ((m.glucose[t] + 0.4) * (m.glucose[t] + 62.5))
    )
    m.expression = pyo.Expression(
        m.time, rule=lambda m, t: m.glucose[t] * pyo.exp(-5 * m.glucose[t]) / (0.1 + m.glucose[t])
    )
    m.secretion = pyo.Expression(m.time, rule=lambda m, t: 4.75 * m.growth[t] / (0.12 + m.growth[t]))
    m.dilution = pyo.Expression(m.time, rule=lambda m, t: m.feed[t] / m.volume[t])

    @m.Constraint(m.time)
    def secreted_balance(m: pyo.Block, t: float) -> object:
        leaving_cells = m.secretion[t] * (m.protein[t] - m.secreted[t])
        return m.d_secreted[t] == leaving_cells - m.dilution[t] * m.secreted[t]

    @m.Constraint(m.time)
    def protein_balance(m: pyo.Block, t: float) -> object:
        return m.d_protein[t] == m.expression[t] * m.cells[t] - m.dilution[t] * m.protein[t]

    @m.Constraint(m.time)
    def cell_balance(m: pyo.Block, t: float) -> object:
        return m.d_cells[t] == (m.growth[t] - m.dilution[t]) * m.cells[t]

    @m.Constraint(m.time)
    def glucose_balance(m: pyo.Block, t: float) -> object:
        eaten = 7.3 * m.growth[t] * m.cells[t]
        return m.d_glucose[t] == m.dilution[t] * (FEED_GLUCOSE - m.glucose[t]) - eaten

    m.volume_balance = pyo.Constraint(m.time, rule=lambda m, t: m.d_volume[t] == m.feed[t])
    m.harvest = pyo.Objective(expr=m.secreted[HOURS] * m.volume[HOURS], sense=pyo.maximize)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
