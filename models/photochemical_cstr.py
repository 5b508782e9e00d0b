"""Lapidus and Luus's photochemical stirred tank: three feeds and a lamp, run for the most profit.

The equations are from Luus (2000), who stops at 0.2 h. Pham (1998) gives no end time; 4 h yields his
optimum. Optima with 20 equal stages: 339.09678 (4 h) and 21.797648 (0.2 h).
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

START = {1: 0.1883, 2: 0.2507, 3: 0.0467, 4: 0.0899, 5: 0.1804, 6: 0.1394, 7: 0.1046, 8: 0}
LARGEST = {1: 20, 2: 6, 3: 4, 4: 20}  # control 3 is the lamp, the others are feeds


def build(hours: float = 4) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="photochemical CSTR")
    m.time = ContinuousSet(bounds=(0, hours))
    m.states = pyo.RangeSet(8)  # seven weight fractions, and the profit so far
    m.controls = pyo.RangeSet(4)
    m.u = pyo.Var(m.controls, m.time, bounds=lambda m, j, t: (0, LARGEST[j]))
    m.x = pyo.Var(m.states, m.time, initialize=lambda m, i, t: START[i])
    m.dx = DerivativeVar(m.x, wrt=m.time)
    m.x[:, 0].fix()

    def balance(m: pyo.Block, i: int, t: float) -> object:
        x1, x2, x3, x4, x5, x6, x7, _ = (m.x[j, t] for j in m.states)
        u1, u2, u3, u4 = (m.u[j, t] for j in m.controls)
        flow = u1 + u2 + u4
        sales = flow * (23 * x4 + 11 * x5 + 28 * x6 + 35 * x7)
        rates = {
            1: u4 - flow * x1 - 17.6 * x1 * x2 - 23 * x1 * x6 * u3,
            2: u1 - flow * x2 - 17.6 * x1 * x2 - 146 * x2 * x3,
            3: u2 - flow * x3 - 73 * x2 * x3,
            4: -flow * x4 + 35.2 * x1 * x2 - 51.3 * x4 * x5,
            5: -flow * x5 + 219 * x2 * x3 - 51.3 * x4 * x5,
            6: -flow * x6 + 102.6 * x4 * x5 - 23 * x1 * x6 * u3,
            7: -flow * x7 + 46 * x1 * x6 * u3,
            8: sales + 5.8 * (flow * x1 - u4) - 3.7 * u1 - 4.1 * u2 - 5 * u3**2 - 0.099,
        }
        return m.dx[i, t] == rates[i]

    m.balances = pyo.Constraint(m.states, m.time, rule=balance)
    m.profit = pyo.Objective(expr=m.x[8, hours], sense=pyo.maximize)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
