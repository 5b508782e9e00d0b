"""The cheapest network of pumps, in parallel and in series, for a given flow and pressure rise.

From Young et al. (2007), with the costs and limits of MINLPLib's ex1252a. The paper's 0.0115 in the
second pump curve is a misprint for 0.115. Optimum: 128893.741.
"""

import pyomo.environ as pyo

FLOW = 350  # m3/h
PRESSURE_RISE = 400  # kPa
TOP_SPEED = 2950  # rpm
POWER_PRICE = 1800

PUMP_PRICE = {1: 6329.03, 2: 2489.31, 3: 3270.27}
TOP_POWER = {1: 80, 2: 25, 3: 45}
POWER_CURVE = {1: (19.9, 0.161, 0.000561), 2: (1.21, 0.0644, 0.000564), 3: (6.52, 0.102, 0.000232)}
HEAD_CURVE = {1: (629, 0.696, 0.0116), 2: (215, 2.95, 0.115), 3: (361, 0.53, 0.00946)}


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="pump network")
    m.levels = pyo.RangeSet(3)
    m.used = pyo.Var(m.levels, domain=pyo.Binary)
    m.parallel = pyo.Var(m.levels, domain=pyo.Integers, bounds=(0, 3))
    m.series = pyo.Var(m.levels, domain=pyo.Integers, bounds=(0, 3))
    m.share = pyo.Var(m.levels, bounds=(0, 1))
    m.flow = pyo.Var(m.levels, bounds=(0, FLOW))
    m.speed = pyo.Var(m.levels, bounds=(0, TOP_SPEED))
    m.power = pyo.Var(m.levels, bounds=lambda m, i: (0, TOP_POWER[i]))
    m.rise = pyo.Var(m.levels, bounds=(0, PRESSURE_RISE))

    m.cost = pyo.Objective(
        expr=sum((PUMP_PRICE[i] + POWER_PRICE * m.power[i]) * m.parallel[i] * m.series[i] * m.used[i] for i in m.levels)
    )
    m.split = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.pump_curves = pyo.ConstraintList()
    m.balances = pyo.ConstraintList()
    m.only_if_used = pyo.ConstraintList()
    for i in m.levels:
        r, v = m.speed[i] / TOP_SPEED, m.flow[i]
        alpha, beta, gamma = POWER_CURVE[i]
        a, b, c = HEAD_CURVE[i]
        m.pump_curves.add(m.power[i] == alpha * r**3 + beta * r**2 * v - gamma * r * v**2)
        m.pump_curves.add(m.rise[i] == a * r**2 + b * r * v - c * v**2)
        m.balances.add(v * m.parallel[i] == FLOW * m.share[i])
        m.balances.add(m.rise[i] * m.series[i] == PRESSURE_RISE * m.used[i])
        for variable in (m.speed, m.power, m.rise, m.flow, m.share, m.parallel, m.series):
            m.only_if_used.add(variable[i] <= variable[i].ub * m.used[i])
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
