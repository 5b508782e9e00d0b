"""Robust design of a CSTR for A -> B -> C: make 60 mol/min of B, with as little variance as can be.

From Sahin and Diwekar (2004), with the target as a constraint at the nominal inputs. The feed temperature is left
out, since it does not affect the rate. Solve with ``statistic="variance"``. The least variance is 383.754.
"""

import pyomo.environ as pyo
from scipy import stats

Z = 3.0902  # a range of plus or minus 10% ends at the 0.001 and 0.999 fractiles
TARGET = 60  # mol/min


def _within_ten_percent(set_point: float) -> object:
    return stats.norm(set_point, 0.1 * set_point / Z)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name="Taguchi CSTR")
    m.feed = pyo.Var(bounds=(3000, 4000), initialize=3118)  # mol/m3
    m.flow = pyo.Var(bounds=(0.01, 0.1), initialize=0.07)  # m3/min
    m.volume = pyo.Var(bounds=(0.02, 0.05), initialize=0.0391)  # m3
    m.temperature = pyo.Param(initialize=314, mutable=True)  # K
    m.a = pyo.Var()
    m.b = pyo.Var()

    k_a = 8.4e5 * pyo.exp(-36400 / (8.314 * m.temperature))
    k_b = 7.6e4 * pyo.exp(-34600 / (8.314 * m.temperature))
    m.a_balance = pyo.Constraint(expr=m.flow * (m.feed - m.a) == m.volume * k_a * m.a)
    m.b_balance = pyo.Constraint(expr=m.flow * (m.b - 328) == m.volume * (k_a * m.a - k_b * m.b))
    m.production = pyo.Expression(expr=m.volume * (k_a * m.a - k_b * m.b))
    m.on_target = pyo.Constraint(expr=m.production == TARGET)
    m.rate = pyo.Objective(expr=m.production)

    m.uncertain = pyo.Suffix()
    m.uncertain[m.feed] = m.uncertain[m.flow] = _within_ten_percent
    m.uncertain[m.temperature] = stats.norm(314, 0.3 * 314 / Z)
    m.statistic = pyo.Suffix()
    m.statistic[m.on_target] = "nominal"
    return m


def pyomo_create_model(options: object = None, model_options: object = None) -> pyo.ConcreteModel:
    return build()
