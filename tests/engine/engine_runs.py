import pyomo.environ as pyo

import pyomo_acp

METHODS = ["lares", "iga", "affeda", "pham"]
SOLVERS = [*METHODS, "acp"]


def solve(solver, model, **options):
    return pyomo_acp.report(pyo.SolverFactory(solver).solve(model, options={"seed": 0} | options))


def objective(model):
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def violation(model):
    """Judged by Pyomo alone."""
    rows = model.component_data_objects(pyo.Constraint, active=True)
    excesses = [-min(row.lslack(), row.uslack()) for row in rows]
    for variable in model.component_data_objects(pyo.Var):
        excesses += [variable.lb - variable.value] if variable.has_lb() else []
        excesses += [variable.value - variable.ub] if variable.has_ub() else []
        excesses += [abs(variable.value - round(variable.value))] if variable.is_integer() else []
    return max([0.0, *excesses])
