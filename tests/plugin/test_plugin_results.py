"""Statuses, loading, multipliers, the report and the log."""

import io
import json
import math
import pickle
import signal

import pyomo.environ as pyo
import pytest
from pytest import approx  # noqa: PT013

from models import batch_plant
from pyomo_acp import report
from pyomo_acp.interface.log import Log

BOTH = pytest.mark.parametrize("solver", ["lares", "acp_ipopt"])


def bowl(sign=1):
    """The optimum is 10 at x = 1, y = 2, z = 1, w = 2."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z, m.w = pyo.Var(), pyo.Var(), pyo.Var(bounds=(1, 5)), pyo.Var(bounds=(-5, 2))
    m.equal = pyo.Constraint(expr=m.x == 1)
    m.least = pyo.Constraint(expr=m.x + m.y >= 3)
    m.slack = pyo.Constraint(expr=m.y + m.z <= 50)
    m.obj = pyo.Objective(expr=sign * (m.x**2 + m.y**2 + m.z**2 + (m.w - 4) ** 2), sense=sign)
    return m


def rippled():
    m = bowl()
    m.obj.expr += pyo.sin(3 * m.y)
    return m


def impossible():
    m = bowl()
    m.never = pyo.Constraint(expr=pyo.sin(m.z) + pyo.cos(m.z) >= 1.9)
    return m


def cross_a_range(m):
    m.least_y = pyo.Param(initialize=0, mutable=True)
    m.slack.set_value((m.least_y, m.y, 1))
    m.least_y = 2


def ending(results):
    solution = str(results.solution(0).status) if len(results.solution) else None
    return str(results.solver.termination_condition), str(results.solver.status), solution


@pytest.mark.parametrize(
    ("build", "options", "default", "strict", "rest"),
    [
        (rippled, {}, "optimal", "locallyOptimal", ("ok", "optimal")),
        (bowl, {"polish": False}, "feasible", "feasible", ("ok", "feasible")),
        (bowl, {"patience": "inf", "time_limit": 0.5}, "maxTimeLimit", "maxTimeLimit", ("ok", "stoppedByLimit")),
        (bowl, {"patience": "inf", "max_evals": 3000}, "optimal", "maxEvaluations", ("ok", "optimal")),
        (bowl, {"target": 10.1}, "optimal", "minFunctionValue", ("ok", "optimal")),
        (impossible, {}, "infeasible", "noSolution", ("warning", "infeasible")),
    ],
)
def test_statuses(solve, build, options, default, strict, rest):
    for is_strict, condition in enumerate([default, strict]):
        results = solve(build(), options={**options, "strict_status": is_strict}, load_solutions=False)
        assert ending(results) == (condition, *rest)
        assert "not prove" in results.solver.message
        assert results.problem.lower_bound <= 10


@BOTH
def test_worst_rows_are_named(solve, solver):
    results = solve(impossible(), solver)
    assert "Most violated: 'never' by" in results.solver.message
    assert results.problem.upper_bound == math.inf
    assert report(results).pool == ()


@pytest.mark.parametrize(
    ("spoil", "name"),
    [
        (lambda m: m.z.setlb(6), "'z'"),
        (lambda m: m.x.fix(2), "'equal'"),
        (lambda m: m.z.fix(9), "'z'"),
        (lambda m: m.add_component("no", pyo.Constraint(rule=lambda m: pyo.Constraint.Infeasible)), "'no'"),
        (cross_a_range, "'slack'"),
    ],
)
def test_proved_infeasibility(solve, spoil, name):
    m = bowl()
    spoil(m)
    results = solve(m, load_solutions=False)
    assert ending(results) == ("infeasible", "warning", None)
    assert name in results.solver.message


@BOTH
def test_unbounded(solve, solver):
    m = bowl()
    m.obj.expr = m.y
    m.least.deactivate()
    assert ending(solve(m, solver))[0] == "unbounded"


def test_ctrl_c_keeps_the_best_point(solve, monkeypatch):
    def press(log, step):
        if step.violation <= 1e-6 and not pressed:
            pressed.append(step.objective)
            signal.raise_signal(signal.SIGINT)

    pressed, m = [], batch_plant.build(3)
    monkeypatch.setattr(Log, "improvement", press)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    results = solve(m, options={"patience": "inf", "time_limit": 60})
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert ending(results)[:2] == ("userInterrupt", "aborted")
    assert m.cost() <= pressed[0] * (1 + 1e-9)


def test_loading_later(solve):
    m = bowl()
    m.unused = pyo.Var(initialize=3)
    results = solve(m, load_solutions=False)
    assert (m.x.value, len(results.solution)) == (None, 1)
    m.solutions.load_from(results)
    assert m.obj() == approx(10)
    assert (m.x.stale, m.unused.stale, m.unused.value) == (False, True, 3)


@BOTH
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("scaled", [False, True])
def test_multipliers(solve, solver, sign, scaled):
    m = bowl(sign)
    for name in ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    m.ipopt_zL_in = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    if scaled:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update([(m.obj, 0.1), (m.least, 100), (m.z, 20)])
    results = solve(m, solver)
    found = [m.dual[m.equal], m.dual[m.least], m.dual[m.slack], m.rc[m.z], m.rc[m.w]]
    found += [suffix[v] for suffix in (m.ipopt_zL_out, m.ipopt_zU_out) for v in (m.z, m.w)]
    assert [sign * value for value in found] == approx([-2, 4, 0, 2, -4, 2, 0, 0, -4], abs=1e-5)
    bounds = (results.problem.lower_bound, results.problem.upper_bound)[::sign]
    assert bounds == (approx(sign * 10) if solver == "lares" else -sign * math.inf, approx(sign * 10))


def test_no_multipliers_without_a_polish(solve):
    m = bowl()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual[m.least] = 99
    solve(m, options={"polish": False})
    assert len(m.dual) == 0


def test_suffixes_keyword(solve, caplog):
    results = solve(bowl(), suffixes=["dual", "slack"], load_solutions=False)
    duals = sorted(entry["Dual"] for entry in results.solution(0).constraint.values())
    assert duals == approx([-2, 0, 4], abs=1e-5)
    assert "'slack'" in caplog.text


@pytest.mark.parametrize("loaded", [True, False])
def test_pickle_and_json(solve, loaded):
    m = batch_plant.build(3)  # its rules cannot be pickled
    results = solve(m, options={"target": 38500}, load_solutions=loaded)
    copy = pickle.loads(pickle.dumps(results))
    assert (copy.solver.seed, report(copy).objective) == (1, report(results).objective)
    stream = io.StringIO()
    results.write(ostream=stream, format="json")
    assert json.loads(stream.getvalue())["Problem"][0]["Number of integer variables"] == 3
    assert "Termination condition: optimal" in str(results)
    if not loaded:
        m.solutions.load_from(copy)
    assert m.cost() == approx(report(results).objective)


def test_pool_and_history(solve):
    m = batch_plant.build(3)
    clone = m.clone()
    found = report(solve(m, options={"patience": 1}))
    assert [entry.objective for entry in found.pool[:3]] == approx([38499.465, 40977.491, 41844.369])
    for entry in found.pool:
        entry.load(clone)
        assert clone.cost() == approx(entry.objective)
        assert min(row.slack() for row in clone.component_data_objects(pyo.Constraint)) >= -1e-6
    steps = [step.objective for step in found.history]
    assert steps == sorted(steps, reverse=True)
    assert steps[-1] == found.objective == approx(m.cost())
    with pytest.raises(ValueError, match="no variable"):
        found.pool[0].load(bowl())


def test_the_reported_seed_repeats_the_run(solve):
    first = report(solve(batch_plant.build(3), options={"seed": None}))
    again = report(solve(batch_plant.build(3), options={"seed": first.seed}))
    assert (again.objective, again.evaluations) == (first.objective, first.evaluations)


@BOTH
@pytest.mark.parametrize("options", [{}, {"max_evals": 1}, {"polish": False}])
def test_a_feasible_start_is_never_made_worse(solve, solver, options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-100, 100), initialize=37.123)
    m.obj = pyo.Objective(expr=1e-4 * m.x**2 - 10 * pyo.exp(-1e8 * (m.x - 37.123) ** 2))
    before = m.obj()
    solve(m, solver, options)
    assert m.obj() <= before


@BOTH
def test_log(solve, solver, capfd, tmp_path):
    solve(bowl(), solver)
    solve(bowl(-1), solver, logfile=tmp_path / "run.log")
    assert tuple(capfd.readouterr()) == ("", "")
    solve(bowl(-1), solver, tee=True)
    for text in (capfd.readouterr().out, (tmp_path / "run.log").read_text()):
        for part in ("maximise", "Seed", "objective", "EXIT: optimal"):
            assert part in text
    solve(bowl(), solver, report_timing=True)
    assert "seconds required to search" in capfd.readouterr().out


def test_local_solver_stays_in_its_valley(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3), initialize=1.2)
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 5), initialize=4)
    m.obj = pyo.Objective(expr=3 * m.x**4 + 4 * m.x**3 - 12 * m.x**2 + m.n)
    assert "Integer variables were not optimised" in solve(m, "acp_ipopt").solver.message
    assert (m.x.value, m.n.value) == approx((1, 4))
    solve(m)
    assert (m.x.value, m.n.value) == approx((-2, 0))


def test_local_iteration_limit(solve):
    assert ending(solve(bowl(), "acp_ipopt", {"max_iter": 1}))[0] == "maxIterations"
