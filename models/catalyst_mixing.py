"""A <-> B -> C in a tube: choose the blend of two catalysts along it for the most C.

From the COPS test set; one of the problems of Irizarry (2011). The best profile has three arcs: all of
the first catalyst, a singular arc at 0.227142, then none.

Optima for length 1: 0.0480135 (10 equal stages), 0.0480497 (20) and 0.04805569 (free switching points).
For length 12: 0.4736303, 0.4752719 and 0.47771202.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar


def build(length: float = 1) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="catalyst mixing")
    m.z = ContinuousSet(bounds=(0, length))
    m.blend = pyo.Var(m.z, bounds=(0, 1))  # the share of the first catalyst
    m.a = pyo.Var(m.z, initialize=1)
    m.b = pyo.Var(m.z, initialize=0)
    m.da = DerivativeVar(m.a)
    m.db = DerivativeVar(m.b)
    m.a[0].fix(1)
    m.b[0].fix(0)

    m.forming = pyo.Expression(m.z, rule=lambda m, z: m.blend[z] * (m.a[z] - 10 * m.b[z]))
    m.a_balance = pyo.Constraint(m.z, rule=lambda m, z: m.da[z] == -m.forming[z])
    m.b_balance = pyo.Constraint(m.z, rule=lambda m, z: m.db[z] == m.forming[z] - (1 - m.blend[z]) * m.b[z])
    m.product_yield = pyo.Objective(expr=1 - m.a[length] - m.b[length], sense=pyo.maximize)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
