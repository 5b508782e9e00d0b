"""AMPL function libraries that use more of the interface than arguments and derivatives."""

import math
import shutil
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_acp
from pyomo_acp.read.external import expression_site

pytestmark = pytest.mark.skipif(shutil.which("gcc") is None, reason="needs a C compiler")

SOURCE = """
#include <stddef.h>
typedef struct Solver Solver;
typedef struct {
    int n, nr, *at;
    double *ra;
    char **sa;
    double *derivs, *hes;
    char *dig;
    void *info;
    Solver *solver;
    void *unused[2];
    const char *error;
    void *memory;
} Call;
struct Solver {
    void *errors;
    void (*add)(const char *, double (*)(Call *), int, int, void *, Solver *);
    long date;
    void *before[2];
    int (*print)(char *, const char *, ...);
    void *between[7];
    void *(*lend)(void *, size_t);
};

/* x to the power n, with no derivative by n */
static double power(Call *c) {
    double lower = 1;
    for (int k = 1; k < c->ra[0]; k++) lower *= c->ra[1];
    if (c->derivs && !(c->dig && c->dig[0])) { c->error = "'the order must be constant"; return 0; }
    if (c->derivs) { c->derivs[0] = 0.0 / 0.0; c->derivs[1] = c->ra[0] * lower; }
    return lower * c->ra[1];
}

/* Below the limit that it was registered with, it gives an error and a tempting number. */
static double limited(Call *c) {
    if (c->ra[0] < *(double *)c->info) {
        char *text = c->solver->lend(c->memory, 80);
        c->solver->print(text, "the table starts at %g", *(double *)c->info);
        c->error = text;
        return -1000;
    }
    if (c->derivs) c->derivs[0] = 2 * (c->ra[0] - 2);
    return (c->ra[0] - 2) * (c->ra[0] - 2);
}

static double limit = 1.5;
void funcadd_ASL(Solver *s) { s->add("power", power, 0, 2, 0, s); s->add("limited", limited, 0, 1, &limit, s); }
"""


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    (folder / "tables.c").write_text(SOURCE)
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", "tables.so", "tables.c"], cwd=folder, check=True)
    return str(folder / "tables.so")


def model(library, name):
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(0, 4), initialize=1), pyo.Var(domain=pyo.Integers, bounds=(1, 4), initialize=3)
    m.f = pyo.ExternalFunction(library=library, function=name)
    return m


def test_constant_arguments_are_flagged(library):
    m = model(library, "power")
    m.p = pyo.Param(initialize=3, mutable=True)
    m.n.fix()
    for order in (3, m.p, m.n, 2 * m.n - m.p):
        answer = expression_site(m.f(order, m.x)).source().evaluate(np.array([3.0, 2.0]), 0)
        assert (answer.values.tolist(), answer.jacobian.tolist()) == ([8], [[0, 12]])


def test_a_refused_derivative_leaves_the_value(solve, library):
    m = model(library, "power")
    m.objective = pyo.Objective(expr=m.f(3, m.x) - 12 * m.x + (m.f(m.n, m.x) - 4) ** 2)
    report = pyomo_acp.report(solve(m, options={"max_evals": 400, "patience": 1, "target": -16 + 1e-6}))
    assert (report.objective, m.n.value, report.failures) == (pytest.approx(-16), 2, 0)


def test_an_error_is_a_failed_call_with_its_message(solve, library):
    m = model(library, "limited")
    m.objective = pyo.Objective(expr=m.f(m.x))
    report = pyomo_acp.report(solve(m, options={"max_evals": 60}))
    assert math.isclose(m.x.value, 2, abs_tol=1e-4)
    assert "the table starts at 1.5" in report.first_traceback


@pytest.mark.parametrize(("name", "cause"), [("power", "takes 2 arguments, not 1"), ("pow", "It has: power, limited")])
def test_a_wrong_call(solve, library, name, cause):
    m = model(library, name)
    m.objective = pyo.Objective(expr=m.f(m.x))
    with pytest.raises(ValueError, match=cause):
        solve(m)


@pytest.mark.parametrize("solver", ["acp_ipopt", "acp"])
def test_many_calls_are_solved_by_ipopt_as_the_algebra_is(solve, library, solver):
    def train(cube):
        m = model(library, "power")
        m.c = pyo.Var(range(21), bounds=(0, 5), initialize=1)
        m.stage = pyo.Constraint(range(20), rule=lambda m, k: m.c[k] == m.c[k + 1] + 0.02 * cube(m, m.c[k + 1]))
        m.objective = pyo.Objective(expr=cube(m, cube(m, m.c[0])) / 1000 - 8 * m.c[20])
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return m

    algebraic, calling = train(lambda m, x: x**3), train(lambda m, x: m.f(3, x))
    solve(algebraic, "acp_ipopt")
    options = {"target": pyo.value(algebraic.objective) + 1e-6} if solver == "acp" else {}
    results = solve(calling, solver, options)
    assert pyo.check_optimal_termination(results)
    assert pyomo_acp.report(results).evaluations < 2000
    assert calling.c[0].value == pytest.approx(algebraic.c[0].value, abs=1e-7)
    assert calling.dual[calling.stage[3]] == pytest.approx(algebraic.dual[algebraic.stage[3]], rel=1e-6)
