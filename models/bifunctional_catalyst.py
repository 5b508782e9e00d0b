"""Blend a bifunctional catalyst along a tube for the most benzene from methylcyclopentane.

From Luus (2000). The balances are stiff, and there are hundreds of local maxima: about one local solve
in 300 finds the best. Optimum: 10.094164e-3 with 10 equal stages.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

LENGTH = 2000  # g h/mol: catalyst passed, over the molar flow

# Each rate constant is a cubic in the blend. The optimum is sensitive to every digit.
CUBICS = {
    1: (0.002918487, -0.008045787, 0.006749947, -0.001416647),
    2: (9.509977, -35.00994, 42.83329, -17.33333),
    3: (26.82093, -95.56079, 113.0398, -44.29997),
    4: (208.7241, -719.8052, 827.7466, -316.6655),
    5: (1.350005, -6.850027, 12.16671, -6.666689),
    6: (0.01921995, -0.07945320, 0.1105666, -0.05033333),
    7: (0.1323596, -0.4696255, 0.5539323, -0.2166664),
    8: (7.339981, -25.27328, 29.93329, -11.99999),
    9: (-0.3950534, 1.679353, -1.777829, 0.4974987),
    10: (-0.00002504665, 0.01005854, -0.01986696, 0.009833470),
}
REACTANT = {1: 1, 2: 2, 3: 2, 4: 5, 5: 5, 6: 4, 7: 6, 8: 5, 9: 5, 10: 7}
PRODUCT = {1: 2, 2: 3, 3: 5, 4: 2, 5: 4, 6: 5, 7: 5, 8: 6, 9: 7, 10: 5}


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="bifunctional catalyst")
    m.z = ContinuousSet(bounds=(0, LENGTH))
    m.species = pyo.RangeSet(7)
    m.reactions = pyo.RangeSet(10)
    m.blend = pyo.Var(m.z, bounds=(0.6, 0.9))
    m.x = pyo.Var(m.species, m.z, initialize=lambda m, i, z: 1 if i == 1 else 0)
    m.dx = DerivativeVar(m.x, wrt=m.z)
    m.x[:, 0].fix()

    @m.Expression(m.reactions, m.z)
    def rate(m: pyo.Block, r: int, z: float) -> object:
        return sum(c * m.blend[z] ** power for power, c in enumerate(CUBICS[r])) * m.x[REACTANT[r], z]

    @m.Constraint(m.species, m.z)
    def balances(m: pyo.Block, i: int, z: float) -> object:
        made = sum(m.rate[r, z] for r in m.reactions if PRODUCT[r] == i)
        used = sum(m.rate[r, z] for r in m.reactions if REACTANT[r] == i)
        return m.dx[i, z] == made - used

    m.benzene = pyo.Objective(expr=m.x[7, LENGTH], sense=pyo.maximize)
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
