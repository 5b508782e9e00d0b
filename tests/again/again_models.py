"""A model with one of everything that can be refreshed, and the ways in which a user may change it."""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from pyomo_acp import BlackBox


def continuous():
    """It stays convex under the changes below, so every solver must find the same optimum."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(5), initialize=0.5, mutable=True)
    m.power, m.cap = (pyo.Param(initialize=level, mutable=True) for level in (2, 3))
    m.x = pyo.Var(range(4), bounds=(-2, 4), initialize=1)
    m.z = pyo.Var(bounds=(0.5, m.cap), initialize=1)
    m.w = pyo.Var(bounds=(0, 2), initialize=0.5)
    m.w.fix()
    m.trace = pyo.Var(bounds=(0, 1e-6))
    m.mix = pyo.Expression(expr=m.p[0] * m.x[0] + m.x[1])
    m.total = pyo.Constraint(expr=m.mix + m.x[2] / (1 + m.p[1] ** 2) <= 2 + m.w)
    m.band = pyo.Constraint(expr=(m.p[2] - 3, m.x[0] - m.x[3], m.p[3]))
    m.traces = pyo.Constraint(expr=m.trace == 1e-7 * (m.x[1] + 2 + m.p[0]))
    m.known = pyo.Constraint(expr=m.w <= 1 + m.p[4])
    m.unit = pyo.Block()
    m.unit.disc = pyo.Constraint(expr=m.x[2] ** 2 + m.x[3] ** 2 <= 3 + pyo.exp(m.p[1]))
    m.cuts = pyo.ConstraintList()
    m.miss = sum((m.x[k] - 3 * m.p[k]) ** 2 for k in range(4))
    m.cost = pyo.Objective(expr=m.miss + m.z**m.power - 3 * m.p[4] * m.z + (m.w - 1) ** 2)
    return m


def discrete():
    m = continuous()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    m.choice = pyo.Var(domain=pyo.RangeSet(1, 7, 2))
    m.flag = pyo.BooleanVar()
    m.low, m.high, m.spare = Disjunct(), Disjunct(), Disjunct()
    m.low.limit = pyo.Constraint(expr=m.x[0] <= m.p[1] - 1)
    m.high.limit = pyo.Constraint(expr=(m.p[2], m.x[0] + m.p[3] * m.n, 4 * m.p[1]))
    m.spare.limit = pyo.Constraint(expr=m.x[1] == m.p[4])
    m.either = Disjunction(expr=[m.low, m.high, m.spare])
    m.rule = pyo.LogicalConstraint(expr=m.flag.implies(m.high.indicator_var))
    m.cost.expr += (m.n - 3 * m.p[0]) ** 2 + 0.1 * (m.choice - 8 * m.p[1]) ** 2
    return m


def level(random):
    """Often a value that folds, or that equals another."""
    return random.choice([0, 1, 0.5, *(random.uniform(0, 1.5) for _ in range(4))])


def toggle(component):
    component.deactivate() if component.active else component.activate()


def add_or_delete(m, name, make):
    m.add_component(name, make()) if m.component(name) is None else m.del_component(name)


def fix_or_free(variable, value):
    variable.unfix() if variable.fixed else variable.fix(value, skip_validation=True)


def any_x(m, random):
    return m.x[random.randrange(4)]


def scale(m, random):
    if m.component("scaling_factor") is None:
        m.scaling_factor = pyo.Suffix()
    m.scaling_factor[random.choice([m.x, m.z, m.total])] = random.choice([0.5, 2.0, m.cap])


def rename(m, random):
    block = next(m.component_objects(pyo.Block, descend_into=False))
    m.del_component(block)
    m.add_component(f"unit {random.randrange(99)}", block)


def turn_round(m, random):
    m.cost.sense = -m.cost.sense
    m.cost.expr = -m.cost.expr


def drop_a_cut(m, random):
    for index in list(m.cuts)[:1]:
        del m.cuts[index]


NUMBERS = [
    lambda m, random: m.p[random.randrange(5)].set_value(level(random)),
    lambda m, random: m.p.store_values({k: random.uniform(0.1, 1) for k in m.p}),
    lambda m, random: m.cap.set_value(random.uniform(0.6, 3)),
    lambda m, random: m.w.set_value(level(random)),
    lambda m, random: any_x(m, random).setlb(random.choice([None, -m.cap, -level(random)])),
    lambda m, random: any_x(m, random).setub(random.choice([None, m.p[0], 1 + level(random)])),
    lambda m, random: any_x(m, random).set_value(random.choice([None, level(random)]), skip_validation=True),
]
STRUCTURE = [
    lambda m, random: m.power.set_value(random.choice([2, 3, 2.5])),
    lambda m, random: m.mix.set_value(level(random) * m.x[0] + m.p[random.randrange(5)] * m.x[1]),
    lambda m, random: m.total.set_value(m.mix + m.x[2] <= m.p[random.randrange(5)] + level(random)),
    lambda m, random: m.cost.set_value(m.cost.expr + int(m.cost.sense) * level(random) * any_x(m, random)),
    lambda m, random: toggle(random.choice([m.total, m.band, m.known, m.cuts])),
    lambda m, random: toggle(next(m.component_objects(pyo.Block, descend_into=False))),
    lambda m, random: fix_or_free(random.choice([m.w, m.x[1]]), 0.0),
    lambda m, random: setattr(any_x(m, random), "domain", random.choice([pyo.Reals, pyo.NonNegativeReals])),
    lambda m, random: m.cuts.add(any_x(m, random) <= m.p[random.randrange(5)]),
    lambda m, random: add_or_delete(m, "extra", lambda: pyo.Constraint(expr=m.x[0] + m.x[1] <= 1)),
    *(drop_a_cut, scale, rename, turn_round),
]
DISCRETE = [
    lambda m, random: m.n.setub(random.choice([1, 2.5, 3, 3 * m.cap])),
    lambda m, random: setattr(m.n, "domain", random.choice([pyo.Integers, pyo.Reals, pyo.Binary])),
    lambda m, random: setattr(m.choice, "domain", random.choice([pyo.RangeSet(2, 8, 2), pyo.RangeSet(1, 5, 2)])),
    lambda m, random: fix_or_free(m.flag, random.random() < 0.5),
    lambda m, random: m.flag.set_value(random.random() < 0.5),
    lambda m, random: fix_or_free(m.low.indicator_var, random.random() < 0.3),
    lambda m, random: m.low.indicator_var.set_value(random.random() < 0.3),
    lambda m, random: toggle(m.spare),
    lambda m, random: toggle(random.choice([m.rule, m.low.limit])),
    lambda m, random: setattr(m.either, "xor", not m.either.xor),
    lambda m, random: m.rule.set_value(m.flag.implies(random.choice([m.low, m.high]).indicator_var)),
    lambda m, random: m.low.limit.set_value(m.x[0] <= m.p[random.randrange(5)]),
]
UNWATCHABLE = [
    lambda m, random: add_or_delete(m, "sos", lambda: pyo.SOSConstraint(var=m.x, sos=1)),
    lambda m, random: add_or_delete(m, "box", lambda: BlackBox(lambda x: {"y": x}, [m.z], ["y"])),
]
