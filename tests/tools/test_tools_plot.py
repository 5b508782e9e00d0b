import io

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_acp
from models import batch_reactor
from pyomo_acp import pemc

pytest.importorskip("matplotlib").use("Agg")
plot = pytest.importorskip("pyomo_acp.plot")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plot.pyplot.close("all")


@pytest.fixture
def valleys(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([r"$\bad$"], bounds=(-2, 2))
    x = m.x[r"$\bad$"]
    m.cost = pyo.Objective(expr=4 * (x**2 - 1) ** 2 + x)
    return m, solve(m, options={"max_evals": 3000})


def test_convergence_ends_at_the_answer(valleys):
    m, results = valleys
    axes = plot.convergence({"mine": results}).axes[0]
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(m.cost())
    assert axes.get_legend().texts[0].get_text() == "mine"


def test_pool_shows_values_and_names_as_text(valleys):
    m, results = valleys
    figure = plot.pool(results, m.x)
    figure.savefig(io.BytesIO())  # would fail on the name, if that were read as mathematics
    assert float(figure.axes[0].texts[0].get_text()) == pytest.approx(-1.03, abs=0.01)


def test_profiles():
    m = batch_reactor.build()
    course = pyomo_acp.simulate(m, [(m.temperature, 348)])
    control, state = plot.profiles(course, m.temperature, m.b).axes
    assert control.lines[0].get_ydata() == pytest.approx(348)
    assert (state.get_ylabel(), state.lines[0].get_ydata()[-1]) == ("b", pytest.approx(course.values(m.b, 1)))


def test_size_distributions_have_unit_area():
    start = pemc.monodisperse(volume=1.0, concentration=1.0)
    run = pemc.simulate(start, [pemc.Aggregation(lambda u, v: u + v)], times=[0.5, 1.0], particles=500, seed=1)
    curves = [patch.get_data() for patch in plot.size_distribution(run).axes[0].patches]
    assert [curve.values @ np.diff(np.log10(curve.edges)) for curve in curves] == pytest.approx([1, 1])


def test_outcomes_centre_on_the_mean(solve):
    m = pyo.ConcreteModel()
    m.x, m.k = pyo.Var(bounds=(-1, 1)), pyo.Param(initialize=5, mutable=True)
    m.cost = pyo.Objective(expr=m.x**2 + m.k)
    m.uncertain = pyo.Suffix()
    m.uncertain[m.k] = stats.norm(5, 1)
    results = solve(m, options={"samples": 16, "check_samples": 1000}, decisions=[m.x])
    assert plot.outcomes(results).axes[0].lines[0].get_xdata()[0] == pytest.approx(5, abs=0.2)


def test_the_wrong_results_are_refused(valleys):
    m, results = valleys
    for call, message in [
        (lambda: plot.profiles(results, m.x), "no trajectory"),
        (lambda: plot.outcomes(results), "no outcomes"),
        (lambda: plot.size_distribution(results), "pemc.simulate"),
        (lambda: plot.pool(results, "x"), "no values for 'x'"),
        (lambda: plot.convergence([]), "no convergence"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
