"""Black boxes of each kind and population balances, on workers."""

import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel

from pyomo_acp import BlackBox, pemc
from pyomo_acp.errors import BadReturn
from pyomo_acp.read.external import GreyBox, expression_site
from pyomo_acp.runtime.black_box import Answer
from pyomo_acp.runtime.workers.pool import Workers

cloudpickle.register_pickle_by_value(sys.modules[__name__])


@pytest.fixture(scope="module")
def workers():
    with Workers(2) as workers:
        yield workers


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(), pyo.Var(domain=pyo.Integers)
    m.licence = (k for k in ())  # the model itself cannot be pickled
    return m


def ask(workers, source, *numbers):
    return workers.submit(source.evaluate, np.array(numbers, dtype=float), 7, name=source.name).result()


def test_a_black_box_needs_no_heavy_import(m):
    def run(x, n, seed):
        return {"y": x + [1, 2, 3][n] + seed, "heavy": len({"pyomo", "numba", "casadi", "scipy"} & set(sys.modules))}

    m.box = BlackBox(run, [m.x, m.n], ["y", "heavy"], noisy=True)
    with Workers(2) as workers:
        answer = ask(workers, expression_site(m.box["y"].expr).source(), 0.5, 2).value
    assert type(answer) is Answer
    assert answer.values.tolist() == [10.5, 0]


def test_a_bad_return_comes_back_as_itself(workers, m):
    m.box = BlackBox(lambda x: x, [m.x], ["y"])
    assert type(ask(workers, expression_site(m.box["y"].expr).source(), 1).error) is BadReturn


@pytest.mark.parametrize("form", ["gradient", "fgh"])
def test_external_functions_with_text(workers, m, form):
    if form == "fgh":
        m.f = pyo.ExternalFunction(fgh=lambda a, fgh, fixed: (len(a[0]) * a[1] ** 2, [0, 6 * a[1]], None))
    else:
        m.f = pyo.ExternalFunction(lambda text, x: len(text) * x**2, lambda a, fixed: [0, 6 * a[1]])
    answer = ask(workers, expression_site(m.f("gas", m.x)).source(), 2).value
    assert (answer.values.tolist(), answer.jacobian.tolist()) == ([12], [[12]])


def test_a_gradient_of_the_wrong_length(m):
    m.f = pyo.ExternalFunction(lambda x, n: x, lambda a, fixed: [1])
    with pytest.raises(BadReturn, match="each of its 2 arguments"):
        expression_site(m.f(m.x, m.n)).source().evaluate(np.ones(2), 0)


LIBRARY = """
typedef struct { int n, nr, *at; double *ra; char **sa; double *derivs, *hes; } A;
typedef struct E { void *errors; void (*add)(const char *, double (*)(A *), int, int, void *, struct E *); } E;
static double square(A *a) { if (a->derivs) a->derivs[0] = 2 * a->ra[0]; return a->ra[0] * a->ra[0]; }
void funcadd_ASL(E *e) { e->add("square", square, 1, 2, 0, e); }
"""


@pytest.mark.skipif(shutil.which("gcc") is None, reason="needs a C compiler")
def test_a_compiled_library_that_is_already_loaded(workers, m, tmp_path):
    (tmp_path / "square.c").write_text(LIBRARY)
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", "square.so", "square.c"], cwd=tmp_path, check=True)
    m.f = pyo.ExternalFunction(library=str(tmp_path / "square.so"), function="square")
    source = expression_site(m.f("text", m.x)).source()
    for answer in source.evaluate(np.array([3.0]), 0), ask(workers, source, 3).value:
        assert (answer.values.tolist(), answer.jacobian.tolist()) == ([9], [[6]])


class Doubler(ExternalGreyBoxModel):
    def input_names(self):
        return ["a"]

    def output_names(self):
        return ["b"]

    def set_input_values(self, values):
        self.at = np.array(values)

    def evaluate_outputs(self):
        time.sleep(0.005)
        return 2 * self.at


def test_a_grey_box_in_processes_and_in_threads(workers, m):
    m.grey = ExternalGreyBoxBlock(external_model=Doubler())
    source = GreyBox(m.grey).site().source()
    with ThreadPoolExecutor(4) as executor, Workers(executor) as threads:
        futures = [threads.submit(source.evaluate, np.array([k]), 0, name="grey") for k in range(8)]
        assert [future.result().value.values[0] for future in futures] == list(range(0, 16, 2))
    assert ask(workers, source, 4).value.values.tolist() == [8]


def test_replicates_do_not_depend_on_the_workers(client):
    system = pemc.monodisperse(1.0, 1.0), [pemc.Aggregation(lambda u, v: u + v), pemc.Breakage(0.1)], [0.5]
    with ThreadPoolExecutor(2) as executor:
        serial, *others = (
            pemc.replicate(*system, runs=3, particles=500, seed=3, workers=given) for given in (1, executor, client)
        )
    for other in others:
        assert [run.volumes().tolist() for run in other.runs] == [run.volumes().tolist() for run in serial.runs]
    with pytest.raises(pemc.RunawayError) as raised:
        pemc.replicate(*system, particles=500, max_events=1, workers=client)
    assert raised.value.time > 0
